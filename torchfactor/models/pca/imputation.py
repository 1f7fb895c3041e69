"""The EM imputation of Stock and Watson (2002), with the restandardising of McCracken and Ng (2016).

`basis` holds the principal directions, and `scores` the completed panel's coordinates along them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.eigen import refine_basis
from torchfactor.models.common.apply import least_squares_factors
from torchfactor.models.common.panels import Panels


class State(NamedTuple):
    """The common component, `mean + scale * scores @ basis.mT`."""

    scores: Tensor  # (batch, time, factors), zero beyond a panel's number of factors
    basis: Tensor  # (batch, series, factors), orthonormal
    mean: Tensor  # (batch, 1, series)
    scale: Tensor  # (batch, 1, series)


class Problem(NamedTuple):
    panels: Panels
    active: Tensor  # (batch, 1, factors): one for the factors in use
    restandardize: bool


def complete(problem: Problem, state: State) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Fill the gaps; return the completed panels, their means and scales, and the mean squared residual."""
    panels, inside = problem.panels, problem.panels.in_sample()
    common = torch.baddbmm(state.mean, state.scores, (state.basis * state.scale.mT).mT)
    residuals = (panels.values - common).mul_(panels.observed)
    loss = torch.linalg.vector_norm(residuals, dim=(1, 2)).square() / panels.counts.sum(-1)
    filled = common.add_(residuals)
    if not problem.restandardize:
        return filled, state.mean, state.scale, loss
    lengths = panels.lengths[:, None, None]
    mean = inside.mT @ filled / lengths
    filled.sub_(mean).mul_(inside)
    scale = (torch.linalg.vecdot(filled, filled, dim=1)[:, None] / (lengths - 1)).sqrt()
    return filled.div_(scale), mean, scale, loss


def step(problem: Problem, state: State) -> tuple[State, Tensor]:
    """Impute, then improve the components; return the new state and the old one's mean squared residual."""
    filled, mean, scale, loss = complete(problem, state)
    basis = refine_basis(filled, state.basis)
    return State(filled @ basis * problem.active, basis, mean, scale), loss


def movement(old: State, new: State) -> Tensor:
    """Return the squared change of the common component over its squared size, from small products alone."""
    before, after = ((s.scores.double(), (s.basis * s.scale.mT).double()) for s in (old, new))

    def inner(a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor]) -> Tensor:
        return ((a[0].mT @ b[0]) * (a[1].mT @ b[1])).sum((1, 2))

    size = inner(after, after)
    change = (size + inner(before, before) - 2 * inner(before, after)).abs()
    return (change / size.clamp_min(torch.finfo(size.dtype).tiny)).to(new.scores.dtype)


def project(data: Tensor, loadings: Tensor) -> Tensor:
    """Return the least-squares factors (batch, time, factors), of which a criterion may have chosen none."""
    return least_squares_factors(data, loadings) if loadings.shape[-1] else data[..., :0]
