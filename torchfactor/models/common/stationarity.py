"""Warn when a model for stationary series is given series that look like levels."""

import warnings

import numpy as np
import pandas as pd

from torchfactor.core.errors import TorchfactorWarning
from torchfactor.data.source import listed
from torchfactor.models.common.inputs import Input

_MIN_OBSERVATIONS = 30
_PANELS_CHECKED = 4


def looks_nonstationary(values: np.ndarray) -> np.ndarray:
    """Mark the series of (time, series) that plainly trend or wander.

    One series with a root near one cannot be told from a random walk. So a single series is marked only if
    it is far smoother than most walks or hugs a line; those that merely wander, only if they are the majority.
    """
    observed = np.isfinite(values)
    counts = observed.sum(0)
    rows = np.arange(len(values))[:, None]
    with np.errstate(all="ignore"):
        centred, time = (np.where(observed, x - np.where(observed, x, 0).sum(0) / counts, 0) for x in (values, rows))
        squares = np.square(centred).sum(0)
        # Changes run from one observation to the next, over gaps and at each series' own frequency.
        latest = np.maximum.accumulate(np.where(observed, rows, observed.argmax(0)), 0)
        roughness = np.square(np.diff(np.take_along_axis(centred, latest, 0), axis=0)).sum(0) / squares
        linear = np.square((centred * time).sum(0)) / (squares * np.square(time).sum(0))
    # The statistic of Sargan and Bhargava (1983): its median is about 8 for a random walk of any length, and
    # it is about 2 n (1 - rho) for a stationary autoregression.
    statistic = counts * roughness
    judged = (counts >= _MIN_OBSERVATIONS) & (roughness > 0)
    trending = judged & ((statistic < 1) | ((linear > 0.95) & (counts >= 2 * _MIN_OBSERVATIONS)))
    wandering = judged & (statistic < 14) & (roughness < 0.12)
    return trending | wandering if 2 * wandering.sum() > max(judged.sum(), 2) else trending


def warn_if_nonstationary(model: str, given: Input) -> None:
    """Check a single panel, or the first few of a batch of dated ones. Simulated batches are left alone."""
    if given.batched and not isinstance(given.labels.periods[0], pd.PeriodIndex | pd.DatetimeIndex):
        return
    for member, panel in enumerate(given.data[:_PANELS_CHECKED].cpu().double().numpy()):
        marked = looks_nonstationary(panel)
        if marked.any():
            names = given.labels.of([member]).series[0][marked]
            warnings.warn(
                f"{model} assumes stationary series, but {len(names)} of {len(marked)} look non-stationary "
                f"({listed(names)}); difference them, for example with Panel.transformed(codes=5) or data.codes=5",
                TorchfactorWarning,
                stacklevel=3,
            )
            return
