"""Iterations (after Camacho and Lopez-Buenache 2021) for a batch of candidates, on whichever path is in use.

`tensor` has the method and its notation. The PIC is the panel information criterion of `state`.
"""

from functools import partial
from typing import Any

from torch import Tensor

from torchfactor.core.kernels.kernel import IterativeKernel, Kernel
from torchfactor.core.loop import Callback, Outcome, iterate, relative_change
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import in_slices
from torchfactor.models.grouped.state import Assessment, Candidates, Pool, State, criterion
from torchfactor.models.grouped.tensor import advance

_CANDIDATE = ("panel:word", "low:word", "high:word", "smallest:word", "scale")
_TABLES: tuple[str, ...] = ("lengths:word", "order:word", "gapped:word", "squares")
_TABLES += ("by_period", "by_series", "gaps_by_period", "gaps_by_series")
_SIZES = ("periods", "series", "n_groups", "width", "wide_row", "long_row", "most_gapped")
FIT = IterativeKernel(
    "fit_grouped",
    "models/grouped/kernels/fit.h",
    reads=("start_factors", "start_groups:word", *_CANDIDATE),
    writes=("factors", "groups:word", "ranks:word", "loadings", "residuals", "pic"),
    tables=_TABLES,
    sizes=_SIZES,
    settings=("move", "warming", "improve_last"),
    shared_bytes=8192,
)
RESTART = Kernel(
    "restart_grouped",
    "models/grouped/kernels/restart.h",
    reads=("rival", "fresh:word", *_CANDIDATE),
    writes=("factors", "groups:word", "ranks:word", "residuals", "pic"),
    tables=(*_TABLES, "panels:word", "earlier", "noise", "deal"),
    sizes=_SIZES,
    settings=("n_candidates", "least_size", "max_iter"),
    numbers=("near", "tol", "tie"),
    shared_bytes=8192,
    trial={"max_iter": 2},
)
MOST_ROUNDS = 50


def step(pool: Pool, candidates: Candidates, state: State, move: bool = True) -> tuple[State, Tensor]:
    """Update ranks, groups, loadings, missing cells and factors; return the state and the old factors' PIC.

    At given ranks each update lowers the residual squares. Without `move`, series stay in their groups.
    """
    if pool.panels.fused:
        outcome, pic = _by_kernel(pool, candidates, state, move=move, improve_last=True)
        return outcome.state.state, pic
    found, improved, pic = _in_parts(pool, candidates, state, move)
    return found.state._replace(factors=improved), pic


def polish(
    pool: Pool, candidates: Candidates, state: State, max_iter: int, tol: float, callback: Callback | None
) -> Outcome[State]:
    """Take steps under the user's stopping rule."""
    limits: dict[str, Any] = {"max_iter": max_iter, "tol": tol, "callback": callback}
    if not pool.panels.fused:
        return iterate(partial(step, pool), candidates, state, **limits)
    outcome, _ = _by_kernel(pool, candidates, state, improve_last=True, **limits)
    return Outcome(outcome.state.state, outcome.n_iter, outcome.status)


def warm(pool: Pool, candidates: Candidates, state: State, steps: int) -> State:
    """Move the groups' factors towards their principal components, and nothing else."""
    if pool.panels.fused:
        return _by_kernel(pool, candidates, state, warming=steps, max_iter=0, improve_last=True)[0].state.state
    common = state.factors[:, 0]
    for _ in range(steps):
        state, _ = step(pool, candidates, state, move=False)
        state.factors[:, 0] = common
    return state


def assess(pool: Pool, candidates: Candidates, state: State, move: bool = True) -> tuple[Assessment, Tensor]:
    """Find the best ranks, groups and loadings for the state's factors, and their PIC."""
    if pool.panels.fused:
        outcome, pic = _by_kernel(pool, candidates, state, move=move)
        return outcome.state, pic
    found, _, pic = _in_parts(pool, candidates, state, move)
    return found, pic


def converge(pool: Pool, candidates: Candidates, state: State, warming: int, tol: float) -> tuple[Assessment, Tensor]:
    """`warm` the state, step until the PIC changes by less than the share `tol`, and `assess` the result."""
    if pool.panels.fused:
        ended, pic = _by_kernel(pool, candidates, state, warming=warming, max_iter=MOST_ROUNDS, tol=tol)
        return ended.state, pic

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


def kernel_arguments(pool: Pool, candidates: Candidates, state: State) -> dict[str, Any]:
    """Return what kernels/candidate.h reads, and the `work` of one step."""
    layout = pool.layout
    assert layout is not None
    (_, blocks, periods, width), series = state.factors.shape, state.groups.shape[1]
    most_gapped = layout.gaps_by_period.shape[-1]
    return {
        **candidates._asdict(),
        **layout._asdict(),
        "lengths": pool.panels.lengths,
        "periods": periods,
        "series": series,
        "n_groups": blocks - 1,
        "width": width,
        "wide_row": layout.by_period.shape[-1],
        "long_row": layout.by_series.shape[-1],
        "most_gapped": most_gapped,
        "work": periods * blocks * width * (series + width * most_gapped),
    }


def _by_kernel(
    pool: Pool,
    candidates: Candidates,
    state: State,
    *,
    move: bool = True,
    improve_last: bool = False,
    warming: int = 0,
    max_iter: int = 1,
    tol: float = 0,
    callback: Callback | None = None,
) -> tuple[Outcome[Assessment], Tensor]:
    """Run the kernel. With `improve_last` it gives only the state, and only `assess` gets loadings."""
    (batch, blocks, _, width), series = state.factors.shape, state.groups.shape[1]
    new, assessed = state.factors.new_empty, not improve_last
    result = State(
        new(state.factors.shape), state.groups.new_empty(batch, series), state.groups.new_empty(batch, blocks)
    )
    loaded = assessed and max_iter == 1
    found = Assessment(result, new(batch, series * loaded, 2, width), new(batch, series * assessed, blocks - 1))
    pic = new(batch)
    n_iter, status = FIT.iterate(
        start_factors=state.factors,
        start_groups=state.groups,
        **kernel_arguments(pool, candidates, state),
        **result._asdict(),
        loadings=found.loadings if loaded else None,
        residuals=found.residuals if assessed else None,
        pic=pic,
        move=move,
        warming=warming,
        improve_last=improve_last,
        max_iter=max_iter,
        tol=tol,
        callback=callback,
    )
    return Outcome(found, n_iter, status), pic
