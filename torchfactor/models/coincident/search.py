"""The search for the highest likelihood, on either compute path."""

from itertools import accumulate
from typing import Any

from torch import Tensor

from torchfactor.core.autoregression import LARGEST_CORRELATION
from torchfactor.core.loop import Callback
from torchfactor.core.maximise import Maximum, SearchKernel, maximise
from torchfactor.models.coincident.structure import VARIANCE_FLOOR
from torchfactor.models.coincident.system import Indexes
from torchfactor.statespace.diffuse import fused

SEARCH = SearchKernel(
    "coincident_search",
    "models/coincident/kernels/search.h",
    tables=("data", "drivers", "table:word", "linear", "spans:word"),
    sizes=(*fused.SIZES, "n_loadings", "processes", "longest", "depth"),
    settings=fused.SETTINGS,
    numbers=("bound", "floor"),
    shared_bytes=20_480,
    examples=[fused.ANY_SIZE],
)
# A lone start, as in a refit, is faster without seven idle lanes. Only a large system repays that compilation.
_WORK_WORTH_COMPILING = 500_000


def search(
    problem: Indexes, starts: Tensor, inverse: Tensor, max_iter: int, tol: float, callback: Callback | None
) -> Maximum:
    """Climb from starts (batch, starts, parameters), as `maximise` does."""
    system, s = problem.system, problem.structure
    limits: dict[str, Any] = {"max_iter": max_iter, "tol": tol, "callback": callback}
    if not system.fused:
        return maximise(problem.blueprint.objective, system, starts, inverse, **limits)
    linear = problem.blueprint.linear_map(starts)
    return SEARCH.maximise(
        fused.ANY_SIZE,
        starts,
        inverse,
        work=3 * fused.work(system),
        fewest_side_by_side=2 if fused.work(system) > _WORK_WORTH_COMPILING else 1,
        linear=linear,
        spans=problem.lengths.new_tensor([*accumulate(s.orders, initial=s.sizes[0])]),
        n_loadings=s.sizes[0],
        processes=len(s.orders),
        longest=s.longest,
        depth=s.depth,
        bound=LARGEST_CORRELATION,
        floor=VARIANCE_FLOOR,
        **fused.arguments(system, linear.shape[1]),
        **limits,
    )
