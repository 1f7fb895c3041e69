"""The factors' exact expectations given the data and one draw of the equations.

A sweep without noise is a Gauss-Seidel step towards them. Alone it converges as slowly as the chain mixes, so
it serves as the preconditioner of a Krylov method (generalised conjugate residuals; Eisenstat et al. 1983).
"""

import warnings
from collections.abc import Callable, Collection

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from torchfactor.core.errors import TorchfactorWarning
from torchfactor.models.hierarchical.state import Laws, Moves, State, lay_out
from torchfactor.models.hierarchical.sweeper import Sweeper
from torchfactor.models.hierarchical.tree import Tree

_TOLERANCE, _DIRECTIONS, _RESTARTS = 1e-9, 40, 25


def expected_factors(
    tree: Tree, laws: Laws, data: Tensor, lengths: Tensor, fused: bool, held: Collection[int] = ()
) -> Tensor:
    """Return every factor's mean (batch, time, factors), in float64.

    Args:
        tree: the model's shape.
        laws: (batch, rows, ...) without the empty row.
        data: (batch, time, series) on the model's scale, NaN where missing.
        lengths: (batch,) periods.
        fused: kernels may be used.
        held: blocks whose factors are known to be zero.
    """
    data = data.double()
    problem, values = lay_out(tree, data, lengths, torch.zeros_like(lengths), data.new_ones(6), held)
    loadings, ar, variance = (table.double() for table in laws)
    laws = Laws(pad(loadings, (0, 0, 0, 1)), pad(ar, (0, 0, 0, 1)), pad(variance, (0, 1), value=1.0))
    sweeper = Sweeper(problem, State(values, laws, torch.zeros_like(laws.variance)), fused)
    unknown = problem.missing.amax(0) > 0
    unknown[tree.n_series : -1] = True
    cells = unknown.flatten().nonzero()[:, 0]

    def moved() -> Tensor:
        """Return how far a sweep moves the unknowns."""
        before = sweeper.state.values.flatten(1)[:, cells]
        sweeper.sweep(0, Moves(laws=False, noisy=False))
        return sweeper.state.values.flatten(1)[:, cells] - before

    def image(direction: Tensor) -> Tensor:
        sweeper.state.values.view(len(data), -1).index_copy_(1, cells, direction)
        return -moved()

    residual = moved()
    sweeper.state.values.zero_()  # Without data, the sweep is its own linear part.
    factors = _solve(image, residual)[:, -sum(tree.sizes) * values.shape[-1] :]
    return factors.unflatten(1, (sum(tree.sizes), -1))[..., tree.origin :].mT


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
