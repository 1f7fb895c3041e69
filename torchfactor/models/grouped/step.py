"""One iteration for a batch of candidates, on whichever path is in use."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from torchfactor.core.kernels.launch import Kernel
from torchfactor.core.trees import concatenate, take
from torchfactor.models.grouped import tensor
from torchfactor.models.grouped.state import Assessment, Candidates, Pool, State, criterion

T = TypeVar("T")

STEP = Kernel(
    [Path(__file__).with_name("step.h")],
    reals=("factors", "scale", "values", "observed", "squares", "result", "loadings", "residuals", "total"),
    integers=("panel", "low", "high", "smallest", "lengths", "order", "patterns", "groups", "ranks"),
    sizes=("periods", "series", "n_groups", "width", "move", "improve"),
    examples=[{}],
)
_PACK = 8
# The tensor path holds a matrix of moments for each series and group; it takes about this many numbers at once.
_CPU_NUMBERS, _GPU_NUMBERS = 2**21, 2**27


def step(pool: Pool, candidates: Candidates, state: State, move: bool = True) -> tuple[State, Tensor]:
    """Update ranks, groups, loadings, missing cells and factors; return the state and the old factors' PIC.

    At given ranks each update lowers the residual squares. Without `move`, series stay in their groups.
    """
    if pool.panels.fused:
        found, squares = _by_kernel(pool, candidates, state, move, improve=True)
        state = found.state
    else:
        state, squares = _in_parts(tensor.advance, pool, candidates, state, move)
    return state, criterion(pool, candidates, state, squares)


def assess(pool: Pool, candidates: Candidates, state: State, move: bool = True) -> tuple[Assessment, Tensor]:
    """Find the best ranks, groups and loadings for the state's factors, and their PIC."""
    if pool.panels.fused:
        found, squares = _by_kernel(pool, candidates, state, move, improve=False)
    else:
        found = _in_parts(tensor.assess, pool, candidates, state, move)
        squares = found.residuals.gather(2, found.state.groups[..., None]).sum((1, 2))
    return found, criterion(pool, candidates, found.state, squares)


def _in_parts(
    function: Callable[[Pool, Candidates, State, bool], T],
    pool: Pool,
    candidates: Candidates,
    state: State,
    move: bool,
) -> T:
    batch, blocks, periods, width = state.factors.shape
    series = state.groups.shape[1]
    each = (periods + series) * blocks * 4 * width**2 + periods * series
    size = max(1, (_CPU_NUMBERS if state.factors.device.type == "cpu" else _GPU_NUMBERS) // each)
    parts = (take((candidates, state), slice(first, first + size)) for first in range(0, batch, size))
    return concatenate([function(pool, *part, move) for part in parts])


def _by_kernel(
    pool: Pool, candidates: Candidates, state: State, move: bool, improve: bool
) -> tuple[Assessment, Tensor]:
    """Run the kernel. With `improve`, the assessment has the improved factors and no loadings."""
    batch, blocks, periods, width = state.factors.shape
    panels, series, wide = pool.panels, state.groups.shape[1], -(-width // _PACK) * _PACK
    new = state.factors.new_empty
    groups = state.groups.clone(memory_format=torch.contiguous_format)
    result = State(new(state.factors.shape), groups, groups.new_empty(batch, blocks))
    found = Assessment(result, new(batch, 0 if improve else series, 2, width), new(batch, series, blocks - 1))
    total = new(batch)

    def whole(shared: Tensor) -> Tensor:
        return shared.reshape(1, -1).expand(batch, -1)

    STEP(
        {},
        factors=state.factors,
        **candidates._asdict(),
        values=whole(panels.values),
        observed=None if panels.balanced else whole(panels.observed),
        squares=whole(panels.squares),
        lengths=whole(panels.lengths),
        order=whole(pool.order),
        patterns=whole(pool.patterns),
        result=result.factors,
        groups=result.groups,
        ranks=result.ranks,
        loadings=found.loadings,
        residuals=found.residuals,
        total=total,
        periods=periods,
        series=series,
        n_groups=blocks - 1,
        width=width,
        move=move,
        improve=improve,
        scratch=(2 * periods + series + 4 * wide + 4) * (blocks * wide + 4) + 4 * series * wide + 32,
        work=periods * series * blocks * wide,
    )
    return found, total
