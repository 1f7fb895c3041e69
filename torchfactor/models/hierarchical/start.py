"""Where the chains start: at principal components, as in Ng, Moench and Potter (2008), or at random."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchfactor.core.counter_random import branch, normal_at
from torchfactor.core.linalg import cholesky, diagonal, eye_like
from torchfactor.models.common.components import principal_components
from torchfactor.models.common.panels import Panels
from torchfactor.models.hierarchical.state import Moves, Params, Problem, State, restrictions
from torchfactor.models.hierarchical.sweeper import Sweeper
from torchfactor.models.hierarchical.tree import Tree

_SETTLING_SWEEPS = 5


def component_paths(tree: Tree, panels: Panels) -> Tensor:
    """Return all factors (batch, factors, time) as principal components of the series below each node."""
    paths = dict(enumerate(panels.values.unbind(-1)))
    for node in reversed(range(len(tree.names))):
        values = panels.values[..., tree.members[node]]
        components, _ = principal_components(Panels.of(values, panels.lengths, panels.fused), tree.sizes[node])
        leaders = torch.stack([paths[row] for row in tree.leaders(node)], 1)
        # Rotate and scale, so that the leaders' loadings are lower triangular with a unit diagonal.
        loadings = leaders @ components / panels.lengths[:, None, None]
        gram = loadings @ loadings.mT
        ridge = 1e-4 * values.square().sum(1).mean(-1) / panels.lengths
        lower = cholesky(gram + ridge[:, None, None] * eye_like(gram))
        rotation = diagonal(lower)[..., None] * solve_triangular(lower, loadings, upper=False)
        paths |= zip(tree.factor_rows[node], (rotation @ components.mT).unbind(1), strict=True)
    return torch.stack([paths[row] for row in range(tree.n_series, len(tree.owners))], 1)


def random_paths(tree: Tree, problem: Problem, values: Tensor) -> Tensor:
    """Return all factors (batch, factors, time) half from their leaders and half from noise, different in every chain.

    From noise alone, chains often settle for good in poor modes, such as a factor shifted by one period.
    """
    time = torch.arange(tree.origin, values.shape[-1], device=values.device)
    inside = time <= problem.spans[:, tree.n_series, 1:2]
    paths = dict(enumerate(values[..., tree.origin :].unbind(1)))
    for node in reversed(range(len(tree.names))):
        for row, leader in zip(tree.factor_rows[node], tree.leaders(node), strict=True):
            noise = normal_at(branch(problem.keys[:, row, None], -_SETTLING_SWEEPS - 1), time).to(values.dtype)
            size = (paths[leader].square().sum(-1, keepdim=True) / inside.sum(-1, keepdim=True)).sqrt()
            paths[row] = (paths[leader] + size * noise * inside) / 2
    return torch.stack([paths[row] for row in range(tree.n_series, len(tree.owners))], 1)


def start(tree: Tree, problem: Problem, values: Tensor, paths: Tensor, fused: bool) -> State:
    """Put the factors' paths into the table, and draw equations that suit them."""
    values = values.clone()
    values[:, tree.n_series : -1, tree.origin :] = paths
    batch, rows, _ = values.shape
    loadings = restrictions(tree, values)[1].expand(batch, -1, -1)
    params = Params(loadings, values.new_zeros(batch, rows, tree.shape[2]), values.new_ones(batch, rows))
    sweeper = Sweeper(problem, State(values, params, values.new_zeros(batch, rows)), fused)
    for number in range(-_SETTLING_SWEEPS, 0):
        sweeper.sweep(number, Moves(paths=False))
    return sweeper.state
