"""The block model's fused path: the start, the iterations, the rotation and the estimates, by a team for each panel."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfactor.core.devices import allocate
from torchfactor.core.kernels.kernel import WORK_PER_LAUNCH, IterativeKernel, Kernel
from torchfactor.core.loop import Callback, Outcome
from torchfactor.core.trees import concatenate, put, take
from torchfactor.models.block.erm import Solution, State
from torchfactor.models.block.start import LEAST_NOISE
from torchfactor.models.block.stopping import FLAT, RULES, Rule
from torchfactor.models.block.tables import Plan
from torchfactor.models.common.components import sample_components, variance_floor
from torchfactor.models.common.panels import Moments, Panels, Sample

# The status of a panel that the tiled kernel gives back unfitted.
UNSTARTED = -1
# In tiles, a block has one lane or thread, and costs the square of its size.
_LARGEST_TILED = {"cpu": 64, "cuda": 16}
# The kernels keep matrices of a series' loadings in registers, and invert one of the core's size in every period.
_MOST_LOADINGS, _LARGEST_CORE = 16, 32
# Each launch reads its panels afresh, so a CPU takes few enough at a time to run so many iterations in one.
_STEPS_PER_LAUNCH = 400

_MOMENTS = ("mean", "scale", "counts", "squares")
_RESULTS = (*State._fields, "block_factors", "loglik", "cycle")
_TABLES = ("groups:word", "members:word", "slot_of:word", "columns:word")
_SETTINGS = ("n_groups", "width", "stopping", "rotate")

START = Kernel(
    "block_start",
    "models/block/kernels/start.h",
    reads=("data", *_MOMENTS, "factors"),
    writes=("loadings", "noise"),
    tables=_TABLES[:2],
    sizes=("periods", "series", "n_factors", "n_loadings", "largest"),
    settings=("n_groups",),
    numbers=("least_noise",),
    team=32,
    shared_bytes=4096,
)
BALANCED = IterativeKernel(
    "block_erm_balanced",
    "models/block/kernels/balanced.h",
    reads=("data",),
    writes=(*_MOMENTS, *_RESULTS, "copy"),
    tables=(*_TABLES, "series_of:word", "tiles:word"),
    sizes=("periods", "series", "slots", "blocks", "gram_size", "largest"),
    settings=(*_SETTINGS, "begin", "standardize"),
    numbers=("floor", "flat", "least_noise"),
    shared_bytes=14336,
    examples=[{"R": 1, "P": 1, "Q": 1, "UNSTARTED": UNSTARTED}],
)
GENERAL = IterativeKernel(
    "block_erm",
    "models/block/kernels/general.h",
    reads=("data", *_MOMENTS),
    writes=(*_RESULTS, "factor_errors", "block_errors"),
    tables=(*_TABLES, "sets:word", "first_set:word", "core_columns:word"),
    sizes=("periods", "series", "slots", "n_leaves", "n_core"),
    settings=_SETTINGS,
    numbers=("floor", "flat"),
    team=32,
    shared_bytes=14336,
    examples=[{"R": 1, "P": 1, "Q": 1}, {"R": 1, "P": 2, "Q": 2}],
)


class Screened(NamedTuple):
    """The data that the kernels read."""

    sample: Sample
    moments: Moments

    def arguments(self) -> dict[str, Any]:
        (sample, moments), (_, periods, series) = self, self.sample.data.shape
        tensors = (sample.mean, sample.scale, moments.counts, moments.squares)
        return {"data": sample.data, "periods": periods, "series": series, **dict(zip(_MOMENTS, tensors, strict=True))}


def suits(plan: Plan) -> bool:
    """Say whether the kernels can fit this model."""
    return plan.n_loadings <= _MOST_LOADINGS and plan.structure.n_core <= _LARGEST_CORE


def suits_tiles(plan: Plan, device: torch.device) -> bool:
    """Say whether balanced panels go to the kernel that reads them once an iteration."""
    return suits(plan) and len(plan.structure.groupings) == 1 and plan.largest <= _LARGEST_TILED[device.type]


def start(plan: Plan, data: Screened, factors: Tensor | None = None) -> State:
    """Do what `start.start` does."""
    like, n_factors = data.sample.data, plan.structure.n_factors
    batch, periods, series = like.shape
    factors = sample_components(data.sample, n_factors)[0] if factors is None else factors
    state = State(like.new_empty(batch, series, plan.n_loadings), like.new_empty(batch, series), factors)
    given: dict[str, Any] = data.arguments() | state._asdict() | plan.groups.on(like.device)
    given |= {"n_factors": n_factors, "n_loadings": plan.n_loadings, "largest": plan.largest}
    START(least_noise=LEAST_NOISE, work=periods * series * (50 + min(plan.largest, periods)), **given)
    return state


def solve(plan: Plan, data: Screened, first: State | None, rule: Rule, callback: Callback | None = None) -> Solution:
    """Iterate from these parameters or from the paper's start, and rotate the result."""
    tiled = data.moments.balanced and suits_tiles(plan, data.sample.data.device)
    if first is not None or not tiled or callback is not None:
        return _launch(plan, data, first or start(plan, data), rule, tiled, callback)
    found = _launch(plan, data, None, rule, True)
    left = (found.outcome.status == UNSTARTED).nonzero()[
        :, 0
    ]  # Their eigenvalues are too close for subspace iteration.
    if len(left):
        rest = take(data, left)
        put(found, left, _launch(plan, rest, start(plan, rest), rule, True))
    return found


