"""The fused path: a team takes a panel from its raw data to its system matrices (Kapetanios 2002)."""

from typing import Any

import torch
from torch import Tensor

from torchfactor.core.kernels.kernel import IterativeKernel, Kernel
from torchfactor.models.subspace.regression import Method

_SIZES = ("periods", "series", "past", "future", "count", "cva", "gls")
_FLAGS = ("canonical", "equals_pca", "stable")
_SYSTEM = ("factors", "next_state", "transition", "loadings", "impacts")
ESTIMATE = Kernel(
    "subspace_estimate",
    "models/subspace/kernels/estimate.h",
    reads=("data", "mean", "scale", "lengths:word", "ridge"),
    writes=("weights", "singular_values", *_SYSTEM, *(f"{name}:bool" for name in _FLAGS)),
    sizes=(*_SIZES, "kept"),
    team=128,
    shared_bytes=16_384,
    examples=({"TIME_SIDE": 0}, {"TIME_SIDE": 1}),
)
EM = IterativeKernel(
    "subspace_em",
    "models/subspace/kernels/missing.h",
    reads=("data", "counts", "squares", "lengths:word", "ridge", "canonical:bool"),
    writes=("completed", "variates", "loadings", "noise"),
    sizes=_SIZES,
    settings=("refinements",),
    numbers=("floor",),
    team=128,
    shared_bytes=8192,
    examples=({"TIME_SIDE": 0, "R": 2}, {"TIME_SIDE": 1, "R": 2}),
)
# A larger regression overflows a CPU's cache, and is worth matrix products on the whole of a GPU.
_LARGEST_SIDE, _MOST_WORK = 400, 2**30
# B and D are estimated with the rest up to this many series, and beyond it only on request.
_MOST_KEPT = 64


def kept_impacts_shape(series: int, count: int) -> tuple[int, int]:
    """Return the shape in which a fit keeps `impacts`; it has no columns where they wait for a request."""
    return count + series, series if series <= _MOST_KEPT else 0


def _sides(data: Tensor, method: Method) -> tuple[int, int]:
    """Return the regression's rows, and the most stacked columns that it whitens at once."""
    _, periods, series = data.shape
    return periods - method.past - method.future + 1, series * max(method.past, method.future * method.cva)


def work(data: Tensor, method: Method) -> int:
    """Count the multiply-adds of one panel's regression, roughly."""
    (_, periods, series), (rows, columns) = data.shape, _sides(data, method)
    if columns > rows:
        return periods**2 * series + 4 * rows**3
    return series * (method.past + method.future) * (periods * series + columns**2) + 2 * columns**3


def suits(data: Tensor, method: Method) -> bool:
    """Say whether the kernels serve panels (batch, time, series) of this shape."""
    rows, columns = _sides(data, method)
    small = min(rows, columns) <= _LARGEST_SIDE and work(data, method) <= _MOST_WORK
    return small and not (method.gls and columns > rows)


def layout(data: Tensor, method: Method, count: int) -> tuple[dict[str, int], dict[str, Any]]:
    """Return the compile-time constant and the sizes that both kernels take."""
    (_, periods, series), (rows, columns) = data.shape, _sides(data, method)
    return {"TIME_SIDE": int(columns > rows)}, {
        "periods": periods,
        "series": series,
        "count": count,
        **method._asdict(),
    }


def estimate(data: Tensor, method: Method, count: int, *, system: bool, **given: Tensor) -> dict[str, Tensor]:
    """Run the stages of kernels/estimate.h, and return its tensors by name.

    Args:
        data: (batch, time, series), where NaN counts as zero.
        method: the regression's options.
        count: the number of factors.
        system: whether to go on from the weights to the factors and the system.
        given: `lengths`; `mean` and `scale` for raw data; and either `ridge` to find the weights, or `equals_pca` and
            the `weights` (batch, factors, past * series), which get the factors' signs in place.
    """
    batch, periods, series = data.shape
    impacts = kept_impacts_shape(series, count)
    shapes: dict[str, tuple[int, ...]] = {}
    if "ridge" in given:
        shapes |= {"weights": (count, method.past * series), "singular_values": (count,)}
        shapes |= {"canonical": (), "equals_pca": ()}
    if system:
        shapes |= {"factors": (periods, count), "next_state": (count,), "transition": (count, count)}
        shapes |= {"loadings": (series, count), "impacts": impacts, "stable": ()}
    found = given | {
        name: data.new_empty((batch, *shape), dtype=torch.bool if name in _FLAGS else None)
        for name, shape in shapes.items()
    }
    constants, sizes = layout(data, method, count)
    tensors: dict[str, Any] = {argument.name: None for argument in ESTIMATE.tensors} | found | {"data": data}
    ESTIMATE(constants, work=work(data, method), kept=impacts[1], **tensors, **sizes)
    return found
