"""PCA and the static factor model against scikit-learn in a loop. Both sides standardise and return factors."""

from functools import partial

import numpy as np

from benchmarks.harness import Row, agreement, on_all_cores, timed
from benchmarks.panels import dynamic_panels, unexplained

_FACTORS = 3


def _standardized(panel: np.ndarray) -> np.ndarray:
    return (panel - panel.mean(0)) / panel.std(0, ddof=1)


def components(panel: np.ndarray, solver: str) -> np.ndarray:
    from sklearn.decomposition import PCA

    return PCA(_FACTORS, svd_solver=solver, random_state=0).fit_transform(_standardized(panel))


def factor_analysis(panel: np.ndarray) -> tuple[np.ndarray, float]:
    from sklearn.decomposition import FactorAnalysis

    model = FactorAnalysis(_FACTORS)
    return model.fit_transform(_standardized(panel)), model.loglike_[-1]


def run() -> list[Row]:
    from torchfactor import PCA, StaticFactor

    data = dynamic_panels(1000, 100, 100, factors=_FACTORS)
    sample, rows = list(data[:400]), []
    ours, fits = timed(lambda: PCA(_FACTORS).fit(data, device="cpu"), 5)
    for solver, target in (("auto", 5), ("covariance_eigh", None)):
        theirs, factors = on_all_cores(partial(components, solver=solver), sample, 2)
        note = agreement("factor spaces", max(map(unexplained, fits.factors.numpy(), factors)), 1e-12)
        work = "PCA per panel: 1,000 panels of 100 x 100, 3 factors"
        rows.append(Row(work, ours / len(data), f"scikit-learn, solver {solver}", theirs, target, note=note))

    ours, fits = timed(lambda: StaticFactor(_FACTORS).fit(data, device="cpu"), 5)
    theirs, results = on_all_cores(factor_analysis, sample, 2)
    gap = np.abs(fits.loglik.numpy()[: len(sample)] / np.array([loglik for _, loglik in results]) - 1).max()
    note = agreement("log likelihoods (relative)", gap, 1e-6) + "; each side runs to its own tolerance"
    work = "Static factor model per panel, the same panels"
    return [*rows, Row(work, ours / len(data), "scikit-learn", theirs, 10, note=note)]