def solve_unscreened(plan: Plan, data: Screened, source: Tensor, standardize: bool, rule: Rule) -> Solution:
    """Fit the user's own panels in tiles, and fill in `data` on the way. Those with gaps or faults stay `UNSTARTED`."""
    return _launch(plan, data, None, rule, True, data=source, copy=data.sample.data, standardize=standardize)


def infer(plan: Plan, sample: Sample, loadings: Tensor, noise: Tensor, *, errors: bool) -> tuple[Tensor, ...]:
    """Do what `erm.estimates` does, or `erm.standard_errors`."""
    like, values = sample.data, sample.standardized()
    data = Screened(sample, Moments((values == values).sum(1).to(like.dtype), values.square_().nansum(1), False))
    first = State(loadings, noise, like.new_zeros(*like.shape[:2], plan.structure.n_factors))
    if not errors:
        return _launch(plan, data, first, Rule(0), False, rotate=False)[1:]
    common, block = torch.empty_like(first.factors), like.new_empty(*like.shape[:2], plan.width)
    _launch(plan, data, first, Rule(0), False, rotate=False, factor_errors=common, block_errors=block)
    return common, block


def _launch(
    plan: Plan,
    panels: Screened,
    first: State | None,
    rule: Rule,
    tiled: bool,
    callback: Callback | None = None,
    **other: Any,
) -> Solution:
    like, structure = panels.sample.data, plan.structure
    batch, periods, series = like.shape
    if first is None:
        shapes = (series, plan.n_loadings), (series,), (periods, structure.n_factors)
        state = State(*(like.new_zeros(batch, *shape) for shape in shapes))
    else:
        state = State(*(tensor.clone(memory_format=torch.contiguous_format) for tensor in first))
    block_factors, loglik = allocate(like, batch, periods, plan.width), like.new_zeros(batch)
    given: dict[str, Any] = (
        panels.arguments() | state._asdict() | {"block_factors": block_factors, "loglik": loglik, "rotate": True}
    )
    if tiled:
        kernel, constants, tables = BALANCED, plan.constants | {"UNSTARTED": UNSTARTED}, plan.tiles
        given |= {"copy": None, "standardize": False, "begin": first is None, "least_noise": LEAST_NOISE}
        work = tables.sizes["slots"] * (2 * structure.n_factors * periods + plan.constants["Q"] * plan.largest)
    else:
        kernel, constants, tables = GENERAL, plan.constants, plan.sets
        given |= {"factor_errors": None, "block_errors": None}
        work = periods * (series * plan.n_loadings * (plan.n_loadings + 3) + 2 * plan.width * structure.n_core**2)
    # What library/squarem.h carries from one launch to the next.
    carried = 3 * (plan.n_loadings + 1) * tables.sizes["slots"] + 8
    given["cycle"] = like.new_empty(batch, carried) if rule.stopping == "both" else None
    shared: dict[str, Any] = {
        "max_iter": min(rule.max_iter, 2**30),
        "tol": rule.tol,
        "callback": callback,
        "work": work,
    }
    shared |= {"stopping": RULES.index(rule.stopping), "flat": FLAT, "floor": floor_share(like.dtype)} | tables.on(
        like.device
    )
    size = batch
    if like.device.type == "cpu" and callback is None:
        size = torch.get_num_threads() * max(8, WORK_PER_LAUNCH["cpu"] // (work * _STEPS_PER_LAUNCH))
    parts = (take(given | other, slice(member, member + size)) for member in range(0, batch, size))
    n_iter, status = concatenate([kernel.iterate(constants, **shared, **part) for part in parts])
    return Solution(Outcome(state, n_iter, status), state.factors, block_factors, loglik)


@functools.cache
def floor_share(dtype: torch.dtype) -> float:
    """Return the least idiosyncratic variance, as a share of its series' mean square."""
    return float(variance_floor(Panels.of(torch.ones(1, 1, 1, dtype=dtype))))
