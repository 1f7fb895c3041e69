"""The three-level Gibbs sampler, with AR(1) errors, as a careful user would build it on statsmodels.

Each block's series are whitened and collapsed to the size of the state before the simulation smoother sees
them. Its state space objects are made once, and all regressions of a block are drawn in one NumPy call. It
leaves out our move between a node's factors, which only makes its sweeps cheaper.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE, SimulationSmoother

LAGS, PRIOR_DOF, PRIOR_SCALE = 2, 4, 0.01


class Job(NamedTuple):
    blocks: list[np.ndarray]  # each (time, series)
    block_factors: list[np.ndarray]  # starting paths (time, factors)
    factors: np.ndarray
    sweeps: int
    seed: int


def lagged(path: np.ndarray) -> np.ndarray:
    """Stack a path (time + LAGS, factors) with its lags, the latest first."""
    return sliding_window_view(path, LAGS + 1, 0)[..., ::-1].swapaxes(1, 2).reshape(len(path) - LAGS, -1)


class Equations:
    """Variables that load on one node. The first of them lead: lower triangular, and without lags."""

    def __init__(self, count: int, factors: int) -> None:
        self.loadings = np.eye(count, factors * (LAGS + 1)) * (np.arange(count) < factors)[:, None]
        self.free = np.tri(count, factors * (LAGS + 1), -1)
        self.free[factors:] = 1
        self.ar, self.variance = np.zeros(count), np.ones(count)

    def draw(self, values: np.ndarray, path: np.ndarray, rng: np.random.Generator) -> None:
        ar, free, x = self.ar, self.free, lagged(path)
        now, before, first = x[1:], x[:-1], np.outer(x[0], x[0])
        mixed, a = now.T @ before, ar[:, None, None]
        gram = now.T @ now - a * (mixed + mixed.T) + a**2 * (before.T @ before) + (1 - a**2) * first
        white = values[1:] - ar * values[:-1]
        cross = white.T @ now - ar[:, None] * (white.T @ before) + np.outer((1 - ar**2) * values[0], x[0])
        fixed = self.loadings * (1 - free)
        cross = (cross - (gram @ fixed[..., None])[..., 0]) * free / self.variance[:, None]
        precision = gram * (free[:, :, None] * free[:, None] / self.variance[:, None, None]) + np.eye(free.shape[1])
        noise = np.linalg.cholesky(precision) @ (rng.standard_normal(free.shape) * free)[..., None]
        self.loadings = fixed + np.linalg.solve(precision, cross[..., None] + noise)[..., 0]
        self.draw_errors(values - x @ self.loadings.T, rng)

    def draw_errors(self, errors: np.ndarray, rng: np.random.Generator) -> None:
        now, before, first = errors[1:], errors[:-1], errors[0] ** 2
        old, cross, new = (np.einsum("ti,ti->i", a, b) for a, b in ((before, before), (before, now), (now, now)))
        precision = old / self.variance + 1
        proposal = cross / self.variance / precision + rng.standard_normal(len(first)) / np.sqrt(precision)
        kept, proposed = 1 - self.ar**2, np.maximum(1 - proposal**2, 0)
        odds = np.sqrt(proposed / kept) * np.exp((kept - proposed) * first / (2 * self.variance))
        ar = self.ar = np.where(rng.random(len(first)) < odds, proposal, self.ar)
        squares = new - 2 * ar * cross + ar**2 * old + (1 - ar**2) * first
        self.variance = (PRIOR_DOF * PRIOR_SCALE + squares) / rng.chisquare(PRIOR_DOF + len(errors), len(first))


class Smoother:
    """Draws the autoregressive part of a node's factors, given children that see it and its lags."""

    def __init__(self, periods: int, factors: int) -> None:
        size = factors * (LAGS + 2)
        self.factors = factors
        self.space = SimulationSmoother(size, size, factors)
        # The data enter with their sign turned, as an intercept: binding anew would rebuild the smoother.
        self.space.bind(np.zeros((size, periods), order="F"))
        self.space["obs_intercept"] = np.zeros((size, periods), order="F")
        self.space["design"] = np.zeros((size, size, periods), order="F")
        self.space["obs_cov"], self.space["selection"] = np.eye(size), np.eye(size, factors)
        self.space["transition"] = np.eye(size, k=-factors)
        self.space.filter_univariate = True
        self.space.initialize_known(np.zeros(size), np.eye(size))
        self.smoother = self.space.simulation_smoother(SIMULATION_STATE)
        self.distances = np.abs(np.subtract.outer(np.arange(size) // factors, np.arange(size) // factors))
        self.same = np.tile(np.eye(factors), (LAGS + 2, LAGS + 2))

    def draw(
        self, values: np.ndarray, children: Equations, ar: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        factors, space, spread = self.factors, self.space, np.sqrt(children.variance)
        seen = np.zeros((len(spread), space.k_states))
        seen[:, :-factors] = children.loadings / spread[:, None]
        start = np.sqrt(1 - children.ar**2)
        basis, space.design[..., 0] = np.linalg.qr(seen * start[:, None])
        space.obs_intercept[:, 0] = -(values[0] * start / spread) @ basis
        basis, design = np.linalg.qr(seen - children.ar[:, None] * np.roll(seen, factors, 1))
        space.design[..., 1:] = design[..., None]
        space.obs_intercept[:, 1:] = -((values[1:] - children.ar * values[:-1]) @ (basis / spread[:, None])).T
        space.transition[:factors, :factors, 0], space.state_cov[..., 0] = np.diag(ar), np.diag(variance)
        each_ar, each_variance = np.tile(ar, LAGS + 2), np.tile(variance / (1 - ar**2), LAGS + 2)
        space.initialize_known(np.zeros(space.k_states), self.same * each_variance * each_ar**self.distances)
        self.smoother.simulate(rng=rng)
        states = self.smoother.simulated_state
        return np.vstack([states[factors:-factors, 0].reshape(LAGS, factors)[::-1], states[:factors].T])


def run_chain(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """Return the means, over the last three quarters of the sweeps, of the signal and the series' variances."""
    rng, periods = np.random.default_rng(job.seed), len(job.factors)
    paths = [np.pad(path, ((LAGS, 0), (0, 0))) for path in job.block_factors]
    common = np.pad(job.factors, ((2 * LAGS, 0), (0, 0)))
    ends = np.cumsum([0, *(path.shape[1] for path in paths)])
    series = [Equations(block.shape[1], path.shape[1]) for block, path in zip(job.blocks, paths, strict=True)]
    middle, top = Equations(ends[-1], common.shape[1]), Equations(common.shape[1], 0)
    smoothers = [Smoother(periods, path.shape[1]) for path in paths]
    top_smoother = Smoother(periods + LAGS, common.shape[1])
    signal, variances, kept = np.zeros((periods, sum(len(part.ar) for part in series))), np.zeros(()), 0
    for sweep in range(job.sweeps):
        top.draw_errors(common, rng)
        middle.draw(np.hstack(paths), common, rng)
        inherited = lagged(common) @ middle.loadings.T
        for number, (block, children, smoother) in enumerate(zip(job.blocks, series, smoothers, strict=True)):
            children.draw(block, paths[number], rng)
            own = slice(*ends[number : number + 2])
            rest = block - lagged(inherited[:, own]) @ children.loadings.T
            paths[number] = inherited[:, own] + smoother.draw(rest, children, middle.ar[own], middle.variance[own], rng)
        common = top_smoother.draw(np.hstack(paths), middle, top.ar, top.variance, rng)
        if sweep >= job.sweeps // 4 and sweep % 2:
            signal += np.hstack([lagged(path) @ part.loadings.T for path, part in zip(paths, series, strict=True)])
            variances, kept = variances + np.concatenate([part.variance for part in (*series, middle, top)]), kept + 1
    return signal / kept, variances / kept
