"""Exact draws from a Gaussian whose precision matrix is banded (Rue 2001; Chan and Jeliazkov 2009).

A path that follows an autoregression, and is measured through finitely many lags, has such a posterior. No
companion form is needed, so lagged measurements bring no singular covariances. `band` holds the precision A, and
`right` is A times the mean. `kernels/sampler.h` does the same inside a larger kernel.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchfactor.core.linalg import cholesky, diagonal

# Entries factorised at a time: fewer mean more launches, more mean arithmetic on zeros.
_TILE = 32


def sum_windows(windows: Tensor, stride: int) -> Tensor:
    """Add overlapping windows (..., time, width) into a path (..., time * stride).

    The window of period t is the `width` entries that end with its own `stride` entries.
    """
    periods, width = windows.shape[-2:]
    parts = pad(windows, (0, 0, 0, width // stride)).split(stride, -1)[::-1]
    return torch.stack([part[..., lag : lag + periods, :] for lag, part in enumerate(parts)]).sum(0).flatten(-2)


def band_of_windows(products: Tensor, stride: int) -> Tensor:
    """Add matrices (..., time, width, width) over windows into a band (..., time * stride, width)."""
    rows = torch.arange(products.shape[-1], device=products.device)
    columns = rows[:, None] - rows
    diagonals = products[..., rows[:, None], columns.clamp_min(0)] * (columns >= 0)
    return sum_windows(diagonals.movedim(-1, -3), stride).mT


def draw_banded(band: Tensor, right: Tensor, noise: Tensor, unknown: Tensor) -> tuple[Tensor, Tensor]:
    """Draw from the Gaussian with precision A and mean A^-1 b, given that the known entries are zero.

    Args:
        band: (..., size, width), with A[i, i - d] at [i, d].
        right: (..., size), the vector b.
        noise: (..., size) standard normal numbers; zeros give the mean.
        unknown: (..., size) bool, the entries to draw.

    Returns:
        The draw (..., size), and the log determinant (...) of the unknown entries' precision.
    """
    size, width = band.shape[-2:]
    tile = max(_TILE, width)
    spare = -size % tile
    keep = pad(unknown.to(band.dtype), (0, spare))
    band = pad(band, (0, 0, 0, spare)) * keep[..., None] * pad(keep, (width - 1, 0)).unfold(-1, width, 1).flip(-1)
    band = band + pad(1 - keep[..., None], (0, width - 1))
    targets, shocks = ((pad(vector, (0, spare)) * keep)[..., None].split(tile, -2) for vector in (right, noise))

    # Each tile of rows meets only its own columns and those of the tile before.
    rows = torch.arange(tile, device=band.device)
    offsets = rows[:, None] + tile - torch.arange(2 * tile, device=band.device)
    offsets = offsets.where((offsets >= 0) & (offsets < width), width)
    roots: list[Tensor] = []
    links: list[Tensor] = []
    halves: list[Tensor] = []
    for part, target in zip(pad(band, (0, 1)).split(tile, -2), targets, strict=True):
        link, block = part[..., rows[:, None], offsets].split(tile, -1)
        block = block + block.tril(-1).mT
        if roots:
            link = solve_triangular(roots[-1].mT, link, upper=True, left=False)
            block, target = block - link @ link.mT, target - link @ halves[-1]
        roots.append(cholesky(block))
        links.append(link)
        halves.append(solve_triangular(roots[-1], target, upper=False))
    drawn, carried = [], torch.zeros_like(halves[0])
    for root, link, half, shock in zip(roots[::-1], links[::-1], halves[::-1], shocks[::-1], strict=True):
        drawn.append(solve_triangular(root.mT, half + shock - carried, upper=True))
        carried = link.mT @ drawn[-1]
    return torch.cat(drawn[::-1], -2)[..., :size, 0], 2 * torch.cat([diagonal(root) for root in roots], -1).log().sum(
        -1
    )
