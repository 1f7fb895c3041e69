"""Find the row of a nowcast's target period, which may lie after the data."""

import operator
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.limits import MAX_HORIZON
from torchfactor.models.common.forecast import following

_DATES_AHEAD = 1000


def longest_index(*indexes: pd.Index) -> pd.Index:
    """Return the row labels of which those of every panel and vintage are the beginning."""
    longest = max(indexes, key=len)
    for index in indexes:
        if not longest[: len(index)].equals(index):
            raise DataError(
                f"the vintages' rows do not match: one runs from {index[0]} to {index[-1]}, another from "
                f"{longest[0]} to {longest[-1]}; they may differ only in where they end"
            )
    return longest


def locate(periods: pd.Index, period: Any) -> tuple[pd.Index, int]:
    """Return the row labels, extended to the period if need be, and the position of its last row."""
    try:
        row = _position(periods, period)
    except (KeyError, IndexError, TypeError, ValueError):
        raise OptionError(
            f"period {period!r} is neither a row of the data, which start in {periods[0]}, nor a later one"
        ) from None
    return periods.append(following(periods, row + 1 - len(periods))) if row >= len(periods) else periods, row


def _position(periods: pd.Index, period: Any) -> int:
    """Search the labels themselves: rows need not be evenly spaced, as weekdays are not."""
    if isinstance(periods, pd.PeriodIndex):
        wanted = period if isinstance(period, pd.Period) else pd.Period(str(period))
        first, last = (wanted.asfreq(periods.freq, side).ordinal for side in ("start", "end"))
        ahead = max(0, last - periods[-1].ordinal)
        if ahead > MAX_HORIZON:
            raise KeyError(period)
        ordinals = periods.append(following(periods, ahead)).asi8
        return int(np.flatnonzero((first <= ordinals) & (ordinals <= last))[-1])
    if isinstance(periods, pd.DatetimeIndex):
        dates = periods.as_unit("us")  # Nanoseconds end in 2262.
        later = following(dates, _DATES_AHEAD)
        dates = dates.append(later) if isinstance(later, pd.DatetimeIndex) else dates
        if isinstance(period, datetime | np.datetime64):
            return operator.index(dates.get_loc(period))
        wanted, dates = period if isinstance(period, pd.Period) else pd.Period(str(period)), dates.tz_localize(None)
        return int(np.flatnonzero((wanted.start_time <= dates) & (dates <= wanted.end_time))[-1])
    if period in periods:
        return operator.index(periods.get_loc(period))
    return len(periods) + following(periods, MAX_HORIZON).get_loc(period)
