"""Passes over all cells of a batch. Masked operators take several, where a kernel takes one."""

from torch import Tensor

from torchfactor.core.devices import allocate
from torchfactor.core.kernels.kernel import Kernel

CELLS = Kernel(
    "panel_cells",
    "core/kernels/cells.h",
    reads=("estimate", "truth", "gaps"),
    writes=("result",),
    settings=("cells",),
    team=256,
)


def fill_gaps(data: Tensor, estimate: Tensor, fused: bool = False) -> Tensor:
    """Return the data (..., time, series), with the estimate where they are NaN."""
    if not (fused and _suit_kernel(estimate, data)):
        return data.where(~data.isnan(), estimate)
    return _launch(estimate, None, data, allocate(data, *data.shape))


def mean_squared_error(truth: Tensor, estimate: Tensor, gaps: Tensor | None = None, fused: bool = False) -> Tensor:
    """Average squared errors (batch,), over all cells or those where `gaps` is NaN; NaN if there are none."""
    if fused and _suit_kernel(estimate, truth, truth if gaps is None else gaps):
        return _launch(estimate, truth, gaps, truth.new_empty(len(truth)))
    squares = (estimate - truth).square_().flatten(1)
    if gaps is None:
        return squares.mean(1)
    missing = gaps.isnan().flatten(1)
    return squares.masked_fill_(~missing, 0).sum(1) / missing.sum(1)


def _suit_kernel(first: Tensor, *others: Tensor) -> bool:
    alike = all((x.shape, x.dtype, x.device) == (first.shape, first.dtype, first.device) for x in others)
    return first.ndim == 3 and alike


def _launch(estimate: Tensor, truth: Tensor | None, gaps: Tensor | None, result: Tensor) -> Tensor:
    cells = estimate.shape[1:].numel()
    CELLS(estimate=estimate, truth=truth, gaps=gaps, result=result, cells=cells, work=4 * cells)
    return result
