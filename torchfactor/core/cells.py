"""Passes over all cells of a batch. Masked operators are slow on a CPU, so there a kernel can take each in one."""

from pathlib import Path

from torch import Tensor

from torchfactor.core.kernels.launch import Kernel

CELLS = Kernel(
    [Path(__file__).parent / "kernels" / "cells.h"],
    reals=("estimate", "truth", "gaps", "result"),
    sizes=("job", "cells"),
    examples=[{}],
    within=True,
)
_FILL, _ERROR, _ERROR_IN_GAPS = range(3)


def fill_gaps(data: Tensor, estimate: Tensor, fused: bool = False) -> Tensor:
    """Return the data (..., time, series), with the estimate where they are NaN."""
    if not (fused and _suit_kernel(estimate, data)):
        return data.where(~data.isnan(), estimate)
    return _launch(_FILL, estimate, None, data, data.new_empty(data.shape))


def mean_squared_error(truth: Tensor, estimate: Tensor, gaps: Tensor | None = None, fused: bool = False) -> Tensor:
    """Average squared errors (batch,), over all cells or those where `gaps` is NaN; NaN if there are none."""
    if fused and _suit_kernel(estimate, truth, truth if gaps is None else gaps):
        return _launch(_ERROR if gaps is None else _ERROR_IN_GAPS, estimate, truth, gaps, truth.new_empty(len(truth)))
    squares = (estimate - truth).square_().flatten(1)
    if gaps is None:
        return squares.mean(1)
    missing = gaps.isnan().flatten(1)
    return squares.masked_fill_(~missing, 0).sum(1) / missing.sum(1)


def _suit_kernel(first: Tensor, *others: Tensor) -> bool:
    alike = all((other.shape, other.dtype) == (first.shape, first.dtype) for other in others)
    return first.is_cpu and first.ndim == 3 and alike


def _launch(job: int, estimate: Tensor, truth: Tensor | None, gaps: Tensor | None, result: Tensor) -> Tensor:
    cells = estimate.shape[1:].numel()
    CELLS({}, estimate=estimate, truth=truth, gaps=gaps, result=result, job=job, cells=cells, work=4 * cells)
    return result
