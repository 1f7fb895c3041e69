"""Leaders and starting paths from principal components (Ng, Moench and Potter 2008, section 2.2), or random starts."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot
from torch.nn.functional import normalize, pad

from torchfactor.core.counter_random import branch, normal_at
from torchfactor.core.linalg import cholesky, diagonal, eye_like
from torchfactor.models.common.components import principal_components
from torchfactor.models.common.panels import Panels
from torchfactor.models.hierarchical.state import Moves, Params, Problem, State, restrictions, state_of
from torchfactor.models.hierarchical.sweeper import Sweeper
from torchfactor.models.hierarchical.tree import Tree

_SETTLING_SWEEPS = 5
# Candidates this close to the best count as tied, so that rounding does not decide: two series always tie.
_TIED = 0.999


def component_paths(tree: Tree, panels: Panels) -> tuple[Tensor, Tensor]:
    """Start every factor at a principal component of the series below its node.

    Returns:
        The paths (batch, factors, time), and the row (batch, factors) of each one's leader.
    """
    paths = pad(panels.values.mT, (0, 0, 0, sum(tree.sizes)))
    leaders: list[Tensor] = []
    for node in reversed(range(len(tree.names))):
        values, own = panels.values[..., tree.members[node]], tree.factor_rows[node]
        components, _ = principal_components(Panels.of(values, panels.lengths, panels.fused), len(own))
        leaders.insert(0, _choose_leaders(tree, node, paths, components))
        # Rotate and scale, so that the leaders' loadings are lower triangular with a unit diagonal.
        loadings = paths.take_along_dim(leaders[0][..., None], 1) @ components / panels.lengths[:, None, None]
        gram = loadings @ loadings.mT
        ridge = 1e-4 * values.square().sum(1).mean(-1) / panels.lengths
        lower = cholesky(gram + ridge[:, None, None] * eye_like(gram))
        rotation = diagonal(lower)[..., None] * solve_triangular(lower, loadings, upper=False)
        paths[:, own.start : own.stop] = rotation @ components.mT
    return paths[:, tree.n_series :], torch.cat(leaders, 1)


def _choose_leaders(tree: Tree, node: int, paths: Tensor, components: Tensor) -> Tensor:
    """Lead factor j by the child that follows the first j components best, beyond what earlier leaders do.

    Missing cells count as zeros, which lowers the correlations of a short series.
    """
    children, fixed = tree.children[node], tree.leaders[node]
    correlations = normalize(paths[:, children], dim=-1) @ components
    taken, places = torch.zeros_like(correlations[..., 0], dtype=torch.bool), []
    for factor in range(tree.sizes[node]):
        scores = correlations[..., : factor + 1].norm(dim=-1).nan_to_num().masked_fill(taken, -1)
        place = (scores >= _TIED * scores.amax(1, keepdim=True)).int().argmax(1, keepdim=True)
        if factor < len(fixed):
            place = torch.full_like(place, children.index(fixed[factor]))
        direction = normalize(correlations.take_along_dim(place[..., None], 1), dim=-1)
        correlations = correlations - vecdot(correlations, direction)[..., None] * direction
        taken = taken.scatter(1, place, True)
        places.append(place)
    return torch.tensor(children, device=paths.device)[torch.cat(places, 1)]


def random_paths(tree: Tree, problem: Problem, values: Tensor) -> Tensor:
    """Return all factors (batch, factors, time) half from their leaders and half from noise, different in every chain.

    From noise alone, chains often settle for good in poor modes, such as a factor shifted by one period.
    """
    time = torch.arange(tree.origin, values.shape[-1], device=values.device)
    inside = time <= problem.spans[:, tree.n_series, None, 1:2]
    paths = values[..., tree.origin :].clone()
    for own in reversed(tree.factor_rows):
        rows = slice(own.start, own.stop)
        leaders = paths.take_along_dim(problem.leaders[:, rows, None], 1)
        noise = normal_at(branch(problem.keys[:, rows, None], -_SETTLING_SWEEPS - 1), time).to(values.dtype)
        size = (leaders.square().sum(-1, keepdim=True) / inside.sum(-1, keepdim=True)).sqrt()
        paths[:, rows] = (leaders + size * noise * inside) / 2
    return paths[:, tree.n_series : -1]


def start(tree: Tree, problem: Problem, values: Tensor, paths: Tensor, fused: bool) -> State:
    """Put the factors' paths into the table, and draw equations that suit them."""
    values = values.clone()
    values[:, tree.n_series : -1, tree.origin :] = paths
    batch, rows, _ = values.shape
    loadings = restrictions(tree, problem.leaders[:, tree.n_series : -1], values.dtype)[1]
    params = Params(loadings, values.new_zeros(batch, rows, tree.shape[2]), values.new_ones(batch, rows))
    sweeper = Sweeper(problem, state_of(problem, values, params), fused)
    sweeper.sweep(-_SETTLING_SWEEPS, Moves(paths=False), _SETTLING_SWEEPS)
    return sweeper.state
