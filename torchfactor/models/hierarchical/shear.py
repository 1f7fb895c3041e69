"""A move along the directions in which Gibbs sweeps crawl (a generalised Gibbs step; Liu and Sabatti 2000).

Adding a multiple of one factor to another of the same node, and taking it out of the free loadings again, changes
only the fit of the leaders, the factor's own equation and the priors. Drawing factors and loadings in turn
crosses that flat valley in tiny steps. The multiple is Gaussian given all else, so it is drawn exactly. Adding
-2 times a factor to itself turns its sign, which frees a chain that is caught in a mirror image of the posterior.
"""

import torch
from torch import Tensor

from torchfactor.core.counter_random import uniform_at
from torchfactor.models.hierarchical.equation import (
    SHEAR_SLOT,
    filters_of,
    loading_variances,
    noise_of,
    rows_of,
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
    own, other, leaders = group.own[:, target, None], group.own[:, source, None], problem.leaders[:, group.own]
    free, prior = problem.free[..., :width], Prior(*problem.prior)

    # How the loadings change per unit of the move: the target's own, and its children's on the source.
    carried = free[:, own] * table[:, other]
    column = torch.arange(width, device=table.device) % factors == source
    offered = table[:, group.below].roll(source - target, -1) * column
    passed = (1 if target == source else -1) * free[:, group.below] * offered
    restricted = (rows_of(free, leaders) - 1) * rows_of(table, leaders).roll(source - target, -1) * column

    parents, paths = (windows(state.values[:, rows], width // factors - 1).mT for rows in (group.above, group.own))
    seen = select(problem, state, keys, torch.cat([own.expand(len(table), -1, -1), leaders], -1))
    errors = seen.values - torch.cat([table[:, own] @ parents, rows_of(table, leaders) @ paths], 2)
    directions = torch.cat([state.values[:, other] - carried @ parents, restricted @ paths], 2)
    errors, directions = (whiten(filters_of(seen), series) for series in (errors, directions))

    rows, changes = torch.cat([own, group.below], -1), torch.cat([carried, passed], 2)
    distances = table[:, rows] - prior.loading_means(factors, width)
    weighted = torch.cat(
        [carried / loading_variances(state, group.above), passed / loading_variances(state, group.own)], 2
    )
    curvature = directions.square().sum((2, 3)) + (changes * weighted).sum((2, 3))
    slope = (errors * directions).sum((2, 3)) + (distances * weighted).sum((2, 3))
    if target == source:
        chance = uniform_at(seen.keys[..., 0], SHEAR_SLOT).to(slope.dtype)
        amount = -2 * (chance.logit() < 2 * (slope - curvature)).to(slope.dtype)
    else:
        amount = noise_of(seen, SHEAR_SLOT, 1)[..., 0, 0] / curvature.sqrt() - slope / curvature
    amount = amount[..., None, None].where(((own < empty) & (other < empty))[..., None], 0)
    values = written(state.values, own, state.values[:, own] + amount * state.values[:, other])
    params = state.params._replace(loadings=written(table, rows, table[:, rows] + amount * changes))
    return state._replace(values=values, params=params)
