"""Principal components (Stock and Watson 2002) and per-series regressions: what most estimators start from.

x[t] = loadings f[t] + e[t], and `noise` holds the variances of e[t]. C_t and d_t are as in `kalman/collapsed.py`.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.eigen import LARGEST_FUSED, leading_eigen
from torchfactor.core.kernels.kernel import Kernel
from torchfactor.core.linalg import narrow_product, orthonormalise, outer, pack, packed_outer, solve_packed
from torchfactor.models.common.panels import Panels, Sample

COMPONENTS = Kernel(
    "principal_components",
    "models/common/kernels/components.h",
    reads=("data", "mean", "scale", "lengths:word"),
    writes=("squares", "directions", "factors", "loadings"),
    sizes=("periods", "series", "count"),
    team=128,
    shared_bytes=8192,
)
# Beyond so many multiply-adds, a panel's cross products are worth a matrix product on the whole device.
_MOST_FUSED_WORK = 2**28


def suits_kernel(values: Tensor, count: int) -> bool:
    """Say whether one team should find the components of each of these panels (batch, time, series)."""
    shorter, longer = sorted(values.shape[1:])
    return 0 < count <= shorter <= LARGEST_FUSED and shorter**2 * longer <= _MOST_FUSED_WORK


def _by_kernel(data: Tensor, count: int, **given: Tensor | None) -> Tensor:
    _, periods, series = data.shape
    arguments: dict[str, Any] = dict.fromkeys(("mean", "scale", "lengths", "directions", "factors", "loadings")) | given
    squares, work = data.new_empty(len(data), count), periods * series * (min(periods, series) + 50)
    COMPONENTS(data=data, squares=squares, periods=periods, series=series, count=count, work=work, **arguments)
    return squares


def _components_by_kernel(data: Tensor, count: int, **given: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    factors, loadings = (data.new_empty(len(data), size, count) for size in data.shape[1:])
    return factors, loadings, _by_kernel(data, count, factors=factors, loadings=loadings, **given)


def sample_components(sample: Sample, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return `principal_components` and their sums of squares on the fused path, straight from the raw data."""
    if suits_kernel(sample.data, count):
        return _components_by_kernel(sample.data, count, mean=sample.mean, scale=sample.scale, lengths=sample.lengths)
    values = sample.standardized().nan_to_num_(0.0)
    squares, directions = principal_directions(values, count, True)
    return *normalised(narrow_product(values, directions), directions, squares, sample.lengths), squares


def principal_directions(values: Tensor, count: int, fused: bool) -> tuple[Tensor, Tensor]:
    """Decompose values (batch, time, series) on their shorter side, so the cost is linear in the longer.

    Returns:
        Each direction's sum of squares (batch, count), falling, and the directions (batch, series, count).
    """
    if fused and values.ndim == 3 and suits_kernel(values, count):
        directions = values.new_empty(len(values), values.shape[2], count)
        return _by_kernel(values, count, directions=directions), directions
    if values.shape[-1] <= values.shape[-2]:
        return leading_eigen(values.mT @ values, count, fused=fused)
    squares, paths = leading_eigen(values @ values.mT, count, fused=fused)
    return squares, orthonormalise((paths.mT @ values).mT)


def principal_components(panels: Panels, count: int) -> tuple[Tensor, Tensor]:
    """Return factors (batch, time, count) of unit mean square and their loadings; missing cells count as zero."""
    if panels.fused and suits_kernel(panels.values, count):
        return _components_by_kernel(panels.values, count, lengths=panels.lengths)[:2]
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
    return floor_share(panels.values.dtype) * panels.squares / panels.counts


def floor_share(dtype: torch.dtype) -> float:
    return 1e-6 if dtype == torch.float64 else 1e-3
