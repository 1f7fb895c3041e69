"""Iterations (after Camacho and Lopez-Buenache 2021) for a batch of candidates, on whichever path is in use.

`tensor` has the method and its notation. The PIC is the panel information criterion of `state`.
"""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.kernels.launch import Kernel
from torchfactor.core.loop import iterate, relative_change
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import in_slices
from torchfactor.models.grouped.state import Assessment, Candidates, Pool, State, criterion
from torchfactor.models.grouped.tensor import advance

STEP = Kernel(
    [Path(__file__).parent / "kernels" / name for name in ("packs.h", "step.h")],
    reals=("factors", "scale", "tol", "values", "observed", "squares", "result", "loadings", "residuals", "pic"),
    integers=("panel", "low", "high", "smallest", "lengths", "order", "patterns", "groups", "ranks"),
    sizes=("periods", "series", "n_groups", "width", "move", "improve", "warming", "rounds"),
    examples=[{}],
    within=True,
)
MOST_ROUNDS = 50
_PACK = 8


def step(pool: Pool, candidates: Candidates, state: State, move: bool = True) -> tuple[State, Tensor]:
    """Update ranks, groups, loadings, missing cells and factors; return the state and the old factors' PIC.

    At given ranks each update lowers the residual squares. Without `move`, series stay in their groups.
    """
    if pool.panels.fused:
        found, pic = _by_kernel(pool, candidates, state, move=move, improve=True)
        return found.state, pic
    found, improved, pic = _in_parts(pool, candidates, state, move)
    return found.state._replace(factors=improved), pic


def warm(pool: Pool, candidates: Candidates, state: State, steps: int) -> State:
    """Move the groups' factors towards their principal components, and nothing else."""
    common = state.factors[:, 0]
    for _ in range(steps):
        state, _ = step(pool, candidates, state, move=False)
        state.factors[:, 0] = common
    return state


def assess(pool: Pool, candidates: Candidates, state: State, move: bool = True) -> tuple[Assessment, Tensor]:
    """Find the best ranks, groups and loadings for the state's factors, and their PIC."""
    if pool.panels.fused:
        return _by_kernel(pool, candidates, state, move=move)
    found, _, pic = _in_parts(pool, candidates, state, move)
    return found, pic


def converge(pool: Pool, candidates: Candidates, state: State, warming: int, tol: float) -> tuple[Assessment, Tensor]:
    """`warm` the state, step until the PIC changes by less than the share `tol`, and `assess` the result.

    The kernel takes each candidate through all its steps at once, while its panel is in the cache.
    """
    if pool.panels.fused:
        return _by_kernel(pool, candidates, state, warming=warming, rounds=MOST_ROUNDS, tol=tol)

    def onward(candidates: Candidates, carried: tuple[Assessment, Tensor, Tensor]) -> tuple[Any, Tensor]:
        carried = _in_parts(pool, candidates, carried[0].state._replace(factors=carried[1]), move=True)
        return carried, carried[2]

    first = _in_parts(pool, candidates, warm(pool, candidates, state, warming), move=True)
    outcome = iterate(
        onward, candidates, first, max_iter=MOST_ROUNDS - 1, tol=tol, distance=lambda a, b: relative_change(a[2], b[2])
    )
    return outcome.state[0], outcome.state[2]


def _in_parts(pool: Pool, candidates: Candidates, state: State, move: bool) -> tuple[Assessment, Tensor, Tensor]:
    """Run the tensor path; return the assessment, the improved factors and the PIC."""
    (_, blocks, periods, width), series = state.factors.shape, state.groups.shape[1]
    # There is a matrix of moments for each series and group.
    size = slice_size((periods + series) * blocks * 4 * width**2 + periods * series, state.factors.device)
    found, improved = in_slices(lambda part: advance(pool, *part, move), (candidates, state), size)
    squares = found.residuals.gather(2, found.state.groups[..., None]).sum((1, 2))
    return found, improved, criterion(pool, candidates, found.state, squares)


def _by_kernel(
    pool: Pool,
    candidates: Candidates,
    state: State,
    *,
    move: bool = True,
    improve: bool = False,
    warming: int = 0,
    rounds: int = 1,
    tol: float = 0,
) -> tuple[Assessment, Tensor]:
    """Run the kernel. With `improve`, the assessment has the improved factors. Only `assess` gets loadings."""
    batch, blocks, periods, width = state.factors.shape
    panels, series, wide = pool.panels, state.groups.shape[1], -(-width // _PACK) * _PACK
    new = state.factors.new_empty
    groups = state.groups.clone(memory_format=torch.contiguous_format)
    result = State(new(state.factors.shape), groups, groups.new_empty(batch, blocks))
    loaded = rounds == 1 and not improve
    found = Assessment(result, new(batch, series * loaded, 2, width), new(batch, series, blocks - 1))
    pic = new(batch)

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
        loadings=found.loadings if loaded else None,
        residuals=found.residuals,
        pic=pic,
        tol=torch.full_like(pic, tol),
        periods=periods,
        series=series,
        n_groups=blocks - 1,
        width=width,
        move=move,
        improve=improve,
        warming=warming,
        rounds=rounds,
        # The kernel's working memory, in units of one pack.
        scratch=((2 * periods + series + 4 * wide + 4) * (blocks * wide + 4) + 4 * series * wide) // _PACK + 8,
        work=periods * series * blocks * wide,
    )
    return found, pic
