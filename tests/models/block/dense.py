"""Cicconi's (2008) section 3 as printed, with dense matrices, and the Gaussian formulas behind it."""

import numpy as np
from scipy.stats import multivariate_normal


def leading_component(x):
    return np.linalg.svd(x, full_matrices=False)[0] * np.sqrt(len(x))


def start(x, blocks, n_factors):
    periods, series = x.shape
    common = leading_component(x)[:, :n_factors]
    loadings = np.zeros((series, n_factors + blocks.max() + 1))
    loadings[:, :n_factors] = x.T @ common / periods
    residuals = x - common @ loadings[:, :n_factors].T
    for block in range(blocks.max() + 1):
        factor = leading_component(residuals[:, blocks == block])[:, 0]
        loadings[blocks == block, n_factors + block] = factor @ residuals[:, blocks == block] / periods
        residuals -= np.outer(factor, loadings[:, n_factors + block])
    return loadings, np.maximum((residuals**2).mean(0), 0.01 * (x**2).mean(0)), common


def erm(x, blocks, n_factors, max_iter, tol):
    """Return the loadings, the variances and the number of iterations. The angle is that of the first factor."""
    loadings, noise, common = start(x, blocks, n_factors)
    s_xx, identity, inv = x.T @ x / len(x), np.eye(loadings.shape[1]), np.linalg.inv
    for iteration in range(1, max_iter + 1):
        projection = inv(loadings @ loadings.T + np.diag(noise)) @ loadings
        s_xf = s_xx @ projection
        s_ff = inv(identity + loadings.T @ np.diag(1 / noise) @ loadings) + projection.T @ s_xx @ projection
        for i, block in enumerate(blocks):
            r = np.delete(identity[n_factors:], block, 0)
            # Eq. (10), with the inverses that the paper drops.
            loadings[i] = s_xf[i] @ (identity - inv(s_ff) @ r.T @ inv(r @ inv(s_ff) @ r.T) @ r) @ inv(s_ff)
        noise = np.diag(s_xx - s_xf @ loadings.T - loadings @ s_xf.T + loadings @ s_ff @ loadings.T)
        old, common = common[:, 0], x @ projection[:, :n_factors]
        if np.arccos(abs(old @ common[:, 0]) / np.linalg.norm(old) / np.linalg.norm(common[:, 0])) < tol:
            return loadings, noise, iteration
    return loadings, noise, max_iter


def posterior(x, loadings, noise):
    """Return the log likelihood, and the factors' means and standard deviations, given the observed cells."""
    covariance, total, means, errors = loadings @ loadings.T + np.diag(noise), 0.0, [], []
    for row in x:
        seen = ~np.isnan(row)
        part = covariance[np.ix_(seen, seen)]
        gain = np.linalg.solve(part, loadings[seen])
        total += multivariate_normal(cov=part).logpdf(row[seen]) if seen.any() else 0
        means.append(row[seen] @ gain)
        errors.append(np.sqrt(1 - (gain * loadings[seen]).sum(0)))
    return total, np.array(means), np.array(errors)
