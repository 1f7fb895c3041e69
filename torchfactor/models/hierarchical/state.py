"""The sampler's tables, with a row per variable (see `tree.py`) and a batch member per chain of each panel."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.counter_random import branch
from torchfactor.core.trees import repeat
from torchfactor.models.hierarchical.tree import Tree

# What a series lacks, in the last column of `Problem.spans`. Cells before its first and after its last
# observation are integrated out, so that a ragged edge does not slow the chain; gaps between are drawn.
EDGES, GAPS = 1, 2


class Params(NamedTuple):
    """Every variable's equation. Leading axes may be any."""

    loadings: Tensor  # (..., rows, (lags + 1) * factors), the oldest lag first, like a window of a path
    ar: Tensor  # (..., rows, order)
    variance: Tensor  # (..., rows), of the innovations


class Prior(NamedTuple):
    """The entries of `Problem.prior`. The model's options have the first six names after "prior_".

    The free loadings on a factor at one lag share a normal prior. Its variance is `loading_var / (1 + lag) **
    lag_decay` if `loading_dof` is zero, and otherwise has a scaled inverse chi-square prior with that scale.
    """

    loading_mean: Tensor
    loading_var: Tensor
    ar_mean: Tensor
    ar_var: Tensor
    dof: Tensor
    scale: Tensor
    loading_dof: Tensor
    lag_decay: Tensor

    def loading_scales(self, lags: int) -> Tensor:
        """Return the scale (lags + 1,) of the loadings' variance, the oldest lag first."""
        return self.loading_var / torch.arange(lags + 1, 0, -1, device=self.loading_var.device) ** self.lag_decay

    def loading_means(self, factors: int, width: int) -> Tensor:
        return pad(self.loading_mean.expand(factors), (width - factors, 0))


class State(NamedTuple):
    values: Tensor  # (batch, rows, columns): data, drawn cells and factors; `Tree.origin` is the first period
    params: Params
    density: Tensor  # (batch, rows): each variable's log density given its owner's factors
    loading_var: Tensor  # (batch, rows, lags + 1): the prior variance of the loadings on a factor, oldest lag first
    evidence: Tensor  # (batch, rows): the sum over sweeps of `density`, less half the log determinant of a node's paths


class Group(NamedTuple):
    """Nodes that are independent given the others, as rows padded with the empty one."""

    own: Tensor  # (nodes, factors)
    above: Tensor  # (nodes, factors)
    below: Tensor  # (nodes, children)


class Problem(NamedTuple):
    """What stays fixed during a run."""

    missing: Tensor  # (batch, rows, columns), one in a missing cell within the sample
    spans: Tensor  # (batch, rows, 3) int64: first column, last column, and 0, EDGES or GAPS
    free: Tensor  # (batch, rows, loadings and then autoregressive coefficients), one where estimated
    leaders: Tensor  # (batch, rows) int64: a factor's leader; the empty row for other variables
    keys: Tensor  # (batch, rows) int64
    prior: Tensor  # in the order of `Prior`
    groups: tuple[Group, Group]  # the nodes at odd depths, and those at even ones
    series: int
    gaps: bool
    most_missing: int  # the most cells that a series lacks


class Moves(NamedTuple):
    """What a sweep draws."""

    paths: bool = True
    params: bool = True
    edges: bool = False  # also the cells outside each series' span, which nothing else depends on
    noisy: bool = True  # otherwise paths and cells move to their conditional means


class Schedule(NamedTuple):
    chains: int
    burn_in: int
    draws: int
    thin: int
    search: range = range(0)  # the sweeps after which the chains pool their blocks; see `modes.py`

    @property
    def sweeps(self) -> int:
        return self.burn_in + self.draws * self.thin

    def kept(self, done: int) -> int:
        """Count the draws that are kept by the end of this many sweeps."""
        return max(0, done - self.burn_in) // self.thin


class Record(NamedTuple):
    """The kept draws. The batch has one member per chain of each panel."""

    paths: Tensor  # (batch, draws, factors, columns)
    params: Params  # (batch, draws, rows, ...), without the empty row
    latest: Tensor  # (batch, draws, series, order): the series' last periods, drawn where missing
    totals: Tensor  # (batch, series, columns): the sum over the draws of the data and their missing cells


