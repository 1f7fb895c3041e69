"""Forecasts with intervals, as every model with dynamics returns them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import MAX_HORIZON
from torchfactor.core.normal import critical_value
from torchfactor.core.options import require_int, require_real
from torchfactor.data.frequency import frequency_of
from torchfactor.models.common.inputs import Labels
from torchfactor.models.common.panels import Sample
from torchfactor.models.common.summary import frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Forecast:
    """Forecasts of the periods after each panel's last row. Tensors are (steps, series) in the data's units.

    Attributes:
        mean: the point forecasts.
        standard_errors: their standard errors.
        lower: the intervals' lower ends.
        upper: their upper ends.
        level: the intervals' probability.
        labels: those of the sample.
        backcasts: how many of the steps are the sample's own last rows.
        history: (time, series) the data, which `plot` draws in front.
    """

    mean: Tensor
    standard_errors: Tensor
    lower: Tensor
    upper: Tensor
    level: float
    labels: Labels
    backcasts: int = 0
    history: Tensor | None = None

    @classmethod
    def gaussian(cls, sample: Sample, mean: Tensor, variance: Tensor, level: float) -> "Forecast":
        """Build normal intervals from moments (..., steps, series) on the model's scale."""
        centre, errors = sample.restore(mean), variance.clamp_min(0).sqrt() * sample.scale[..., None, :]
        margin = critical_value(level) * errors
        history = sample.data if sample.data.shape[-1] == mean.shape[-1] else None
        return cls(centre, errors, centre - margin, centre + margin, level, sample.labels, history=history)

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Return the four tensors of a single panel as labelled tables."""
        if self.mean.ndim != 2:
            raise OptionError("to_frames labels one panel's forecast; choose it first, as in fits[0].forecast(4)")
        rows = self.labels.periods[0]
        periods = following(rows, len(self.mean) - self.backcasts)
        periods = rows[-self.backcasts :].append(periods) if self.backcasts else periods
        names = ("mean", "standard_errors", "lower", "upper")
        return {name: frame(getattr(self, name), periods, self.labels.series[0]) for name in names}

    def plot(self, series: Sequence[Hashable] | None = None) -> "Figure":
        """Draw a single panel's forecasts in their intervals, after the latest data; by default, of six series."""
        from torchfactor.plots.factors import plot_forecast

        frames, names = self.to_frames(), self.labels.series[0]
        shown = list(names[:6] if series is None else [series] if isinstance(series, str) else series)
        if unknown := [name for name in shown if name not in names]:
            raise OptionError(f"there is no forecast of {unknown[0]!r}")
        history = None if self.history is None else frame(self.history, self.labels.periods[0], names)[shown]
        return plot_forecast(frames["mean"][shown], frames["lower"], frames["upper"], history)


def check_forecast(steps: int, level: float, backcasts: int = 0) -> None:
    """Refuse an impossible horizon or probability."""
    require_int("steps", steps, 0 if backcasts else 1, MAX_HORIZON)
    require_real("level", level, 0, 1, strict=True)


def following(periods: pd.Index, steps: int) -> pd.Index:
    """Label the periods after these; by their position where the labels show no regular step."""
    if frequency_of(periods) == "B" and not _step(periods.asi8):  # Even steps over weekdays are weeks.
        return pd.bdate_range(periods[-1].start_time, periods=steps + 1, name=periods.name)[1:].to_period("D")
    if isinstance(periods, pd.PeriodIndex):
        step = _step(periods.asi8) or periods.freq.n
        ordinals = periods[-1].ordinal + step * np.arange(1, steps + 1)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=periods.freq, name=periods.name)
    if isinstance(periods, pd.DatetimeIndex) and (offset := periods.freq or periods.inferred_freq):
        return pd.date_range(periods[-1], periods=steps + 1, freq=offset, name=periods.name, unit=periods.unit)[1:]
    if periods.dtype.kind == "i" and (step := _step(periods.to_numpy()) if len(periods) > 1 else 1):
        return pd.RangeIndex(periods[-1] + step, periods[-1] + step * (steps + 1), step, name=periods.name)
    return pd.RangeIndex(len(periods), len(periods) + steps)


def _step(values: np.ndarray) -> int:
    """Return the difference between neighbours, or 0 unless there is just one."""
    steps = np.unique(np.diff(values))
    return int(steps[0]) if len(steps) == 1 else 0
