"""Warn when a factor mostly reproduces a few near-duplicate series.

With uncorrelated errors, the likelihood can explain such a cluster only by spending a factor on it, and gains more
by that than by a factor common to the whole panel.
"""

import warnings

import numpy as np
import pandas as pd
import torch

from torchfactor.core.errors import TorchfactorWarning
from torchfactor.data.source import listed
from torchfactor.models.common.factor_fit import FactorFit

_PANELS_CHECKED = 4
_MIN_OBSERVATIONS = 20
# In FRED-MD, the factors that follow housing permits or interest spreads pass all four bounds, and those of real
# activity fail at least one.
_COPY_R_SQUARED = 0.9
_MOST_COPIES = 0.25  # As a share of the series.
_LEAST_WEIGHT = 2 / 3
_TYPICAL_R_SQUARED = 0.05


def squared_correlations(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Compare (time, factors) with (time, series) over each series' observed periods; zero where those are too few."""
    observed = np.isfinite(values)
    with np.errstate(all="ignore"):
        x, f, counts = np.where(observed, values, 0), np.nan_to_num(factors).T, observed.sum(0)
        x = (x - x.sum(0) / counts) * observed
        sums, squares = np.split(np.vstack([f, f * f]) @ observed, 2)
        explained = np.square(f @ x) / ((x * x).sum(0) * (squares - sums * sums / counts))
    return np.where(np.isfinite(explained) & (counts >= _MIN_OBSERVATIONS), explained, 0).clip(0, 1 - 1e-6)


def copied_series(explained: np.ndarray) -> np.ndarray:
    """List the series that a factor copies, the closest first, given its R² for each; none if it is sound.

    The factor explains nearly all of each, and next to nothing of the median series. They are few, yet hold most of
    the panel's signal-to-noise ratio, the sum of R² / (1 - R²), which is how the likelihood weighs the series.
    """
    weights = explained / (1 - explained)
    copies = np.argsort(-explained, kind="stable")[: (explained >= _COPY_R_SQUARED).sum()]
    few = 2 <= len(copies) <= _MOST_COPIES * len(explained)
    dominant = weights[copies].sum() >= _LEAST_WEIGHT * weights.sum()
    return copies if few and dominant and np.median(explained) < _TYPICAL_R_SQUARED else copies[:0]


def warn_if_factors_copy(fits: FactorFit) -> None:
    """Check `factors` of a single fit, or of the first few of a batch of dated panels. Simulations are left alone.

    The factor of a block that holds at most half of the series is not checked: such a block is the remedy.
    """
    if fits.batched and not isinstance(fits.periods, pd.PeriodIndex | pd.DatetimeIndex):
        return
    parts = (part[:_PANELS_CHECKED] if fits.batched else part[None] for part in (fits.sample.data, fits.factors))
    for member, both in enumerate(torch.cat(list(parts), -1).cpu().double().numpy()):
        series, findings = fits.sample.labels.of([member]).series[0], []
        explained = squared_correlations(*np.split(both, [len(series)], 1))
        suspects = np.flatnonzero((explained >= _COPY_R_SQUARED).sum(1) >= 2)
        loads = (fits[member] if fits.batched else fits).factor_paths().loads if len(suspects) else None
        inside = np.ones(explained.shape, bool) if loads is None else loads.T.cpu().numpy()
        for number in suspects:
            members = inside[number]
            if 2 * members.sum() > len(series) and len(copies := copied_series(explained[number, members])):
                findings.append(f"factor {number + 1} ({listed(series[members][copies], 6)})")
        if findings:
            warnings.warn(
                f"{type(fits.model).__name__} found a factor that mostly reproduces a few near-duplicate series and "
                f"says little about the rest: {'; '.join(findings)}. Keep one series of each such set, or give the set "
                "a factor of its own with the option blocks of BlockFactor or DynamicFactor, or use PCA",
                TorchfactorWarning,
                stacklevel=4,
            )
            return