def restrictions(tree: Tree, leaders: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return `Problem.free`, and the loadings with the free ones at zero, for the rows (..., factors) of leaders."""
    (factors, lags, order), device = tree.shape, leaders.device
    sizes = [tree.sizes[owner] if owner >= 0 else 0 for owner in tree.owners]
    table = torch.tensor([[*values, 0] for values in (sizes, tree.lags, tree.leading_lags, tree.orders)], device=device)
    size, own_lags, leading_lags, own_order = table[..., None]
    places = torch.tensor([factor for count in tree.sizes for factor in range(count)], device=device)
    lead = leaders.new_full((*leaders.shape[:-1], len(size)), -1).scatter(-1, leaders, places.expand_as(leaders))
    lead = lead[..., None]
    entry = torch.arange((lags + 1) * factors, device=device)
    lag, factor = lags - entry // factors, entry % factors
    free = (factor < size) & torch.where(
        lead < 0, lag <= own_lags, (lag <= leading_lags) & ((lag > 0) | (factor < lead))
    )
    free_ar = (torch.arange(order, device=device) < own_order).expand(*free.shape[:-1], order)
    return torch.cat([free, free_ar], -1).to(dtype), ((lag == 0) & (factor == lead)).to(dtype)


def state_of(problem: Problem, values: Tensor, params: Params) -> State:
    """Complete a state, with the loadings' prior variances at their scale."""
    lags = params.loadings.shape[-1] // problem.groups[0].own.shape[-1] - 1
    scales = Prior(*problem.prior).loading_scales(lags).repeat(*params.variance.shape, 1)
    return State(values, params, torch.zeros_like(params.variance), scales, torch.zeros_like(params.variance))


def lay_out(
    tree: Tree,
    panels: Tensor,
    lengths: Tensor,
    keys: Tensor,
    prior: Tensor,
    leaders: Tensor | None = None,
    fixed: Collection[int] = (),
) -> tuple[Problem, Tensor]:
    """Return the problem, and `State.values` with zero factors.

    Args:
        tree: the model's shape.
        panels: (panels, time, series), NaN where missing.
        lengths: (panels,) periods.
        keys: (panels * chains,) keys of random streams, each panel's chains together.
        prior: as in `Problem`.
        leaders: (panels, factors) the row of each factor's leader. Without them no equation can be drawn.
        fixed: blocks that take no step.
    """
    data, lengths = repeat((panels, lengths), len(keys) // len(panels))
    batch, periods, _ = data.shape
    rows, origin = len(tree.owners) + 1, tree.origin
    time = torch.arange(periods, device=data.device)
    seen = ~data.mT.isnan()
    first, last = time.where(seen, periods - 1).amin(-1), time.where(seen, -1).amax(-1)
    counts = seen.sum(-1)
    holes = torch.where(counts < last - first + 1, GAPS, (counts < lengths[:, None]) * EDGES)

    spans = torch.zeros(batch, rows, 3, dtype=torch.int64, device=data.device)
    spans[:, : tree.n_series] = torch.stack([first + origin, last + origin, holes], -1)
    for own, presample in zip(tree.factor_rows, tree.presample, strict=True):
        spans[:, own.start : own.stop, 0] = origin - presample
    spans[:, tree.n_series : -1, 1] = lengths[:, None] + origin - 1
    spans[:, -1, 0] = origin

    factors, lags, order = tree.shape
    if leaders is None:
        free = data.new_zeros(batch, rows, (lags + 1) * factors + order)
        leaders = spans.new_full((batch, sum(tree.sizes)), rows - 1)
    else:
        leaders = repeat(leaders, batch // len(panels))
        free = restrictions(tree, leaders, data.dtype)[0]

    margins = (origin, 0, 0, rows - tree.n_series)
    problem = Problem(
        missing=pad((~seen & (time < lengths[:, None, None])).to(data.dtype), margins).contiguous(),
        spans=spans,
        free=free,
        leaders=pad(leaders, (tree.n_series, 1), value=rows - 1),
        keys=branch(keys[:, None], torch.arange(rows, device=data.device)),
        prior=prior,
        groups=(_group(tree, 1, fixed, data.device), _group(tree, 0, fixed, data.device)),
        series=tree.n_series,
        gaps=bool((holes == GAPS).any()),
        most_missing=int((lengths[:, None] - counts).amax()),
    )
    return problem, pad(data.mT.where(seen, 0), margins).contiguous()


def _group(tree: Tree, parity: int, fixed: Collection[int], device: torch.device) -> Group:
    factors = [list(rows) for rows in tree.factor_rows]
    nodes = [
        (
            factors[node],
            factors[parent] if parent >= 0 else [],
            tree.children[node],
        )
        for node, parent in enumerate(tree.parents)
        if tree.depths[node] % 2 == parity and node not in fixed
    ]
    if parity:  # A node without factors above the root draws the common factors' own autoregressions.
        nodes.append(([], [], factors[0]))
    widths, empty = (tree.shape[0], tree.shape[0], max(len(node[2]) for node in nodes)), len(tree.owners)
    return Group(
        *(
            torch.tensor([rows + [empty] * (width - len(rows)) for rows in part], device=device)
            for part, width in zip(zip(*nodes, strict=True), widths, strict=True)
        )
    )
