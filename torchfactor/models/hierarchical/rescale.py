"""A Metropolis move along a factor's scale (a generalised Gibbs step; Liu and Sabatti 2000).

Only its leader and the priors fix a factor's unit, so drawing factors and loadings in turn changes it slowly. This
move multiplies the factor and its own free loadings by c, its variance by c ** 2, and its children's free loadings on
it by 1 / c. With the Jacobian, the log density along that curve is

    power log(c) + parabola in (c - 1) + parabola in (1 / c - 1).

Once those five coefficients are known, steps of a random walk in log(c) cost next to nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.counter_random import normal_at, uniform_at
from torchfactor.models.hierarchical.equation import (
    RESCALE_SLOT,
    Variables,
    filters_of,
    loading_variances,
    rows_of,
    select,
    whiten,
    windows,
    written,
)
from torchfactor.models.hierarchical.state import Group, Params, Prior, Problem, State

# The walk's standard deviations, which span those of log(c) under a weak leader and under a precise one.
STRIDES = (0.3, 0.1, 0.03)


class _Parabola(NamedTuple):
    """The log density -curvature x ** 2 / 2 - slope x, for each (batch, node)."""

    curvature: Tensor
    slope: Tensor

    def plus(self, values: Tensor, directions: Tensor, variances: Tensor | float = 1.0) -> "_Parabola":
        """Add normal terms (batch, nodes, ...) of mean zero, whose values change by x times their directions."""
        weighted = directions / variances
        return _Parabola(
            self.curvature + (directions * weighted).flatten(2).sum(-1),
            self.slope + (values * weighted).flatten(2).sum(-1),
        )

    def at(self, x: Tensor) -> Tensor:
        return -(self.curvature * x / 2 + self.slope) * x


def _of_errors(variable: Variables, regressors: Tensor, change: Tensor) -> _Parabola:
    """Describe a variable's density as its loadings change by x times `change`."""
    filters, zero = filters_of(variable), regressors.new_zeros(())
    errors = variable.values - variable.params.loadings @ regressors
    return _Parabola(zero, zero).plus(whiten(filters, errors), whiten(filters, -change @ regressors))


def rescale(problem: Problem, state: State, keys: Tensor, group: Group, number: int) -> State:
    """Move one factor of each node; the sweeps take the factors in turn."""
    factors, table = group.own.shape[-1], state.params.loadings
    width, target = table.shape[-1], number % factors
    row, prior = group.own[:, target, None], Prior(*problem.prior)
    own, leader = (select(problem, state, keys, rows) for rows in (row, problem.leaders[:, row]))
    parents, paths = (windows(state.values[:, rows], width // factors - 1).mT for rows in (group.above, group.own))
    column = torch.arange(width, device=table.device) % factors == target
    free, mean = problem.free[..., :width], prior.loading_means(factors, width)
    own_free, children_free, children = free[:, row], free[:, group.below] * column, table[:, group.below]
    loadings, variance = own.params.loadings, own.params.variance

    # A loading that is fixed at one cannot follow, so its equation fits differently.
    unit = (1 - rows_of(free, problem.leaders[:, row])) * column * leader.params.loadings
    direct = _of_errors(leader, paths, unit)
    direct = direct.plus(loadings - mean, own_free * loadings, loading_variances(state, group.above))
    inverse = _of_errors(own, parents, (1 - own_free) * loadings)
    inverse = inverse.plus(children - mean, children_free * children, loading_variances(state, group.own))
    inverse = inverse.plus(torch.ones_like(variance), torch.ones_like(variance), variance / (prior.dof * prior.scale))
    power = own_free.sum((2, 3)) - children_free.sum((2, 3)) - prior.dof

    position, height = torch.zeros_like(power), torch.zeros_like(power)
    for step, stride in enumerate(STRIDES):
        slot = RESCALE_SLOT + 2 * step
        proposal = position + stride * normal_at(own.keys[..., 0], slot).to(power.dtype)
        reached = power * proposal + direct.at(proposal.exp() - 1) + inverse.at((-proposal).exp() - 1)
        accept = uniform_at(own.keys[..., 0], slot + 1).to(power.dtype).log() < reached - height
        position, height = proposal.where(accept, position), reached.where(accept, height)

    ratio = position.exp()[..., None, None]
    table = written(table, row, loadings.where(own_free == 0, loadings * ratio))
    table = written(table, group.below, children.where(children_free == 0, children / ratio))
    params = Params(table, state.params.ar, written(state.params.variance, row, variance * ratio[..., 0].square()))
    return state._replace(values=written(state.values, row, own.values * ratio), params=params)
