"""A move along the directions in which Gibbs sweeps crawl (a generalised Gibbs step; Liu and Sabatti 2000).

Adding a multiple of one factor to another of the same node, and taking it out of the free loadings again, changes
only the fit of the leaders, the factor's own equation and the priors. Drawing factors and loadings in turn
crosses that flat valley in tiny steps. The multiple is Gaussian given all else, so it is drawn exactly. Adding
-2 times a factor to itself turns its sign, which frees a chain that is caught in a mirror image of the posterior.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.counter_random import uniform_at
from torchfactor.models.hierarchical.equation import (
    SHEAR_SLOT,
    filters_of,
    noise_of,
    select,
    whiten,
    windows,
    written,
)
from torchfactor.models.hierarchical.state import Group, Prior, Problem, State


def shear(problem: Problem, state: State, keys: Tensor, group: Group, number: int) -> State:
    """Move one pair of each node's factors; the sweeps take the pairs in turn."""
    factors, table = group.own.shape[-1], state.params.loadings
    width, empty = table.shape[-1], table.shape[1] - 1
    target, source = number % factors, number // factors % factors
    own, other, leaders = group.own[:, target, None], group.own[:, source, None], group.below[:, :factors]
    free, prior = problem.free[..., :width], Prior(*problem.prior)

    # How the loadings change per unit of the move: the target's own, and its children's on the source.
    carried = free[:, own] * table[:, other]
    column = torch.arange(width, device=table.device) % factors == source
    offered = table[:, group.below].roll(source - target, -1) * column
    passed = (1 if target == source else -1) * free[:, group.below] * offered
    restricted = ((free[:, group.below] - 1) * offered)[:, :, : leaders.shape[-1]]

    parents, paths = (windows(state.values[:, rows], width // factors - 1).mT for rows in (group.above, group.own))
    seen = select(problem, state, keys, torch.cat([own, leaders], -1))
    errors = seen.values - torch.cat([table[:, own] @ parents, table[:, leaders] @ paths], 2)
    directions = torch.cat([state.values[:, other] - carried @ parents, restricted @ paths], 2)
    errors, directions = (whiten(filters_of(seen), series) for series in (errors, directions))

    rows, changes = torch.cat([own, group.below], -1), torch.cat([carried, passed], 2)
    distances = table[:, rows] - pad(prior.loading_mean.expand(factors), (width - factors, 0))
    curvature = directions.square().sum((2, 3)) + changes.square().sum((2, 3)) / prior.loading_var
    slope = (errors * directions).sum((2, 3)) + (distances * changes).sum((2, 3)) / prior.loading_var
    if target == source:
        chance = uniform_at(seen.keys[..., 0], SHEAR_SLOT).to(slope.dtype)
        amount = -2 * (chance.logit() < 2 * (slope - curvature)).to(slope.dtype)
    else:
        amount = noise_of(seen, SHEAR_SLOT, 1)[..., 0, 0] / curvature.sqrt() - slope / curvature
    amount = amount[..., None, None].where(((own < empty) & (other < empty))[..., None], 0)
    values = written(state.values, own, state.values[:, own] + amount * state.values[:, other])
    params = state.params._replace(loadings=written(table, rows, table[:, rows] + amount * changes))
    return State(values, params, state.density)
