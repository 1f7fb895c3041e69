"""Principal components (Stock and Watson 2002) and per-series regressions: what most estimators start from.

x[t] = loadings f[t] + e[t], and `noise` holds the variances of e[t]. C_t and d_t are as in `kalman/collapsed.py`.
"""

import math

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import narrow_product, orthonormalise, outer, pack, packed_outer, solve_packed
from torchfactor.models.common.panels import Panels


def principal_directions(values: Tensor, count: int, fused: bool) -> tuple[Tensor, Tensor]:
    """Decompose values (batch, time, series) on their shorter side, so the cost is linear in the longer.

    Returns:
        Each direction's sum of squares (batch, count), falling, and the directions (batch, series, count).
    """
    if values.shape[-1] <= values.shape[-2]:
        return leading_eigen(values.mT @ values, count, fused=fused)
    squares, paths = leading_eigen(values @ values.mT, count, fused=fused)
    return squares, orthonormalise((paths.mT @ values).mT)


def principal_components(panels: Panels, count: int) -> tuple[Tensor, Tensor]:
    """Return factors (batch, time, count) of unit mean square and their loadings; missing cells count as zero."""
    squares, directions = principal_directions(panels.values, count, panels.fused)
    return normalised(narrow_product(panels.values, directions), directions, squares, panels.lengths)


def normalised(scores: Tensor, directions: Tensor, squares: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Move the scale from the scores to the directions. Components beyond the data's rank become zero."""
    real = squares > 64 * torch.finfo(squares.dtype).eps * squares[:, :1]
    size = (squares / lengths[:, None]).where(real, 1).sqrt()
    return scores * (real / size)[:, None], directions * (real * size)[:, None]


def series_moments(panels: Panels, means: Tensor, second: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Sum regressors' moments over each series' observed periods.

    Args:
        panels: the data.
        means: (batch, time, k) the regressors, or their expectations.
        second: (batch, time, k, k) their expected outer products, if they are uncertain.

    Returns:
        Second moments (batch, series, k, k), with one entry for all series when the batch is balanced, and
        products with the data (batch, series, k).
    """
    second = outer(means, means) if second is None else second
    cross = (means.mT @ panels.values).mT
    if panels.balanced:
        return second.sum(1, keepdim=True), cross
    return (second.flatten(2).mT @ panels.observed).mT.unflatten(-1, second.shape[2:]), cross


def regress_series(panels: Panels, gram: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
    """Regress each series, given `series_moments`; return loadings and floored residual variances."""
    loadings = solve_packed(pack(gram), cross, panels.fused)
    noise = (panels.squares - torch.linalg.vecdot(loadings, cross)) / panels.counts
    return loadings, torch.maximum(noise, variance_floor(panels))


def starting_regression(panels: Panels, factors: Tensor) -> tuple[Tensor, Tensor]:
    """Return loadings and variances for EM to start from. It would leave a variance near zero only very slowly."""
    loadings, noise = regress_series(panels, *series_moments(panels, factors))
    return loadings, torch.maximum(noise, 0.01 * panels.squares / panels.counts)


def collapse_series(panels: Panels, loadings: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Sum out series with white errors; return the packed C_t, the d_t and the data's log likelihood as pure noise."""
    weighted = loadings / noise[..., None]
    pairs = packed_outer(loadings, weighted)
    information = pairs.sum(1, keepdim=True) if panels.balanced else narrow_product(panels.observed, pairs)
    deviance = (panels.counts * (2 * math.pi * noise).log() + panels.squares / noise).sum(-1)
    return information, narrow_product(panels.values, weighted), -0.5 * deviance


def variance_floor(panels: Panels) -> Tensor:
    """Return the least idiosyncratic variance (batch, series), a share of each series' mean square.

    The likelihood is unbounded where a factor can copy a series. The floor keeps the weights within what the
    floating type can sum.
    """
    return (1e-6 if panels.values.dtype == torch.float64 else 1e-3) * panels.squares / panels.counts
