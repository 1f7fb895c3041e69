"""The brute-force oracle: all states and series as one Gaussian vector."""

import numpy as np
from scipy.linalg import block_diag


def joint_states(transition, state_cov, initial_mean, initial_cov, periods, intercept=0.0):
    """Return the mean and covariance of the stacked states."""
    size = len(initial_mean)
    recursion = np.eye(periods * size) - np.kron(np.eye(periods, k=-1), transition)
    response = np.linalg.inv(recursion)
    shifts = np.concatenate([initial_mean, *[np.zeros(size) + intercept] * (periods - 1)])
    return response @ shifts, response @ block_diag(initial_cov, *[state_cov] * (periods - 1)) @ response.T


def condition(mean, cov, design, noise_cov, data):
    """Observe `design @ state + noise` where data (time, series) are not NaN; return loglik, mean and cov."""
    periods = len(data)
    seen = ~np.isnan(data.ravel())
    loads = np.kron(np.eye(periods), design)[seen]
    spread = loads @ cov @ loads.T + np.kron(np.eye(periods), noise_cov)[np.ix_(seen, seen)]
    error = data.ravel()[seen] - loads @ mean
    gain = np.linalg.solve(spread, loads @ cov).T
    loglik = -0.5 * (np.linalg.slogdet(2 * np.pi * spread)[1] + error @ np.linalg.solve(spread, error))
    return loglik, mean + gain @ error, cov - gain @ loads @ cov
