"""The factors' exact expectations, and exact draws, given the data and one draw of the equations.

A sweep without noise is a Gauss-Seidel step towards the expectations. Alone it converges as slowly as the chain
mixes, so it serves as the preconditioner of a Krylov method (generalised conjugate residuals).
"""

import warnings
from collections.abc import Callable, Collection

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from torchfactor.core.counter_random import branch, normal_at
from torchfactor.core.errors import TorchfactorWarning
from torchfactor.models.hierarchical.dynamics import simulate
from torchfactor.models.hierarchical.state import Moves, Params, Prior, lay_out, state_of
from torchfactor.models.hierarchical.sweeper import Sweeper
from torchfactor.models.hierarchical.tree import Tree

_TOLERANCE, _DIRECTIONS, _RESTARTS = 1e-9, 40, 25


def expected_values(
    tree: Tree, params: Params, data: Tensor, lengths: Tensor, fused: bool, fixed: Collection[int] = ()
) -> Tensor:
    """Return the means (batch, rows, columns) of every factor and missing cell, among the data, in float64.

    Args:
        tree: the model's shape.
        params: (batch, rows, ...) without the empty row; each panel's draws lie together.
        data: (panels, time, series) on the model's scale, NaN where missing.
        lengths: (panels,) periods.
        fused: kernels may be used.
        fixed: blocks whose factors are known to be zero.
    """
    data = data.double()
    keys, prior = lengths.new_zeros(len(params.ar)), data.new_ones(len(Prior._fields))
    problem, values = lay_out(tree, data, lengths, keys, prior, fixed=fixed)
    loadings, ar, variance = (table.double() for table in params)
    params = Params(pad(loadings, (0, 0, 0, 1)), pad(ar, (0, 0, 0, 1)), pad(variance, (0, 1), value=1.0))
    sweeper = Sweeper(problem, state_of(problem, values, params), fused)
    unknown = problem.missing.amax(0) > 0
    unknown[tree.n_series : -1] = True
    cells = unknown.flatten().nonzero()[:, 0]

    def moved() -> Tensor:
        """Return how far a sweep moves the unknowns."""
        before = sweeper.state.values.flatten(1)[:, cells]
        sweeper.sweep(0, Moves(params=False, noisy=False))
        return sweeper.state.values.flatten(1)[:, cells] - before

    def image(direction: Tensor) -> Tensor:
        sweeper.state.values.view(len(direction), -1).index_copy_(1, cells, direction)
        return -moved()

    residual = moved()
    sweeper.state.values.zero_()  # Without data, the sweep is its own linear part.
    solution = _solve(image, residual)
    sweeper.state.values.copy_(values).view(len(values), -1).index_add_(1, cells, solution)
    sweeper.sweep(0, Moves(paths=False, params=False, edges=True, noisy=False))
    return sweeper.state.values[:, :-1]


def drawn_values(tree: Tree, params: Params, data: Tensor, lengths: Tensor, keys: Tensor, fused: bool) -> Tensor:
    """Draw (batch, rows, columns) exactly, given a panel per member (Durbin and Koopman 2002)."""
    rows, time = (torch.arange(n, device=keys.device) for n in (len(tree.owners), tree.origin + data.shape[1]))
    simulated = simulate(tree, params, normal_at(branch(keys[:, None], rows)[..., None], time).to(data.dtype))
    rest = data - simulated[:, : tree.n_series, tree.origin :].mT
    drawn = simulated + expected_values(tree, params, rest, lengths, fused).to(data.dtype)
    return drawn * (time < tree.origin + lengths[:, None, None])


def _solve(image: Callable[[Tensor], Tensor], residual: Tensor) -> Tensor:
    """Find x (batch, size) whose image under a linear map is the given vector."""
    solution, goal = torch.zeros_like(residual), _TOLERANCE * residual.norm(dim=1)
    for _ in range(_RESTARTS):
        earlier: list[tuple[Tensor, Tensor]] = []
        for _ in range(_DIRECTIONS):
            unsettled = residual.norm(dim=1) > goal
            if not unsettled.any():
                return solution + 0 * residual  # A broken member stays NaN.
            direction = residual * unsettled[:, None]
            mapped = image(direction)
            for old, old_mapped in earlier:
                overlap = vecdot(mapped, old_mapped)[:, None]
                direction.addcmul_(old, overlap, value=-1)
                mapped.addcmul_(old_mapped, overlap, value=-1)
            size = mapped.norm(dim=1, keepdim=True).clamp_min(torch.finfo(mapped.dtype).tiny)
            earlier.append((direction.div_(size), mapped.div_(size)))
            stride = vecdot(residual, mapped)[:, None]
            solution, residual = solution + stride * direction, residual - stride * mapped
    message = f"the factors' expectations had not settled after {_RESTARTS * _DIRECTIONS} sweeps"
    warnings.warn(message, TorchfactorWarning, stacklevel=2)
    return solution
