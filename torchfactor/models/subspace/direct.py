"""The fused path: one kernel takes complete, narrow panels from their raw data to their system matrices.

The method (Kapetanios 2002, in the notation of `system`) is so cheap that every further pass over the data
shows, standardisation included.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.kernels.launch import Kernel
from torchfactor.models.subspace.regression import Method
from torchfactor.models.subspace.system import Estimates, kept_impacts_shape
from torchfactor.models.subspace.weights import Weights
from torchfactor.models.subspace.whitening import least_pivot

_RESULTS = (
    "mean", "scale", "weights", "singular_values", "factors", "next_state", "transition", "loadings", "impacts",
)  # fmt: skip
DIRECT = Kernel(
    [
        Path(__file__).parent / "kernels" / "matrices.h",
        Path(__file__).parent / "kernels" / "eigen.h",
        Path(__file__).parent / "kernels" / "direct.h",
    ],
    reals=("data", "ridge", "pivot", *_RESULTS),
    sizes=("periods", "series", "past", "future", "count", "cva", "standardize", "want_impacts"),
    examples=[{}],
)
# With more stacked columns eight panels overflow the cache; with fewer panels the kernel's lanes lie idle.
_MOST_COLUMNS, _FEWEST_PANELS = 400, 3


class Direct(NamedTuple):
    estimates: Estimates
    mean: Tensor  # (batch, series)
    scale: Tensor  # (batch, series)
    sound: Tensor  # (batch,) false where the panel has gaps or faults, or may lack rank: its results are void


def suits(data: Tensor, method: Method) -> bool:
    """Say whether the kernel is worth a try on data (batch, time, series)."""
    batch, periods, series = data.shape
    blocks = method.past + method.future
    narrow = series * (blocks if method.cva else method.past) <= periods - blocks
    if batch < _FEWEST_PANELS or method.gls or not narrow or series * blocks > _MOST_COLUMNS:
        return False
    return bool(data[:: -(-batch // _FEWEST_PANELS)].sum((1, 2)).isfinite().any())


def estimate_directly(data: Tensor, ridge: Tensor, method: Method, count: int, standardize: bool) -> Direct:
    """Run the kernel."""
    batch, periods, series = data.shape
    size, columns = method.past * series, (method.past + method.future) * series
    shapes = (series,), (series,), (size, count), (count,), (periods, count), (count,), (count, count)
    every_shape = *shapes, (series, count), kept_impacts_shape(series, count)
    found = {name: data.new_empty(batch, *shape) for name, shape in zip(_RESULTS, every_shape, strict=True)}
    pivot = data.new_empty(batch)
    DIRECT(
        {},
        data=data,
        ridge=ridge,
        pivot=pivot,
        **found,
        periods=periods,
        series=series,
        past=method.past,
        future=method.future,
        count=count,
        cva=method.cva,
        standardize=standardize,
        want_impacts=found["impacts"].numel() > 0,
        scratch=(series + 2 * count) * (periods + 1) + columns * (columns + 4 * count + 12) + 2 * size**2,
        work=columns * (series * periods + size**2),
    )
    no = torch.zeros_like(pivot, dtype=torch.bool)
    weights = Weights(found["weights"], found["singular_values"], no | method.cva, no)
    estimates = Estimates(weights, *(found[name] for name in Estimates._fields[1:]))
    return Direct(estimates, found["mean"], found["scale"], pivot > least_pivot(data.dtype))
