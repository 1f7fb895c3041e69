"""Frequencies: their names, moving between them, and cutting a sample."""

import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.data.reading.stamps import FIRST_YEAR, parse_stamp

MONTHS = {"M": 1, "Q": 3, "H": 6, "Y": 12}
WORDS = {
    "Y": "yearly",
    "H": "half-yearly",
    "Q": "quarterly",
    "M": "monthly",
    "W": "weekly",
    "B": "weekdays",
    "D": "daily",
}
_ALIASES = {word: letter for letter, word in WORDS.items()} | {"annual": "Y", "a": "Y"}


def as_frequency(value: object, option: str = "frequency") -> str:
    """Return a key of `WORDS`, given it or its word."""
    text = str(value).strip()
    letter = _ALIASES.get(text.lower(), text.upper())
    if letter not in WORDS:
        raise OptionError(f"{option} must be one of {', '.join(WORDS)}, not {value!r}")
    return letter


def frequency_of(index: pd.Index, ratio: int = 1) -> str | None:
    """Return the letter for periods that are `ratio` rows long, if they have one."""
    if not isinstance(index, pd.PeriodIndex):
        return None
    letter = index.freqstr[0]
    if letter in MONTHS:
        return next((key for key, months in MONTHS.items() if months == ratio * MONTHS[letter]), None)
    if letter == "D" and len(index) > 5 and (index.day_of_week < 5).all():
        letter = "B"
    return letter if ratio == 1 and letter in WORDS else None


def at_own_frequency(series: pd.Series, ratio: int) -> pd.Series:
    """Keep the last row of each of a series' periods, labelled as a quarter or a year where it is one."""
    if ratio == 1:
        return series.copy()
    index, letter = series.index, frequency_of(series.index, ratio)
    if letter is None:
        seen = np.flatnonzero(series.notna())
        return series.iloc[(seen[0] if len(seen) else ratio - 1) % ratio :: ratio]
    kept = series[index.asi8 % ratio == ratio - 1]
    return kept if letter == "H" else kept.set_axis(kept.index.asfreq(letter))


def span(index: pd.Index, start: Any = None, end: Any = None) -> slice:
    """Return the positions of the rows from `start` to `end`, both included, at whatever frequency."""
    inside = np.ones(len(index), bool)
    if start is not None:
        inside &= index >= _bound(index, start, "start")
    if end is not None:
        inside &= index <= _bound(index, end, "end")
    rows = np.flatnonzero(inside)
    if not len(rows):
        raise OptionError(f"start={start} and end={end} leave nothing of {index[0]} to {index[-1]}")
    return slice(int(rows[0]), int(rows[-1]) + 1)


def as_period(value: Any, option: str) -> pd.Period:
    """Read a period at whatever frequency it is written."""
    try:
        period = value if isinstance(value, pd.Period) else pd.Period(_plain(str(value).strip()))
    except ValueError:
        period = pd.NaT
    if period is pd.NaT:
        raise OptionError(f"{option} must be a period such as 2020, 2020Q1 or 2020-01, not {value!r}")
    return period


def _plain(text: str) -> str:
    """Spell a period as pandas reads it, or return "" if it is ambiguous. Pandas takes 201210 for a day in 2010."""
    if month := re.fullmatch(r"(\d{4})[.:]?(0[1-9]|1[0-2])", text):
        return f"{month[1]}-{month[2]}"
    if re.fullmatch(r"\d{4}[.:]\d+|\d{5,6}", text):
        return ""
    stamp = parse_stamp(text)
    if stamp and stamp.kind in ("triple", "dotted") and stamp.year != stamp.part and max(stamp[1:3]) <= 12:
        return ""
    if stamp and stamp.kind in ("Q", "M") and stamp.year >= FIRST_YEAR:
        return f"{stamp.year}Q{stamp.part}" if stamp.kind == "Q" else f"{stamp.year}-{stamp.part:02}"
    return text


def _bound(index: pd.Index, value: Any, side: str) -> Any:
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        if not isinstance(value, Integral) or index.dtype.kind not in "iuf":
            raise OptionError(f"the panel has no dates, so {side} must be a row's number, not {value!r}")
        return value
    period = as_period(value, side)
    if isinstance(index, pd.PeriodIndex):
        return period.asfreq(index.freq, how=side)
    return (period.start_time if side == "start" else period.end_time).tz_localize(index.tz)
