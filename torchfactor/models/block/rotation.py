"""Fix the rotation and the signs, which the likelihood leaves free among the common factors and within each block.

With loadings L and idiosyncratic variances Psi (`noise`), L' Psi^-1 L becomes diagonal and falling (Lawley and
Maxwell 1971), and each factor's loadings sum to a positive number.
"""

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import outer
from torchfactor.models.block.erm import sum_by_block
from torchfactor.models.block.layout import Slots
from torchfactor.models.common.factor_fit import factor_signs


def rotate_common(factors: Tensor, loadings: Tensor, noise: Tensor, fused: bool) -> tuple[Tensor, Tensor]:
    """Return the common factors and their loadings."""
    if loadings.shape[-1] > 1:
        _, rotation = leading_eigen(loadings.mT @ (loadings / noise[..., None]), loadings.shape[-1], fused=fused)
        factors, loadings = factors @ rotation, loadings @ rotation
    signs = factor_signs(loadings)
    return factors * signs, loadings * signs


def rotate_blocks(slots: Slots, block_factors: Tensor, packed: Tensor, noise: Tensor, fused: bool) -> Tensor:
    """Rotate one grouping's factors in place, and return their loadings."""
    loadings = packed[..., slots.span]
    width, rotation = loadings.shape[-1], noise.new_ones(())
    if width > 1:
        information = sum_by_block(slots, outer(loadings, loadings / noise[..., None]))
        _, rotation = leading_eigen(information, width, fused=fused)
        loadings = (loadings[..., None] * rotation[:, slots.owners]).sum(-2)
    # As in `factor_signs`, earlier series weigh a little more, which settles a sum of zero.
    tilt = torch.linspace(1, 0, noise.shape[1], dtype=noise.dtype, device=noise.device)[:, None]
    flipped = sum_by_block(slots, loadings * (1 + torch.finfo(noise.dtype).eps ** 0.5 * tilt)) < 0
    if width == 1 and not flipped.any():  # The kernels have seen to the signs.
        return loadings
    signs, used = 1 - 2 * flipped.to(noise.dtype), slots.used > 0
    paths = (block_factors[..., slots.columns] * slots.used).transpose(1, 2) @ (rotation * signs[:, :, None])
    block_factors[..., slots.columns[used]] = paths.transpose(1, 2)[..., used]
    return loadings * signs[:, slots.owners]
