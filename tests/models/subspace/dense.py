"""Kapetanios (2002) formula by formula, for one panel, with every Kronecker product written out."""

import numpy as np
from numpy.linalg import matrix_power, pinv


def stacks(x, past, future):
    rows = range(past, len(x) - future + 1)
    before = np.array([np.concatenate([x[t - lag] for lag in range(1, past + 1)]) for t in rows])
    return before, np.array([x[t : t + future].ravel() for t in rows])


def every_past(x, past):
    """Stack the past of each period and of the one after the last, with zeros before the sample."""
    padded = np.vstack([np.zeros((past, x.shape[1])), x, np.zeros((1, x.shape[1]))])
    return stacks(padded, past, 1)[0]


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-11 * values[-1]
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def covariance(rows, ridge=0.0):
    plain = rows.T @ rows / len(rows)
    return plain + ridge * np.trace(plain) / len(plain) * np.eye(len(plain))


def coefficients(before, after, ridge=0.0):
    return after.T @ before / len(before) @ power(covariance(before, ridge), -1)


def weights(slopes, before, after, count, weighting, ridge=0.0):
    """Return K, from the regression's coefficients F."""
    left = power(covariance(after, ridge), -0.5) if weighting == "cva" else np.eye(after.shape[1])
    _, singular, right = np.linalg.svd(left @ slopes @ power(covariance(before, ridge), 0.5))
    return np.sqrt(singular[:count, None]) * right[:count] @ power(covariance(before, ridge), -0.5)


def factors(x, count, past, future, weighting="identity", ridge=0.0, slopes=None):
    """Return the factors of each period and of the one after the last."""
    before, after = stacks(x, past, future)
    slopes = coefficients(before, after, ridge) if slopes is None else slopes
    return every_past(x, past) @ weights(slopes, before, after, count, weighting, ridge).T


def signed_like(paths, reference):
    return paths * np.sign((paths[: len(reference)] * reference).sum(0))


def system(x, paths, past, future):
    """Return A, B, C and D."""
    x, paths = x[past : len(x) - future + 1], paths[past : len(x) - future + 1]
    c = (pinv(paths) @ x).T
    a = (pinv(paths[:-1]) @ paths[1:]).T
    surprises = x - paths @ c.T
    d = power(covariance(surprises), 0.5)
    shocks = surprises @ pinv(d, 1e-7)
    return a, (paths[1:] - paths[:-1] @ a.T).T @ shocks[:-1] / len(x), c, d


def responses(a, b, c, d, horizon):
    return [d, *(c @ matrix_power(a, lag) @ b for lag in range(horizon - 1))]


def error_map(impulses, n_rows):
    """Map all shocks to the regression's errors, row after row, by equation 3."""
    horizon, zero = len(impulses), 0 * impulses[0]
    return np.block(
        [
            [impulses[t + i - s] if t <= s <= t + i else zero for s in range(n_rows + horizon - 1)]
            for t in range(n_rows)
            for i in range(horizon)
        ]
    )


def iterated(var, future):
    """Return the coefficients F that a VAR (series, past * series) implies, and its impulse responses."""
    series, size = var.shape
    companion = np.vstack([var, np.eye(size - series, size)])
    powers = [matrix_power(companion, step) for step in range(future + 1)]
    return np.vstack([p[:series] for p in powers[1:]]), [p[:series, :series] for p in powers[:-1]]


def jacobian(function, point, step=1e-6):
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.array([(function(point + m) - function(point - m)).ravel() / (2 * step) for m in moves]).T
