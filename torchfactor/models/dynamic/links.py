"""AR(1) errors without a state per series, by quasi-differencing (Prais and Winsten 1954).

Given the factors, an observation depends only on its series' previous one, g periods earlier:

    x[t] - loadings f[t] = rho^g (x[t - g] - loadings f[t - g]) + noise of variance s2 (1 - rho^2g) / (1 - rho^2)

That is exact under any pattern of missing cells, and ties the factors of two periods, so the cost is linear
in the number of series. A series' first observation counts as a gap of 0, and has the stationary variance.
A link is such a pair of observations; `decay` is rho^g, and `rel_var` the noise's variance over s2.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.kernels.kernel import Kernel
from torchfactor.models.common.panels import Panels

ADD_AT = Kernel(
    "add_at",
    "models/dynamic/kernels/banded/add_at.h",
    reads=("values", "index:word"),
    writes=("totals",),
    settings=("links", "width"),
)


class Adjacent(NamedTuple):
    """The links with a gap of one. They are most of them, so they stay matrices (batch, time - 1, series)."""

    present: Tensor
    now: Tensor
    before: Tensor
    sums: Tensor  # (batch, series, 4): the count, now², now * before and before²


class Distant(NamedTuple):
    """All other links, as lists (batch, links) that absent links fill up."""

    present: Tensor
    now: Tensor
    before: Tensor
    series: Tensor
    period: Tensor
    gap: Tensor
    slot: Tensor  # series * len(gaps) + the gap's position in `gaps`


class Links(NamedTuple):
    adjacent: Adjacent
    distant: Distant
    gaps: Tensor  # (batch, kinds) the gaps that occur anywhere in the batch, starting with 0 and 1
    longest: int


def latest_seen(observed: Tensor) -> Tensor:
    """Return for each cell (batch, time, series) the last observed period up to it, or -1."""
    periods = torch.arange(observed.shape[1], device=observed.device)[:, None]
    return torch.where(observed > 0, periods, -1).cummax(1).values


def find_links(panels: Panels) -> Links:
    """Pair each observation with its series' previous one."""
    values, observed = panels.values, panels.observed
    present = observed[:, 1:] * observed[:, :-1]
    now, before = values[:, 1:] * present, values[:, :-1] * present
    products = [torch.linalg.vecdot(a, b, dim=1) for a, b in ((now, now), (now, before), (before, before))]
    adjacent = Adjacent(present, now, before, torch.stack([present.sum(1), *products], -1))

    # A series' runs of observed periods, in order: each run's start links to the end of the one before.
    member, series, period = (observed > pad(present, (0, 0, 1, 0))).mT.nonzero().unbind(1)
    ends = (observed > pad(present, (0, 0, 0, 1))).mT.nonzero()[:, 2]
    follows = (member == member.roll(1)) & (series == series.roll(1)) & (ends.roll(1) < period)
    gap = (period - ends.roll(1)) * follows
    gaps = torch.cat([gap.new_tensor([0, 1]), gap]).unique()
    counts = member.bincount(minlength=len(values))
    rank = torch.arange(len(member), device=values.device) - (counts.cumsum(0) - counts)[member]
    width = int(counts.max())
    columns = (
        values.new_ones(len(member)),
        values[member, period, series],
        values[member, period - gap, series] * follows,
        series,
        period,
        gap,
        series * len(gaps) + torch.searchsorted(gaps, gap),
    )
    distant = Distant(*(x.new_zeros(len(values), width).index_put((member, rank), x) for x in columns))
    return Links(adjacent, distant, gaps.expand(len(values), -1), int(gaps[-1]))


def gap_moments(persistence: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
    """Return the share of an error that outlasts a gap, and the rest's variance per unit of innovation variance."""
    decay = persistence.pow(gap) * (gap > 0)
    return decay, (1 - decay.square()) / (1 - persistence.square())


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Select along the axis after the batch: values (batch, k, ...) by an index (batch, ...)."""
    members = torch.arange(len(values), device=values.device).view(-1, *[1] * (index.ndim - 1))
    flat = values.flatten(0, 1).index_select(0, (index + members * values.shape[1]).flatten())
    return flat.view(*index.shape, *values.shape[2:])


def add_at(totals: Tensor, index: Tensor, values: Tensor, fused: bool = False) -> Tensor:
    """Add values (batch, links, ...) into totals (batch, k, ...) at an index (batch, links), in place.

    On CUDA, torch adds in an order that differs from run to run. The kernel does not.
    """
    if fused:
        links, width = index.shape[1], totals[0, 0].numel()
        ADD_AT(values=values, index=index, totals=totals, links=links, width=width, work=links * width)
        return totals
    return totals.scatter_add_(1, index.view(*index.shape, *[1] * (values.ndim - 2)).expand_as(values), values)
