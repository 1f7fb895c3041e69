"""Fix the rotation and the signs, which the likelihood leaves free among the common factors and within each block.

With loadings L and idiosyncratic variances Psi (`noise`), L' Psi^-1 L becomes diagonal and falling (Lawley and
Maxwell 1971), and each factor's loadings sum to a positive number.
"""

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import outer
from torchfactor.models.block.erm import sum_by_block
from torchfactor.models.block.layout import Slots, Structure
from torchfactor.models.common.factor_fit import factor_signs


def rotated(structure: Structure, loadings: Tensor, noise: Tensor, fused: bool) -> Tensor:
    """Return the packed loadings in their final rotation."""
    common = loadings[..., : structure.n_factors]
    if structure.n_factors > 1:
        common = common @ leading_eigen(common.mT @ (common / noise[..., None]), structure.n_factors, fused=fused)[1]
    blocks = (_rotated_blocks(slots, loadings[..., slots.span], noise, fused) for slots in structure.groupings)
    return torch.cat([common * factor_signs(common), *blocks], -1) * structure.free


def _rotated_blocks(slots: Slots, loadings: Tensor, noise: Tensor, fused: bool) -> Tensor:
    if (width := loadings.shape[-1]) > 1:
        information = sum_by_block(slots, outer(loadings, loadings / noise[..., None]))
        loadings = (loadings[..., None] * leading_eigen(information, width, fused=fused)[1][:, slots.owners]).sum(-2)
    # As in `factor_signs`, earlier series weigh a little more, which settles a sum of zero.
    tilt = torch.linspace(1, 0, noise.shape[1], dtype=noise.dtype, device=noise.device)[:, None]
    flipped = sum_by_block(slots, loadings * (1 + torch.finfo(noise.dtype).eps ** 0.5 * tilt)) < 0
    return loadings.where(~flipped[:, slots.owners], -loadings)
