"""`Subspace` against a careful NumPy implementation that fits one panel at a time on every core."""

import functools
import warnings
from typing import Any

import numpy as np
from scipy import linalg

from benchmarks.harness import Row, agreement, on_all_cores, timed

Result = tuple[np.ndarray, ...]
N_FACTORS, SAMPLE = 2, 200


def simulate(batch: int, periods: int, series: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(batch, periods, N_FACTORS))
    for t in range(1, periods):
        paths[:, t] += 0.7 * paths[:, t - 1]
    return paths @ rng.normal(size=(batch, N_FACTORS, series)) + rng.normal(size=(batch, periods, series))


def leading(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    wanted = (len(matrix) - N_FACTORS, len(matrix) - 1)
    values, vectors = linalg.eigh(matrix, subset_by_index=wanted, check_finite=False)
    return values[::-1], vectors[:, ::-1]


def peer(data: np.ndarray, horizon: int, impacts: bool) -> Result:
    """Return the factors within the regression, the next state, A and C, and then perhaps B and D."""
    x = (data - data.mean(0)) / data.std(0, ddof=1)
    rows = len(x) - 2 * horizon + 1
    past = np.hstack([x[lag : lag + rows] for lag in range(horizon)])
    future = np.hstack([x[horizon + lead : horizon + lead + rows] for lead in range(horizon)])
    if past.shape[1] < rows:
        lower = linalg.cholesky(past.T @ past, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(lower, past.T @ future, lower=True, check_finite=False)
        values, vectors = leading(whitened @ whitened.T)
        weights = linalg.solve_triangular(lower.T, vectors, check_finite=False) * (values * rows) ** 0.25
        factors, state = past @ weights, x[-horizon:].ravel() @ weights
    else:  # The projection on the time side. Taking full rank for granted, it is the identity.
        values, vectors = leading(future @ future.T)
        weights = past.T @ linalg.cho_solve(linalg.cho_factor(past @ past.T), vectors, check_finite=False)
        factors, state = past @ weights * (values * rows) ** 0.25, None
    current = future[:, : x.shape[1]]
    loadings = np.linalg.solve(factors.T @ factors, factors.T @ current).T
    transition = np.linalg.solve(factors[:-1].T @ factors[:-1], factors[:-1].T @ factors[1:]).T
    if state is None:
        state = np.linalg.matrix_power(transition, horizon) @ factors[-1]
    results = factors, state, transition, loadings
    if not impacts:
        return results
    surprises, moves = current - factors @ loadings.T, factors[1:] - factors[:-1] @ transition.T
    root = linalg.cholesky(surprises.T @ surprises / rows, lower=True, check_finite=False)
    impact = linalg.solve_triangular(root, surprises[:-1].T @ moves / rows, lower=True, check_finite=False)
    return *results, impact.T, root


def gap(fit: Any, theirs: Result, horizon: int) -> float:
    """Compare the results in products that the factors' signs do not change."""
    factors, state, transition, loadings, *impacts = theirs
    pairs = [
        (fit.factors[horizon : horizon + len(factors)] @ fit.loadings.T, factors @ loadings.T),
        (fit.loadings @ fit.transition @ fit.next_state, loadings @ transition @ state),
    ]
    if impacts:
        pairs += [(fit.loadings @ fit.state_impact, loadings @ impacts[0]), (fit.series_impact, impacts[1])]
    return max(float(np.abs(ours.numpy() - other).max()) for ours, other in pairs)


def compare(batch: int, periods: int, series: int, horizon: int, target: float | None) -> Row:
    # The peer's processes import this module, and have no use for torch.
    from torchfactor import Subspace, TorchfactorWarning

    data, model = simulate(batch, periods, series), Subspace(N_FACTORS, past=horizon, future=horizon)
    impacts = series < periods

    def ours() -> Any:
        fits = model.fit(data, device="cpu")
        return fits, fits.series_impact if impacts else None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchfactorWarning)
        seconds, (fits, _) = timed(ours, repeats=5)
    one_panel = functools.partial(peer, horizon=horizon, impacts=impacts)
    each, results = on_all_cores(one_panel, list(data[:SAMPLE]), repeats=5)
    worst = max(gap(fits[member], result, horizon) for member, result in enumerate(results))
    return Row(
        f"Subspace, {batch:,} panels of {periods} x {series}, past = future = {horizon}: "
        f"factors, their weights and {'A, B, C, D' if impacts else 'A, C'}",
        seconds,
        "NumPy and SciPy, panel by panel",
        each * batch,
        target,
        note=agreement("results", worst, 1e-8),
    )


def run() -> list[Row]:
    return [compare(1000, 200, 20, 3, 5), compare(200, 100, 500, 1, 2), compare(200, 100, 500, 3, None)]
