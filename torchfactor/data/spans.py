"""Spans of periods, as the option `exclude` names them."""

import re
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.data.frequency import as_period

Bound: TypeAlias = int | str | pd.Period | None
Spans: TypeAlias = tuple[tuple[Bound, Bound], ...]

_EXAMPLE = "'auto', or spans such as '2020-03:2020-09' or [('2020-03', '2020-09'), '2008Q4']"
_DATED_SPAN = re.compile(r"\s*(\d{4}[^:]*):\s*(\d{4}[^:]*)")


def as_spans(given: Any) -> Spans:
    """Accept a span or a list of them. A span is a period, a pair (first, last), or the text "first:last"."""
    one_pair = isinstance(given, tuple) and len(given) == 2 and not any(map(_is_span, given))
    return tuple(map(_span, given if _is_list(given) and not one_pair else [given]))


def rows_within(index: pd.Index, spans: Spans) -> np.ndarray:
    """Flag the rows that overlap any span. Without dates, spans are the rows' numbers."""
    dated = isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)
    labels = index if dated or index.dtype.kind in "iuf" else pd.RangeIndex(len(index))
    found = np.zeros(len(index), bool)
    for first, last in spans:
        inside = np.ones(len(index), bool)
        if first is not None:
            inside &= labels >= _label(labels, first, "start")
        if last is not None:
            inside &= labels <= _label(labels, last, "end")
        found |= inside
    return found


def runs_of(index: pd.Index, flags: np.ndarray) -> list[tuple[Any, Any]]:
    """Return the first and last label of each run of flagged rows."""
    edges = np.flatnonzero(np.diff(flags.astype(int), prepend=0, append=0)).reshape(-1, 2)
    labels = index.astype(str) if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) else index
    return [(labels[first], labels[stop - 1]) for first, stop in edges.tolist()]


def in_words(index: pd.Index, flags: np.ndarray, most: int = 6) -> str:
    """Name the flagged rows, as in "2008-10, 2020-03 to 2020-09"."""
    runs = [f"{first}" if first == last else f"{first} to {last}" for first, last in runs_of(index, flags)]
    return ", ".join(runs[:most]) + f" and {len(runs) - most:,} more" * (len(runs) > most) or "none"


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


def _is_span(value: Any) -> bool:
    return _is_list(value) or (isinstance(value, str) and bool(_DATED_SPAN.fullmatch(value)))


def _span(given: Any) -> tuple[Bound, Bound]:
    if isinstance(given, str) and (both := _DATED_SPAN.fullmatch(given)):
        given = both.groups()
    ends = tuple(given) if _is_list(given) else (given, given)
    if len(ends) != 2 or all(end is None for end in ends):
        raise OptionError(f"exclude must be {_EXAMPLE}; {given!r} is not a span")
    first, last = map(_bound, ends)
    if first is None or last is None:
        return first, last
    if isinstance(first, int) and isinstance(last, int):
        backwards = first > last
    else:
        backwards = as_period(first, "exclude").start_time > as_period(last, "exclude").end_time
    if backwards:
        raise OptionError(f"the span from {first} to {last} in exclude ends before it starts")
    return first, last


def _bound(value: Any) -> Bound:
    if value is None or isinstance(value, pd.Period):
        return value
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0:
        return int(value)
    try:
        if not isinstance(value, bool | float | Integral):
            return str(as_period(value, "exclude"))
    except OptionError:
        pass
    raise OptionError(f"exclude must be {_EXAMPLE}; {value!r} is neither a period nor a row's number")


def _label(index: pd.Index, value: Bound, side: Any) -> Any:
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        if not isinstance(value, int):
            raise OptionError(f"the data have no dates, so exclude must give rows' numbers, not {value!r}")
        return value
    if isinstance(value, int) and value < 1000:
        raise OptionError(f"the data have dates, so exclude must give periods such as 2020-03, not {value!r}")
    period = as_period(value, "each date in exclude")
    if isinstance(index, pd.PeriodIndex):
        return period.asfreq(index.freq, how=side)
    return (period.start_time if side == "start" else period.end_time).tz_localize(index.tz)
