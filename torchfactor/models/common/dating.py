"""Warn when the dates contradict how a model with dynamics reads the rows."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchfactor.core.errors import TorchfactorWarning
from torchfactor.models.common.inputs import Input, Labels

# Daily data leave out weekends and holidays as a matter of course.
_LONGEST_CLOSURE = 10


def warn_if_periods_skipped(labels: Labels) -> None:
    """Report the first place where two adjacent rows lie further apart than most."""
    for index in labels.periods:
        if isinstance(index, pd.PeriodIndex) and index.freqstr.lstrip("0123456789")[0] in "YQMWD":
            steps, allowed = np.diff(index.asi8), _LONGEST_CLOSURE * (index.freqstr == "D")
        elif isinstance(index, pd.DatetimeIndex):
            steps, allowed = np.diff(index.values) / np.timedelta64(1, "D"), _LONGEST_CLOSURE
        else:
            continue
        if len(steps) and (long := steps > max(1.5 * np.median(steps), allowed)).any():
            before, after = index[[long.argmax(), long.argmax() + 1]].astype(str)
            warnings.warn(
                f"the dates jump from {before} to {after}, but the model takes adjacent rows to be one period "
                "apart; keep the periods between as rows of NaN",
                TorchfactorWarning,
                stacklevel=2,
            )
            return


def warn_if_dated_by_first_month(given: Input, ratios: Sequence[int]) -> None:
    """Report a quarterly or yearly series of the first panel that is dated as FRED dates it."""
    index = given.labels.periods[0][: given.data.shape[1]]
    if max(ratios) == 1 or not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        return
    months = np.asarray(12 * index.year + index.month - 1)
    if (np.diff(months) != 1).any():
        return
    observed = ~given.data[0, : len(index)].isnan().cpu().numpy()
    for name, ratio, rows in zip(given.labels.series[0], ratios, observed.T, strict=True):
        if ratio in (3, 6, 12) and rows.any() and not (months[rows] % ratio).any():
            warnings.warn(
                f"series {name!r} has its values in the first of each {ratio} calendar months, but the model takes "
                f"a value to end its period; unless they do, move them down with shift({ratio - 1})",
                TorchfactorWarning,
                stacklevel=2,
            )
            return
