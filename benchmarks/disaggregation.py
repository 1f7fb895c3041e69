"""Chow-Lin against dense GLS in NumPy, and rolling fits of the two-index model against statsmodels."""

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, optimize, signal

from benchmarks.harness import CORES, Row, agreement, on_all_cores, timed

RATIO, QUARTERS, BOUND = 3, 80, 0.999
WINDOW, ORIGINS, SURVEYS = 120, 54, (2, 3, 4)


def chow_lin(item: tuple[np.ndarray, np.ndarray], shortcut: bool = False) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the log likelihood, the monthly values and their standard errors.

    Dense GLS aggregates the monthly covariance at each rho. The `shortcut` knows that the result is Toeplitz too,
    and sums its first column alone.
    """
    target, indicators = item
    design = np.column_stack([np.ones(len(indicators)), indicators])
    totals = np.column_stack([design.reshape(QUARTERS, RATIO, -1).sum(1), target])
    lags = np.arange(len(design))
    gaps = np.abs(lags[::RATIO, None] + np.subtract.outer(lags[:RATIO], lags[:RATIO]).ravel())

    def with_months(rho: float) -> np.ndarray:
        return linalg.toeplitz(rho**lags / (1 - rho**2)).reshape(QUARTERS, RATIO, -1).sum(1)

    def gls(rho: float) -> tuple[Any, ...]:
        if shortcut:
            quarterly = linalg.toeplitz((rho**gaps).sum(1) / (1 - rho**2))
        else:
            quarterly = with_months(rho).T.reshape(QUARTERS, RATIO, -1).sum(1)
        lower = linalg.cholesky(quarterly, lower=True, check_finite=False)
        white = linalg.solve_triangular(lower, totals, lower=True, check_finite=False)
        gram = white[:, :-1].T @ white[:, :-1]
        slopes = np.linalg.solve(gram, white[:, :-1].T @ white[:, -1])
        residuals = white[:, -1] - white[:, :-1] @ slopes
        loglik = -QUARTERS / 2 * (np.log(2 * np.pi * residuals @ residuals / QUARTERS) + 1)
        return loglik - np.log(lower.diagonal()).sum(), lower, white, gram, slopes, residuals

    rho = optimize.minimize_scalar(lambda rho: -gls(rho)[0], bounds=(-BOUND, BOUND), method="bounded").x
    loglik, lower, white, gram, slopes, residuals = gls(rho)
    spread = linalg.solve_triangular(lower, with_months(rho), lower=True, check_finite=False).T
    left = design - spread @ white[:, :-1]
    variances = 1 / (1 - rho**2) - (spread**2).sum(1) + (left @ np.linalg.inv(gram) * left).sum(1)
    scale = residuals @ residuals / (QUARTERS - design.shape[1])
    return loglik, design @ slopes + spread @ residuals, np.sqrt(scale * variances)


def compare_chow_lin(batch: int = 1000, sample: int = 200, shortcut: bool = False) -> Row:
    # The peer's processes import this module, and have no use for torch.
    from torchfactor import Disaggregation

    rng = np.random.default_rng(0)
    indicators = 100 + rng.normal(0.1, 1, (batch, RATIO * QUARTERS, 2)).cumsum(1)
    residuals = signal.lfilter([1], [1, -0.8], rng.normal(size=indicators.shape[:2]))
    target = (10 + indicators @ [1, 0.5] + residuals).reshape(batch, QUARTERS, RATIO).sum(2)
    ours, fits = timed(lambda: Disaggregation().fit(target, indicators, device="cpu"), repeats=7)
    items = list(zip(target[:sample], indicators, strict=False))
    theirs, results = on_all_cores(partial(chow_lin, shortcut=shortcut), items, repeats=3)
    loglik, values, errors = map(np.array, zip(*results, strict=True))
    gaps = [
        np.abs(a[:sample].numpy() / b - 1).max() for a, b in ((fits.values, values), (fits.standard_errors, errors))
    ]
    notes = [
        agreement("log likelihoods", np.abs(fits.loglik[:sample].numpy() - loglik).max(), 1e-6),
        agreement("values and standard errors", max(gaps), 1e-4),
    ]
    work = f"{batch:,} Chow-Lin fits, {QUARTERS} quarters to months, two indicators"
    peer, aim = ("GLS in NumPy that uses the Toeplitz form", None) if shortcut else ("dense GLS in NumPy", 20)
    return Row(work, ours, peer, theirs * batch, aim, note="; ".join(notes))


def two_index_model(data: np.ndarray) -> Any:
    """Write the two-index model for statsmodels, with the same free parameters as ours.

    The state has 4 entries for the ZAR index, 3 for the other, 3 for each hard indicator, 2 for each survey,
    1 for GDP, 6 drifts and the cumulator. Levels and drifts are exactly diffuse.
    """
    from statsmodels.tsa.statespace.initialization import Initialization
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    size, drifts, total = 27, 20, 26
    nows, levels = [1, 5, 8, 11, 13, 15, 17], {0: 0, 1: 4, 2: 7, 3: 10}
    owns, zar = [7, 10, 13, 15, 17, 19], np.array([1, -1, 0.25])
    keep = np.arange(1, len(data) + 1) % RATIO != (np.flatnonzero(~np.isnan(data[:, -1]))[0] + 1) % RATIO

    class TwoIndexes(MLEModel):
        def update(self, params: np.ndarray, **options: Any) -> None:
            loadings, partial = params[:12].reshape(6, 2), BOUND * np.sin(params[12:26]).reshape(7, 2)
            variances = np.r_[1, 1, params[26:] ** 2 + 1e-8]
            transition, selection, design = np.zeros((size, size)), np.zeros((size, 8)), np.zeros((6, size))
            for process, now in enumerate(nows):
                ar = [partial[process, 0] * (1 - partial[process, 1]), partial[process, 1]]
                transition[now, now : now + 2], transition[now + 1, now], selection[now, process] = ar, 1, 1
                if process in levels:
                    transition[now - 1, now : now + 2], selection[now - 1, process] = ar, 1
            transition[3, 2], selection[19, 7] = 1, 1
            transition[0, 1:3] += zar[1:]
            moving = [0, 4, 7, 10, 19]
            first = linalg.solve_discrete_lyapunov(transition, (selection * variances) @ selection.T)
            transition[moving, moving], transition[drifts:total, drifts:total] = 1, np.eye(6)
            for series, own in enumerate(owns):
                design[series, own] = 1
                if series in SURVEYS:
                    design[series, 1:4], design[series, 5] = loadings[series, 0] * zar, loadings[series, 1]
                    design[series, drifts + series] = 1
                else:
                    design[series, [0, 4]], transition[own, drifts + series] = loadings[series], 1
            design[-1, total] = 1
            varying = np.repeat(transition[..., None], len(data), 2)
            varying[total] = np.outer(design[-1], keep)
            self["design"], self["transition"], self["selection"] = design, varying, selection
            self["state_cov"] = np.diag(variances)
            start = Initialization(size)
            for span in ((0, 7), (8, 10), (11, 19), (total, size)):
                start.set(span, "known", stationary_cov=first[slice(*span), slice(*span)])
            for span in ((7, 8), (10, 11), (19, total)):
                start.set(span, "diffuse")
            self.ssm.initialize(start)

    return TwoIndexes(data, k_states=size, k_posdef=8)


def refit(item: tuple[np.ndarray, np.ndarray]) -> float:
    """Return the highest log likelihood, without the log(2 pi) that statsmodels counts for 9 diffuse states."""
    data, start = item
    model = two_index_model(data)
    best = optimize.minimize(lambda params: -model.loglike(params) / len(data), start, method="BFGS", tol=1e-4)
    return -best.fun * len(data) + 9 / 2 * np.log(2 * np.pi)


def compare_rolling() -> Row:
    from torchfactor import CoincidentIndex, Streams
    from torchfactor.designs.coincident import CoincidentDesign

    design = CoincidentDesign(n_periods=WINDOW + ORIGINS, unpublished=0)
    data = design.simulate(Streams.seeded(0, 1)).data[0]
    windows = data.unfold(0, WINDOW, 1).mT.clone()
    # A quarter that began before its window cannot be added up.
    windows[:, : RATIO - 1, -1] = np.nan
    model = CoincidentIndex(design.indexes, ratios=[1] * 5 + [RATIO], cumulate=SURVEYS)
    first = model.fit(windows[:1], device="cpu")
    # Indexing makes a new fit, so that each call pays for the Hessian that steers its first steps.
    ours, fits = timed(lambda: first[0].refit(windows[1:]), repeats=2)

    chosen = [ORIGINS * (2 * core + 1) // (2 * CORES) for core in range(CORES)]
    items = []
    for number in chosen:
        ratio = (first.sample.scale[0] / fits.sample.scale[number]).numpy()
        start = first._internal.point[0].numpy() * np.r_[ratio.repeat(2), np.ones(14), ratio]
        items.append((fits[number].sample.standardized().numpy(), start))
    theirs, logliks = on_all_cores(refit, items)
    note = agreement("log likelihoods", np.abs(fits.loglik[chosen].numpy() - logliks).max(), 1e-2)
    work = f"{ORIGINS} rolling re-estimations of the two-index model, {WINDOW} months, from the same start"
    return Row(work, ours, "statsmodels", theirs * ORIGINS, 5, note=f"{note}; peer timed on {CORES} windows")


def run() -> list[Row]:
    return [compare_chow_lin(), compare_chow_lin(shortcut=True), compare_rolling()]
