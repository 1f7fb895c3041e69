"""Forecasts with intervals, as every model with dynamics returns them."""

from dataclasses import dataclass
from statistics import NormalDist

import pandas as pd
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import MAX_HORIZON
from torchfactor.core.options import require_int, require_real
from torchfactor.models.inputs import Labels
from torchfactor.models.panels import Sample
from torchfactor.models.summary import frame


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
    """

    mean: Tensor
    standard_errors: Tensor
    lower: Tensor
    upper: Tensor
    level: float
    labels: Labels
    backcasts: int = 0

    @classmethod
    def gaussian(cls, sample: Sample, mean: Tensor, variance: Tensor, level: float) -> "Forecast":
        """Build normal intervals from moments (..., steps, series) on the model's scale."""
        centre, errors = sample.restore(mean), variance.clamp_min(0).sqrt() * sample.scale[..., None, :]
        reach = NormalDist().inv_cdf(0.5 + level / 2) * errors
        return cls(centre, errors, centre - reach, centre + reach, level, sample.labels)

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Return the four tensors of a single panel as labelled tables."""
        if self.mean.ndim != 2:
            raise OptionError("to_frames labels one panel's forecast; choose it first, as in fits[0].forecast(4)")
        rows = self.labels.periods[0]
        periods = following(rows, len(self.mean) - self.backcasts)
        periods = rows[-self.backcasts :].append(periods) if self.backcasts else periods
        names = ("mean", "standard_errors", "lower", "upper")
        return {name: frame(getattr(self, name), periods, self.labels.series[0]) for name in names}


def check_forecast(steps: int, level: float, backcasts: int = 0) -> None:
    """Refuse an impossible horizon or probability."""
    require_int("steps", steps, 0 if backcasts else 1, MAX_HORIZON)
    require_real("level", level, 0, 1, strict=True)


def following(periods: pd.Index, steps: int) -> pd.Index:
    """Label the periods after these; by their position where the labels show no regular step."""
    if isinstance(periods, pd.PeriodIndex):
        return pd.period_range(periods[-1] + 1, periods=steps, name=periods.name)
    if isinstance(periods, pd.DatetimeIndex) and (step := periods.freq or periods.inferred_freq):
        return pd.date_range(periods[-1], periods=steps + 1, freq=step, name=periods.name)[1:]
    if periods.dtype.kind == "i" and (periods[1:] - periods[:-1] == 1).all():
        return pd.RangeIndex(periods[-1] + 1, periods[-1] + 1 + steps, name=periods.name)
    return pd.RangeIndex(len(periods), len(periods) + steps)
