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


def copied_series(values: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """List the series of (time, series) that a factor (time,) copies, the closest first; none if it is sound.

    The factor explains nearly all of each, and next to nothing of the median series. They are few, yet hold most of
    the panel's signal-to-noise ratio, the sum of R² / (1 - R²), which is how the likelihood weighs the series.
    """
    observed = np.isfinite(values) & np.isfinite(factor)[:, None]
    counts = observed.sum(0)
    with np.errstate(all="ignore"):
        x, f = (np.where(observed, v - np.where(observed, v, 0).sum(0) / counts, 0) for v in (values, factor[:, None]))
        explained = np.square((x * f).sum(0)) / (np.square(x).sum(0) * np.square(f).sum(0))
    explained = np.where(np.isfinite(explained) & (counts >= _MIN_OBSERVATIONS), explained, 0).clip(max=1 - 1e-6)
    weights = explained / (1 - explained)
    copies = np.argsort(-explained, kind="stable")[: (explained >= _COPY_R_SQUARED).sum()]
    few = 2 <= len(copies) <= _MOST_COPIES * len(explained)
    dominant = weights[copies].sum() >= _LEAST_WEIGHT * weights.sum()
    return copies if few and dominant and np.median(explained) < _TYPICAL_R_SQUARED else copies[:0]


def warn_if_factors_copy(fits: FactorFit) -> None:
    """Check a single fit, or the first few of a batch of dated panels. Simulated batches are left alone.

    The factor of a block that holds at most half of the series is not checked: such a block is the remedy.
    """
    if fits.batched and not isinstance(fits.periods, pd.PeriodIndex | pd.DatetimeIndex):
        return
    first = fits.as_batch()[:_PANELS_CHECKED]
    paths, data = first.factor_paths(), first.sample.data
    loads = data.new_ones(len(data), data.shape[-1], len(paths.blocks)) if paths.loads is None else paths.loads
    n_cells = data[0].numel()
    read = torch.cat([part.flatten(1).double() for part in (data, paths.values, loads)], 1).cpu().numpy()
    for member, row in enumerate(read):
        panel, factors, inside = np.split(row, [n_cells, n_cells + paths.values[0].numel()])
        panel, factors = panel.reshape(data.shape[1:]), factors.reshape(data.shape[1], -1)
        series, findings = first.sample.labels.of([member]).series[0], []
        for number, members in enumerate(inside.reshape(len(series), -1).T > 0):
            if 2 * members.sum() > len(series) and len(copies := copied_series(panel[:, members], factors[:, number])):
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
