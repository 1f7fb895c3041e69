"""Screen and standardise panels, and hold them in the form that estimators use."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.kernels.launch import Kernel
from torchfactor.core.status import Status
from torchfactor.models.common.inputs import Labels

MOMENTS = Kernel(
    [Path(__file__).parents[2] / "core" / "kernels" / "moments.h"],
    reals=("data", "values", "counts", "mean", "squares", "inverse"),
    sizes=("periods", "series", "standardize"),
    examples=[{}],
)


def over_time() -> Any:
    """Mark a result's field whose tensors have time next after the batch, so that `fits[i]` trims padding."""
    return field(metadata={"over_time": True})


@dataclass(frozen=True, eq=False)
class Panels:
    """A batch as the model sees it. Periods past a panel's length are missing, and must not count.

    Attributes:
        values: (batch, time, series), zero where missing.
        observed: (batch, time, series), one or zero. With `balanced` it is a view that takes no memory.
        counts: (batch, series) observations.
        squares: (batch, series) sums of squared values.
        lengths: (batch,) int64 periods.
        balanced: no cell of the batch is missing.
        fused: kernels may be used.
    """

    values: Tensor
    observed: Tensor
    counts: Tensor
    squares: Tensor
    lengths: Tensor
    balanced: bool = False
    fused: bool = False

    @classmethod
    def of(cls, data: Tensor, lengths: Tensor | None = None, fused: bool = False) -> "Panels":
        """Wrap data (batch, time, series) with NaN where missing, as they are."""
        present = ~data.isnan()
        values, observed = data.where(present, 0), present.to(data.dtype)
        if lengths is None:
            lengths = torch.full((len(data),), data.shape[1], device=data.device)
        return cls(values, observed, observed.sum(1), values.square().sum(1), lengths, fused=fused)

    def in_sample(self) -> Tensor:
        """Return (batch, time, 1): one within each panel's length, and zero after it."""
        periods = torch.arange(self.values.shape[1], device=self.values.device)
        return (periods < self.lengths[:, None]).to(self.values.dtype)[..., None]


@dataclass(frozen=True, eq=False)
class Sample:
    """The data that a fit was made from. The model saw `(data - mean) / scale`.

    Attributes:
        data: (batch, time, series) in the user's units, NaN where missing.
        mean: (batch, series).
        scale: (batch, series).
        lengths: (batch,) periods.
        culprit: (batch,) position of the series that made a panel unfit, or -1.
        labels: names of periods and series.
    """

    data: Tensor = field(metadata={"over_time": True})  # Type checkers would take `over_time()` for a default.
    mean: Tensor
    scale: Tensor
    lengths: Tensor
    culprit: Tensor
    labels: Labels

    def restore(self, values: Tensor) -> Tensor:
        """Put values (..., time, series) on the model's scale back into the data's units."""
        return torch.addcmul(self.mean[..., None, :], values, self.scale[..., None, :])

    def standardized(self) -> Tensor:
        """Return the data as the model saw them, NaN where missing."""
        return (self.data - self.mean[..., None, :]) / self.scale[..., None, :]


def prepare(
    data: Tensor, lengths: Tensor, labels: Labels, *, standardize: bool, min_periods: int, fused: bool
) -> tuple[Panels, Sample, Tensor]:
    """Standardise each series over its observed cells, and give each panel a `Status` (batch,)."""
    moments = _moments_by_kernel if fused and data.device.type == "cpu" else _moments
    values, counts, mean, squares = moments(data, standardize)
    balanced = bool((counts == data.shape[1]).all())
    observed = data.new_ones(1, *data.shape[1:]).expand_as(data) if balanced else (data == data).to(data.dtype)
    deviation = (squares / (counts - 1).clamp_min(1)).sqrt()
    status, culprit = _screen(counts, mean, deviation, lengths < min_periods)
    if standardize:
        scale, squares = deviation, counts - 1
    else:
        squares = squares + counts * mean.square()
        mean, scale = torch.zeros_like(mean), torch.ones_like(mean)
    panels = Panels(values, observed, counts, squares, lengths, balanced, fused)
    return panels, Sample(data, mean, scale, lengths, culprit, labels), status


def _moments(data: Tensor, standardize: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the values that the model sees, and each series' count, mean and sum of squares about it."""
    observed = (data == data).to(data.dtype)
    counts = observed.sum(1)
    values = data.nan_to_num(0.0, torch.inf, -torch.inf).contiguous()
    mean = values.sum(1) / counts.clamp_min(1)
    centred = torch.addcmul(values, observed, mean[:, None], value=-1)
    squares = torch.linalg.vecdot(centred, centred, dim=1)
    if standardize:
        values = centred.div_((squares / (counts - 1).clamp_min(1)).sqrt()[:, None])
    return values, counts, mean, squares


def _moments_by_kernel(data: Tensor, standardize: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch, periods, series = data.shape
    values = data.new_empty(data.shape)
    sums: dict[str, Any] = {name: data.new_empty(batch, series) for name in ("counts", "mean", "squares", "inverse")}
    sizes = {"periods": periods, "series": series, "standardize": standardize}
    MOMENTS({}, data=data, values=values, work=4 * periods * series, **sums, **sizes)
    return values, sums["counts"], sums["mean"], sums["squares"]


def _screen(counts: Tensor, mean: Tensor, deviation: Tensor, short: Tensor) -> tuple[Tensor, Tensor]:
    status = torch.zeros_like(short, dtype=torch.int64)
    culprit = status - 1
    # Rounding in the mean leaves a constant series this much spread.
    noise = 16 * torch.finfo(mean.dtype).eps * mean.abs()
    faults = {
        Status.CONSTANT_SERIES: deviation <= noise,
        Status.EMPTY_SERIES: counts == 0,
        Status.INFINITE_VALUE: ~deviation.isfinite(),
    }
    for code, series in faults.items():  # Later faults take precedence.
        found, first = series.max(-1)
        status, culprit = status.masked_fill(found, code), first.where(found, culprit)
    return status.masked_fill(short, Status.TOO_SHORT), culprit.masked_fill(short, -1)
