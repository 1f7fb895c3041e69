"""All the data of a backtest: one panel, or its vintages on common rows and columns."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchfactor.core.errors import DataError, TorchfactorWarning
from torchfactor.core.limits import check_cells
from torchfactor.data.frequency import as_period
from torchfactor.data.panel import Panel
from torchfactor.data.source import listed
from torchfactor.models.common.forecast import following
from torchfactor.models.common.inputs import gather

_DATE_IN_NAME = re.compile(r"(?<!\d)([12]\d{3})(?:[-_ ]?(Q[1-4])|[-_ m]?(\d\d?)(?:[-_ ]?(\d\d))?)(?!\d)", re.I)


@dataclass(frozen=True, eq=False)
class Axes:
    """The labels of the data, without their values.

    Attributes:
        periods: row labels.
        series: column labels.
        ratios: (series,) the rows in one period of each.
        differences: as in `Panel`.
    """

    periods: pd.Index
    series: pd.Index
    ratios: np.ndarray
    differences: Mapping[Any, tuple[int, ...]] = field(default_factory=dict)

    def find(self, names: Any, option: str) -> np.ndarray:
        """Return the positions of the series that names or patterns select; None selects all."""
        if names is None:
            return np.arange(len(self.series))
        wanted = names if isinstance(names, Sequence | pd.Index) and not isinstance(names, str) else [names]
        return np.array([self.series.get_loc(name) for name in self._empty._matching(wanted, option)], np.int64)

    @cached_property
    def _empty(self) -> Panel:
        return Panel(pd.DataFrame(np.empty((0, len(self.series))), columns=self.series))

    def labels(self, rows: np.ndarray) -> pd.Index:
        """Label rows, including those after the last. These have no label if the periods show no regular step."""
        later = following(self.periods, max(1, int(rows.max(initial=0)) + 1 - len(self.periods)))
        regular = later.dtype == self.periods.dtype and not later.isin(self.periods).any()
        return self.periods.append(later if regular else pd.Index([None] * len(later))).take(rows)


@dataclass(frozen=True, eq=False)
class History:
    """Values (vintages, time, series), and for real vintages their names and the rows in which they appeared."""

    values: np.ndarray
    axes: Axes
    names: tuple[str, ...] = ()
    rows: tuple[int, ...] = ()

    def actuals(self, release: str) -> np.ndarray:
        """Return each cell (time, series) as it stood in the "first" or the "latest" vintage that has it."""
        ordered = self.values if release == "first" else self.values[::-1]
        return np.take_along_axis(ordered, (~np.isnan(ordered)).argmax(0)[None], 0)[0]


def read_history(data: Any) -> History:
    """Accept a panel, a list of vintages, or a mapping from dates to vintages."""
    if isinstance(data, Mapping):
        dates = [as_period(key, "the key of a vintage") for key in data]
        return _vintages(list(data.values()), [str(key) for key in data], dates)
    if isinstance(data, list | tuple):
        names = [item._source.name if isinstance(item, Panel) else "" for item in data]
        return _vintages(data, [name or f"vintage {n + 1}" for n, name in enumerate(names)], None)
    values, axes = _unpack(data)
    _require_even_steps(axes.periods)
    return History(values[None], axes)


def _require_even_steps(periods: pd.Index) -> None:
    """Refuse dates with holes, such as `dropna` leaves. Days may be skipped on purpose."""
    if isinstance(periods, pd.DatetimeIndex):
        steps = np.diff(12 * periods.year + periods.month)
    elif isinstance(periods, pd.PeriodIndex) and periods.freqstr[0] in "YQMW":
        steps = np.diff(periods.asi8)
    else:
        return
    if len(steps) and 0 < steps.min() < steps.max():
        row = int((steps > steps.min()).argmax())
        raise DataError(
            f"the rows skip from {periods[row]} to {periods[row + 1]}, but horizons and lags count rows; "
            "put the missing periods back as empty rows"
        )


def _unpack(panel: Any) -> tuple[np.ndarray, Axes]:
    given = gather(panel, torch.device("cpu"), torch.float64)
    if given.batched:
        raise DataError("a backtest takes one panel (time, series), or a list of its vintages")
    if isinstance(panel, Panel) and any(re.match(r"[1-9].* outliers? made", note) for note in panel._source.notes):
        warnings.warn(
            "outliers were removed from the whole sample, which looks ahead; use transformed(outliers=None), "
            "and the backtest's own option outliers",
            TorchfactorWarning,
            stacklevel=2,
        )
    labels = given.labels
    ratios = np.array(labels.ratios or [1] * given.data.shape[2])
    differences = panel.differences if isinstance(panel, Panel) else {}
    return given.data[0].numpy(), Axes(labels.periods[0], labels.series[0], ratios, differences)


def _vintages(panels: Sequence[Any], names: list[str], dates: list[pd.Period] | None) -> History:
    if not panels:
        raise DataError("there are no vintages")
    values, axes = zip(*map(_unpack, panels), strict=True)
    kind, ratios = axes[0].periods.dtype, dict[Any, int]()
    for name, own, cells in zip(names, axes, values, strict=True):
        if not isinstance(own.periods, pd.PeriodIndex) or own.periods.dtype != kind:
            raise DataError(f"vintages need periods of one frequency as their rows, but {name} has {own.periods.dtype}")
        if np.isnan(cells).all():
            raise DataError(f"{name} is empty")
        for series, ratio in zip(own.series, own.ratios, strict=True):
            if ratios.setdefault(series, ratio) != ratio:
                raise DataError(f"series {series!r} has another frequency in {name} than before")
    ends = [own.periods[~np.isnan(cells).all(1)][-1] for own, cells in zip(axes, values, strict=True)]
    dates = _dated(names, dates, ends)
    origins = [date.asfreq(kind.freq) for date in dates]
    periods = axes[0].periods.append([*(own.periods for own in axes), pd.PeriodIndex(origins)])
    periods = _filled(periods.unique().sort_values())
    series = pd.Index(list(ratios))
    check_cells(len(panels), len(periods), len(series))
    order = sorted(range(len(panels)), key=lambda number: dates[number].end_time)
    stack = np.full((len(panels), len(periods), len(series)), np.nan)
    for layer, number in zip(stack, order, strict=True):
        layer[np.ix_(periods.get_indexer(axes[number].periods), series.get_indexer(axes[number].series))] = values[
            number
        ]
    _warn_if_withdrawn(stack, series, [names[number] for number in order])
    rows = tuple(periods.get_loc(origins[number]) for number in order)
    differences = {name: lags for own in axes for name, lags in own.differences.items()}
    joint = Axes(periods, series, np.array(list(ratios.values())), differences)
    return History(stack, joint, tuple(names[n] for n in order), rows)


def _warn_if_withdrawn(stack: np.ndarray, series: pd.Index, names: list[str]) -> None:
    present = ~np.isnan(stack).all(1)
    gone = present[:-1] & ~present[1:]
    if gone.any():
        warnings.warn(
            f"later vintages lack {listed(series[gone.any(0)])}, first in {names[1 + gone.any(1).argmax()]}; "
            "a series counts as withdrawn wherever it is absent",
            TorchfactorWarning,
            stacklevel=2,
        )


def _filled(periods: pd.PeriodIndex) -> pd.PeriodIndex:
    """Add the periods between the last data and a later vintage's date. Daily rows may skip days on purpose."""
    return periods if periods.freqstr == "D" else pd.period_range(periods[0], periods[-1], name=periods.name)


def _dated(names: list[str], dates: list[pd.Period] | None, ends: list[pd.Period]) -> list[pd.Period]:
    """Date vintages as given; else by their files' names if all have a fitting date; else by their last values."""
    found = dates or [_date_in(name) for name in names]
    early = [date is None or date.end_time < end.start_time for date, end in zip(found, ends, strict=True)]
    if dates and any(early):
        number = early.index(True)
        raise DataError(f"vintage {names[number]} has values for {ends[number]}, which is after its date")
    return ends if any(early) else found


def _date_in(name: str) -> pd.Period | None:
    if found := _DATE_IN_NAME.findall(name):
        year, quarter, month, day = found[-1]
        try:
            return pd.Period(year + quarter if quarter else f"{year}-{month:0>2}" + f"-{day}" * bool(day))
        except ValueError:
            pass
    return None
