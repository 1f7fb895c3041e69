"""Screen and standardise panels, and hold them in the form that estimators use."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfactor.core.devices import allocate
from torchfactor.core.kernels.kernel import Kernel
from torchfactor.core.status import Status
from torchfactor.models.common.inputs import Labels

SCREEN = Kernel(
    "screen_panel",
    "models/common/kernels/screen.h",
    reads=("data", "lengths:word"),
    writes=("counts", "mean", "scale", "squares", "status:word", "culprit:word", "gapped:bool"),
    settings=("periods", "series", "standardize", "min_periods"),
)
STANDARDIZE = Kernel(
    "standardize_panel",
    "models/common/kernels/standardize.h",
    reads=("data", "mean", "scale"),
    writes=("values", "observed"),
    settings=("periods", "series"),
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
        mean, scale = self.mean[..., None, :], self.scale[..., None, :]
        result = allocate(mean, *np.broadcast_shapes(mean.shape, values.shape)) if values.dtype == mean.dtype else None
        return torch.addcmul(mean, values, scale, out=result)

    def standardized(self) -> Tensor:
        """Return the data as the model saw them, NaN where missing."""
        return (self.data - self.mean[..., None, :]) / self.scale[..., None, :]


class Moments(NamedTuple):
    """What screening finds out about each series, on the model's scale."""

    counts: Tensor  # (batch, series) observations
    squares: Tensor  # (batch, series) sums of squared values
    balanced: bool  # no cell of the batch is missing


def screen(
    data: Tensor, lengths: Tensor, labels: Labels, *, standardize: bool, min_periods: int, fused: bool
) -> tuple[Sample, Moments, Tensor, bool]:
    """Measure each series over its observed cells; also return each panel's `Status`, and whether all are OK."""
    batch, periods, series = data.shape
    if fused:
        counts, mean, scale, squares = (data.new_empty(batch, series) for _ in range(4))
        status, culprit = torch.empty_like(lengths), torch.empty_like(lengths)
        gapped = torch.empty_like(lengths, dtype=torch.bool)
        given: dict[str, Any] = {"counts": counts, "mean": mean, "scale": scale, "squares": squares, "gapped": gapped}
        given |= {"periods": periods, "series": series, "standardize": standardize, "min_periods": min_periods}
        SCREEN(data=data, lengths=lengths, status=status, culprit=culprit, work=8 * periods * series, **given)
    else:
        observed = (data == data).to(data.dtype)
        counts, values = observed.sum(1), data.nan_to_num(0.0, torch.inf, -torch.inf)
        mean = values.sum(1) / counts.clamp_min(1)
        squares = torch.addcmul(values, observed, mean[:, None], value=-1).square_().sum(1)
        scale, gapped = (squares / (counts - 1).clamp_min(1)).sqrt(), counts != periods
        status, culprit = _faults(counts, mean, scale, lengths < min_periods)
        squares = counts - 1 if standardize else squares + counts * mean.square()
        mean, scale = (mean, scale) if standardize else (torch.zeros_like(mean), torch.ones_like(mean))
    any_gap, any_fault = torch.stack([gapped.any(), status.any()]).tolist()
    return (
        Sample(data, mean, scale, lengths, culprit, labels),
        Moments(counts, squares, not any_gap),
        status,
        not any_fault,
    )


def standardized_panels(sample: Sample, moments: Moments, fused: bool) -> Panels:
    """Put screened data into the form that the tensor path works on."""
    data, (_, periods, series) = sample.data, sample.data.shape
    if fused:
        values, observed = data.new_empty(data.shape), None if moments.balanced else data.new_empty(data.shape)
        given: dict[str, Any] = {"data": data, "mean": sample.mean, "scale": sample.scale, "work": 8 * periods * series}
        STANDARDIZE(values=values, observed=observed, periods=periods, series=series, **given)
    else:
        values = sample.standardized().nan_to_num_(0.0, torch.inf, -torch.inf).contiguous()
        observed = None if moments.balanced else (data == data).to(data.dtype)
    observed = data.new_ones(1, periods, series).expand_as(data) if observed is None else observed
    return Panels(values, observed, moments.counts, moments.squares, sample.lengths, moments.balanced, fused)


def _faults(counts: Tensor, mean: Tensor, deviation: Tensor, short: Tensor) -> tuple[Tensor, Tensor]:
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
