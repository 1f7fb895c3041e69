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
    """The entries of `Problem.prior`. The model's options have these names after "prior_"."""

    loading_mean: Tensor
    loading_var: Tensor
    ar_mean: Tensor
    ar_var: Tensor
    dof: Tensor
    scale: Tensor


class State(NamedTuple):
    values: Tensor  # (batch, rows, columns): data, drawn cells and factors; `Tree.origin` is the first period
    params: Params
    density: Tensor  # (batch, rows): each variable's log density given its owner's factors


class Group(NamedTuple):
    """Nodes that are independent given the others, as rows padded with the empty one."""

    own: Tensor  # (nodes, factors)
    above: Tensor  # (nodes, factors)
    below: Tensor  # (nodes, children), the leaders first


class Problem(NamedTuple):
    """What stays fixed during a run."""

    missing: Tensor  # (batch, rows, columns), one in a missing cell within the sample
    spans: Tensor  # (batch, rows, 3) int64: first column, last column, and 0, EDGES or GAPS
    free: Tensor  # (batch, rows, loadings and then autoregressive coefficients), one where estimated
    keys: Tensor  # (batch, rows) int64
    prior: Tensor  # (6,), in the order of `Prior`
    groups: tuple[Group, Group]  # the nodes at odd depths, and those at even ones
    series: int
    chains: int  # neighbours in the batch that have the same data
    gaps: bool
    edges: bool


class Moves(NamedTuple):
    """What a sweep draws."""

    paths: bool = True
    params: bool = True
    edges: bool = False  # also the cells outside each series' span, which nothing else depends on
    noisy: bool = True  # otherwise paths and cells move to their conditional means


def restrictions(tree: Tree, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return `Problem.free` without its batch axis, and the loadings (rows, width) with the free ones at zero."""
    factors, lags, order = tree.shape
    sizes = [tree.sizes[owner] if owner >= 0 else 0 for owner in tree.owners]
    size, own_lags, own_order, lead = (
        torch.tensor([*values, empty], device=like.device)[:, None]
        for values, empty in ((sizes, 0), (tree.lags, 0), (tree.orders, 0), (tree.leads, -1))
    )
    entry = torch.arange((lags + 1) * factors, device=like.device)
    lag, factor = lags - entry // factors, entry % factors
    free = (factor < size) & (lag <= own_lags) & ~((lag == 0) & (lead >= 0) & (factor >= lead))
    free = torch.cat([free, torch.arange(order, device=like.device) < own_order], -1)
    return free.to(like.dtype), ((lag == 0) & (factor == lead)).to(like.dtype)


def lay_out(
    tree: Tree, panels: Tensor, lengths: Tensor, keys: Tensor, prior: Tensor, fixed: Collection[int] = ()
) -> tuple[Problem, Tensor]:
    """Return the problem, and `State.values` with zero factors.

    Args:
        tree: the model's shape.
        panels: (panels, time, series), NaN where missing.
        lengths: (panels,) periods.
        keys: (panels * chains,) keys of random streams, each panel's chains together.
        prior: as in `Problem`.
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

    margins = (origin, 0, 0, rows - tree.n_series)
    problem = Problem(
        missing=pad((~seen & (time < lengths[:, None, None])).to(data.dtype), margins).contiguous(),
        spans=spans,
        free=restrictions(tree, data)[0].repeat(batch, 1, 1),
        keys=branch(keys[:, None], torch.arange(rows, device=data.device)),
        prior=prior,
        groups=(_group(tree, 1, fixed, data.device), _group(tree, 0, fixed, data.device)),
        series=tree.n_series,
        chains=len(keys) // len(panels),
        gaps=bool((holes == GAPS).any()),
        edges=bool(holes.any()),
    )
    return problem, pad(data.mT.where(seen, 0), margins).contiguous()


def _group(tree: Tree, parity: int, fixed: Collection[int], device: torch.device) -> Group:
    factors = [list(rows) for rows in tree.factor_rows]
    nodes = [
        (
            factors[node],
            factors[parent] if parent >= 0 else [],
            sorted(tree.children[node], key=lambda row: tree.leads[row] < 0),
        )
        for node, parent in enumerate(tree.parents)
        if tree.depths[node] % 2 == parity and node not in fixed
    ]
    if parity:  # A node without factors above the root draws the common factors' own autoregressions.
        nodes.append(([], [], factors[0]))
    nodes.sort(key=lambda node: -len(node[2]))  # Neighbours share SIMD lanes, so they should be alike.
    widths, empty = (tree.shape[0], tree.shape[0], len(nodes[0][2])), len(tree.owners)
    return Group(
        *(
            torch.tensor([rows + [empty] * (width - len(rows)) for rows in part], device=device)
            for part, width in zip(zip(*nodes, strict=True), widths, strict=True)
        )
    )
