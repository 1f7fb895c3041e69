"""Calendar and intervention regressors, as columns to join to a panel."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.core.options import require_int
from torchfactor.data.frequency import MONTHS, frequency_of, span

_DAYS_PER_MONTH = 365.25 / 12


def calendar_regressors(periods: pd.PeriodIndex, easter_days: int = 8) -> pd.DataFrame:
    """Describe months or quarters by three columns.

    `trading_days` is the weekdays less 5/2 of the weekend days, `easter` the share of the `easter_days` days
    before Easter Sunday that fall in the period, and `length` its days less the average period's.
    """
    require_int("easter_days", easter_days, 1, 60)
    if (letter := frequency_of(periods)) not in ("M", "Q"):
        raise OptionError("calendar regressors need a monthly or quarterly PeriodIndex")
    first, after = (each.start_time.to_numpy().astype("datetime64[D]") for each in (periods, periods + 1))
    days, weekdays = (after - first).astype(int), np.busday_count(first, after)
    easter = np.array(
        [pd.Timestamp(year, 1, 1) + pd.offsets.Easter() for year in periods.start_time.year], "datetime64[D]"
    )
    overlap = (np.minimum(after, easter) - np.maximum(first, easter - easter_days)).astype(int)
    columns = {
        "trading_days": weekdays - 2.5 * (days - weekdays),
        "easter": overlap.clip(0) / easter_days,
        "length": days - _DAYS_PER_MONTH * MONTHS[letter],
    }
    return pd.DataFrame(columns, periods)


def intervention_regressors(
    periods: pd.Index, *, shifts: Iterable[Any] = (), outliers: Iterable[Any] = ()
) -> pd.DataFrame:
    """Make a column `shift D` that is one from each date D on, and a column `outlier D` that is one in D alone."""
    columns = {}
    for kind, dates in (("shift", shifts), ("outlier", outliers)):
        for date in [dates] if isinstance(dates, str | int | pd.Period) else dates:
            column = np.zeros(len(periods))
            column[span(periods, date, date if kind == "outlier" else None)] = 1
            columns[f"{kind} {date}"] = column
    return pd.DataFrame(columns, periods)
