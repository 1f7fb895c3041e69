"""Put a low-frequency target and its indicators side by side, the target first and in its periods' last rows."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.limits import check_cells
from torchfactor.data.frequency import MONTHS, frequency_of
from torchfactor.data.panel import Panel
from torchfactor.models.common.dating import warn_if_dated_by_first_month, warn_if_periods_skipped
from torchfactor.models.common.inputs import Input, Labels, gather

_PANDAS = pd.Series | pd.DataFrame
_UNREAD = ("string", "date")


def gather_pair(target: Any, indicators: Any, ratio: int | None, device: torch.device, dtype: torch.dtype) -> Input:
    """Accept whatever `Disaggregation.fit` does."""
    given = _gathered(target, indicators, ratio, device, dtype)
    if ratio is None and given.labels.ratios[0] == 1:
        seen = ~given.data[..., 0].isnan()
        if (seen.sum(1) > 1).any() and not (seen[:, 1:] & seen[:, :-1]).any():
            raise OptionError(
                "the target has the indicators' frequency, but never two values in adjacent rows; give it one row "
                "for each of its own periods or, if it has dates, give ratio"
            )
    warn_if_periods_skipped(given.labels)
    first = target[0] if isinstance(target, list | tuple) else target
    # Fiscal quarters that are given as such may well end in January.
    if isinstance(first, Panel) or (_has_dates(first) and frequency_of(first.index) in ("M", None)):
        warn_if_dated_by_first_month(given, given.labels.ratios)
    return given


def _gathered(target: Any, indicators: Any, ratio: int | None, device: torch.device, dtype: torch.dtype) -> Input:
    if isinstance(target, list | tuple):
        indicators = [None] * len(target) if indicators is None else indicators
        if not isinstance(indicators, list | tuple) or len(indicators) != len(target):
            raise DataError("a list of targets needs a list of as many sets of indicators")
        pairs = zip(target, indicators, strict=True)
        return _with_ratios(gather([_as_panel(*pair, ratio) for pair in pairs], device, dtype))
    if isinstance(target, Tensor | np.ndarray) and target.shape[1:] == (1,) and getattr(indicators, "ndim", 0) < 3:
        target = target[:, 0]  # A column, not a batch of single periods.
    if isinstance(target, Tensor | np.ndarray) and target.ndim != 1:
        return _from_arrays(target, indicators, ratio, device, dtype)
    return _with_ratios(gather(_as_panel(target, indicators, ratio), device, dtype))


def target_first(panel: Panel, target: Hashable | None = None) -> Panel:
    """Move the named series, or else the only one of a lower frequency, to the first column."""
    lower = [name for name in panel.frame.columns if panel.ratios.get(name, 1) > 1]
    if target is not None:
        panel.series(target)
    elif len(lower) == 1:
        target = lower[0]
    elif not lower:
        raise DataError("the panel has no series of a lower frequency than its rows, so nothing to disaggregate")
    if target not in lower or len(lower) > 1:
        raise DataError(
            f"only the target may have a lower frequency than the rows, but that holds for {lower}; "
            "select the target and its indicators"
        )
    return replace(panel, frame=panel.frame[[target, *panel.frame.columns.drop(target)]])


def _with_ratios(given: Input) -> Input:
    ratios = given.labels.ratios or (1,) * given.data.shape[2]
    return replace(given, labels=replace(given.labels, ratios=ratios))


def _as_panel(target: Any, indicators: Any, ratio: int | None) -> Panel:
    if isinstance(target, Panel) and indicators is None and target.ratios:
        panel = target_first(target)
    else:
        target, indicators = (item.frame if isinstance(item, Panel) else item for item in (target, indicators))
        if isinstance(target, pd.DataFrame):
            if target.shape[1] != 1:
                raise DataError(f"the target must be one series, not {target.shape[1]}")
            target = target.iloc[:, 0]
        if all(isinstance(item, _PANDAS) and item.index.inferred_type in _UNREAD for item in (target, indicators)):
            raise DataError(
                "the indexes hold text or date objects, by which nothing can be aligned; convert them with "
                "pd.PeriodIndex or pd.to_datetime, or pass arrays that start together"
            )
        dated = [_has_dates(item) for item in (target, indicators) if item is not None]
        if any(dated) and not all(dated):
            raise DataError("either both the target and the indicators have dates as their index, or neither")
        panel = _by_dates(target, indicators, ratio) if all(dated) else _by_position(target, indicators, ratio)
    found = panel.ratios[panel.frame.columns[0]]
    if ratio not in (None, found):
        raise OptionError(f"ratio={ratio}, but a period of the target holds {found} of the indicators'")
    return panel


def _has_dates(item: Any) -> bool:
    return isinstance(item, _PANDAS) and isinstance(item.index, pd.PeriodIndex | pd.DatetimeIndex)


def _periods(index: pd.Index, what: str) -> pd.PeriodIndex:
    if not len(index) or index.hasnans or not index.is_unique:
        raise DataError(f"the dates of the {what} are empty, or some are missing or repeated")
    if isinstance(index, pd.PeriodIndex):
        return index
    index = index.tz_localize(None)
    months = index.to_period("M")
    step = int(np.gcd.reduce(np.diff(months.asi8))) if months.is_unique and len(index) > 1 else 0
    if step == 1 or (step in (3, 12) and _on_the_calendar(index, step)):
        return index.to_period({1: "M", 3: "Q", 12: "Y"}[step])
    if not step and (index.freq or index.inferred_freq):
        return index.to_period()
    raise DataError(f"the dates of the {what} do not show their periods; give it a PeriodIndex")


def _on_the_calendar(index: pd.DatetimeIndex, months: int) -> bool:
    """Tell calendar quarters and years from fiscal ones, which start or end with some other month."""
    place = (index[0].month - 1) % months
    if index.is_month_end.all():
        return place == months - 1
    return place in (0, months - 1) or (months == 3 and not (index.day == 1).all())


def _by_dates(target: pd.Series, indicators: pd.Series | pd.DataFrame | None, ratio: int | None) -> Panel:
    low = _periods(target.index, "target")
    seen = low[target.notna().to_numpy()]
    # A column of a frame of mixed frequencies has the rows' dates, and values in every `ratio`th of them.
    spaced = ratio and len(seen) > 1 and not (np.diff(seen.asi8) % ratio).any()
    if indicators is None and spaced and low.freqstr == "M":
        indicators = pd.DataFrame(index=low[:1])
    if indicators is None:
        months = MONTHS.get(low.freqstr[0], 0)
        letters = [letter for letter in "MQ" if MONTHS[letter] * (ratio or 0) == months]
        if not (months and letters):
            return _by_position(target.set_axis(low).reindex(pd.period_range(low.min(), low.max())), None, ratio)
        indicators = pd.DataFrame(index=low[:1].asfreq(letters[0], "start"))
    table = _named(indicators)
    table = table.set_axis(_periods(table.index, "indicators"))
    firsts, lasts = (low.asfreq(table.index.freq, side) for side in ("start", "end"))
    sizes = np.unique(lasts.asi8 - firsts.asi8 + 1)
    if len(sizes) > 1 or (firsts.start_time != low.start_time).any() or (lasts.end_time != low.end_time).any():
        raise DataError(
            f"each period of the target ({low.freqstr}) must hold the same whole number of the indicators' "
            f"periods ({table.index.freqstr})"
        )
    first, last = min(firsts.min(), table.index.min()), max(lasts.max(), table.index.max())
    check_cells(1, last.ordinal - first.ordinal + 1, table.shape[1] + 1)
    size = ratio if ratio and spaced and sizes[0] == 1 else int(sizes[0])
    rows = pd.period_range(first, last, name=table.index.name)
    return _joined(target.set_axis(lasts).reindex(rows), table.reindex(rows), size)


def _by_position(target: Any, indicators: Any, ratio: int | None) -> Panel:
    if not isinstance(target, pd.Series | Tensor | np.ndarray) or target.ndim != 1:
        raise DataError("the target must be a Series, a Panel, or a tensor or array of shape ([batch,] periods)")
    target = pd.Series(target.detach().cpu().numpy() if isinstance(target, Tensor) else target)
    table = pd.DataFrame() if indicators is None else _named(indicators).reset_index(drop=True)
    ratio = _ratio(ratio, len(target), len(table))
    check_cells(1, len(target) * ratio, table.shape[1] + 1)
    rows = pd.RangeIndex(max(len(table), len(target) * ratio))
    target = target.set_axis(rows[ratio - 1 :: ratio][: len(target)])
    return _joined(target.reindex(rows), table.reindex(rows), ratio)


def _named(indicators: Any) -> pd.DataFrame:
    if isinstance(indicators, pd.DataFrame):
        return indicators
    if isinstance(indicators, pd.Series):
        return indicators.to_frame(default_names(1)[1] if indicators.name is None else indicators.name)
    if not isinstance(indicators, Tensor | np.ndarray) or indicators.ndim not in (1, 2):
        raise DataError("the indicators of one target must be pandas objects, or have shape (time[, indicators])")
    table = pd.DataFrame(indicators.detach().cpu().numpy() if isinstance(indicators, Tensor) else indicators)
    return table.set_axis(default_names(table.shape[1])[1:], axis=1)


def default_names(count: int) -> pd.Index:
    """Name a target and its indicators that came without names."""
    return pd.Index(["target", *(f"indicator {number + 1}" for number in range(count))])


def _joined(target: pd.Series, table: pd.DataFrame, ratio: int) -> Panel:
    name: Any = "target" if target.name is None else target.name
    if name in table.columns:
        table = table.rename(columns={name: f"{name} (indicator)"})
    return Panel(pd.concat([target.rename(name), table], axis=1), ratios={name: ratio})


def _ratio(ratio: int | None, low: int, high: int) -> int:
    if not low:
        raise DataError("the target is empty")
    if ratio is None and (not high or high % low):
        raise OptionError("give ratio, the number of high-frequency periods in one period of the target")
    return ratio or high // low


def _from_arrays(target: Any, indicators: Any, ratio: int | None, device: torch.device, dtype: torch.dtype) -> Input:
    if target.ndim != 2:
        raise DataError(f"the target must have shape ([batch,] periods), not {tuple(target.shape)}")
    low = gather(target[..., None], device, dtype).data
    high = low.new_empty(len(low), 0, 0)
    if indicators is not None:
        if not isinstance(indicators, Tensor | np.ndarray) or indicators.ndim != 3:
            raise DataError("a batch of targets needs indicators of shape (batch, time, indicators)")
        high = gather(indicators, device, dtype).data
    if len(high) not in (1, len(low)):
        raise DataError(f"there are {len(low)} targets, but indicators for {len(high)}")
    ratio = _ratio(ratio, low.shape[1], high.shape[1])
    shape = len(low), max(high.shape[1], low.shape[1] * ratio), 1 + high.shape[2]
    check_cells(*shape)
    data = low.new_full(shape, torch.nan)
    data[:, ratio - 1 : low.shape[1] * ratio : ratio, :1], data[:, : high.shape[1], 1:] = low, high
    labels = Labels((pd.RangeIndex(shape[1]),), (default_names(high.shape[2]),), (ratio, *[1] * high.shape[2]))
    return Input(data, torch.full((len(data),), shape[1], device=device), labels, True)
