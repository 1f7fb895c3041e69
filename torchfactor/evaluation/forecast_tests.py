"""The test of equal forecast accuracy of Diebold and Mariano (1995)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from torchfactor.core.errors import DataError
from torchfactor.core.options import require_flag, require_int, require_real


class AccuracyTest(NamedTuple):
    """A negative statistic favours the first forecasts. The p-value is two-sided."""

    statistic: np.ndarray
    p_value: np.ndarray


def diebold_mariano(
    errors: Any, rival_errors: Any, horizon: int = 1, *, power: float = 2.0, correction: bool = True
) -> AccuracyTest:
    """Test whether two series of forecast errors have the same expected loss.

    Args:
        errors: (..., time). Leading axes broadcast, and give as many tests.
        rival_errors: (..., time) for the same periods.
        horizon: the losses are taken to be correlated up to `horizon - 1` periods apart.
        power: the loss is this power of an error's size.
        correction: scale the statistic and use Student's t, as Harvey, Leybourne and Newbold (1997) propose.

    Returns:
        NaN where an error is missing, where the losses are equal, or without more periods than `horizon`.
    """
    require_int("horizon", horizon)
    require_real("power", power, 0, strict=True)
    require_flag("correction", correction)
    ours, theirs = (np.atleast_1d(np.asarray(values, np.float64)) for values in (errors, rival_errors))
    try:
        np.broadcast_shapes(ours.shape[:-1], theirs.shape[:-1])
        alike = ours.shape[-1] == theirs.shape[-1]
    except ValueError:
        alike = False
    if not alike:
        raise DataError(f"errors of shapes {ours.shape} and {theirs.shape} cannot be paired")
    return zero_mean_test(np.abs(ours) ** power - np.abs(theirs) ** power, horizon, correction)


def zero_mean_test(gaps: np.ndarray, horizon: int, correction: bool = True) -> AccuracyTest:
    """Test the differences (..., time) between two losses."""
    count = gaps.shape[-1]
    if count <= horizon:
        return AccuracyTest(*np.full((2, *gaps.shape[:-1]), np.nan))
    mean = gaps.mean(-1)
    centred = gaps - mean[..., None]
    lags = np.arange(horizon)
    products = np.stack([np.vecdot(centred[..., lag:], centred[..., : count - lag]) for lag in lags], -1)
    weights = np.where(lags > 0, 2.0, 1.0) / count**2
    # Equal weights can make the variance negative; Bartlett's cannot.
    variance = products @ weights
    variance = np.where(variance > 0, variance, products @ (weights * (1 - lags / horizon)))
    statistic = mean / np.sqrt(np.where(variance > (1e-14 * mean) ** 2, variance, np.nan))
    if not correction:
        return AccuracyTest(statistic, 2 * special.ndtr(-np.abs(statistic)))
    statistic = statistic * np.sqrt((count - horizon) * (count - horizon + 1)) / count
    return AccuracyTest(statistic, 2 * special.stdtr(count - 1, -np.abs(statistic)))
