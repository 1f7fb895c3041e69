"""Fix what least squares leaves free: the groups' labels, and the rotation and signs within each block of factors.

Factors F and loadings L get the normalisation of principal components: F'F / T = I, with L'L diagonal and falling.
"""

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.common.panels import Panels
from torchfactor.models.grouped.state import Assessment, State, membership


def in_order(found: Assessment, by_rank: bool) -> Assessment:
    """Number the groups by falling size, then by their first series; `by_rank` keeps each label's rank."""
    factors, groups, ranks = found.state
    inside = membership(groups, ranks.shape[1] - 1)
    keys = inside.to(torch.uint8).argmax(1) - inside.sum(1) * groups.shape[1]
    if by_rank:
        places = ranks[:, 1:].argsort(stable=True).argsort()
        sources = (keys + ranks[:, 1:] * 2 * groups.shape[1] ** 2).argsort(stable=True).gather(1, places)
    else:
        sources = keys.argsort(stable=True)
    blocks = torch.nn.functional.pad(sources + 1, (1, 0))
    factors = factors.take_along_dim(blocks[..., None, None], 1)
    state = State(factors, sources.argsort().gather(1, groups), ranks.gather(1, blocks))
    return Assessment(state, found.loadings, found.residuals.take_along_dim(sources[:, None], 2))


def principal_axes(factors: Tensor, loadings: Tensor, count: int, panels: Panels) -> tuple[Tensor, Tensor]:
    """Rotate blocks of orthonormal factors (batch, blocks, time, k) to falling importance and unit mean square."""
    _, rotation = leading_eigen(loadings.mT @ loadings, count, fused=panels.fused)
    # Unused columns are exactly zero, and rounding in the rotation must leave them so.
    used = (loadings != 0).any(-2).sum(-1)[..., None, None] > torch.arange(count, device=factors.device)
    rotation = rotation * used * factor_signs(loadings @ rotation)
    size = panels.lengths.to(factors.dtype).sqrt()[:, None, None, None]
    return factors @ rotation * size, loadings @ rotation / size
