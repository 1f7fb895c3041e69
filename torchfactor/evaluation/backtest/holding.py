"""Carry a fit's parameters over to later samples."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.linalg import diagonal, outer, ridged, solve_spd
from torchfactor.core.status import Status
from torchfactor.core.trees import take
from torchfactor.data.panel import Panel
from torchfactor.models.block.fit import BlockFit
from torchfactor.models.common.fit import mask_failed
from torchfactor.models.common.inputs import gather
from torchfactor.models.common.panels import Sample
from torchfactor.models.grouped.fit import GroupedFit
from torchfactor.models.pca.model import PCAFit
from torchfactor.models.static.model import StaticFit

_CELLS_PER_PASS = 2**23


def hold(fit: Any, panels: list[Panel]) -> Any:
    """Estimate the factors of each panel at the parameters of its fit, or of the only one."""
    require_holdable(fit)
    return fit.apply(panels) if hasattr(fit, "apply") else _project(fit.as_batch(), panels)


def require_holdable(fit: Any) -> None:
    """Refuse a result that cannot be split by panel and applied to other data."""
    own = hasattr(fit, "apply") and hasattr(fit, "__getitem__")
    if not (own or isinstance(fit, PCAFit | StaticFit | BlockFit | GroupedFit)):
        name = type(getattr(fit, "model", fit)).__name__
        raise OptionError(f"{name} cannot hold its parameters on other data; it needs refit_every=1")


def _project(fit: Any, panels: list[Panel]) -> Any:
    """Without dynamics, a period's factors come from its own observed cells. No other result is updated."""
    new = gather(panels, fit.factors.device, fit.factors.dtype)
    fit = take(fit, torch.arange(len(panels), device=new.data.device) % len(fit))
    sample = Sample(new.data, fit.sample.mean, fit.sample.scale, new.lengths, fit.sample.culprit, new.labels)
    loadings, count = fit.loadings, fit.factors.shape[-1]
    if isinstance(fit, BlockFit | GroupedFit):
        loadings = torch.cat(
            [loadings, fit.block_loadings if isinstance(fit, BlockFit) else fit._spread_loadings()], -1
        )
    noise = fit.idiosyncratic_var if isinstance(fit, StaticFit | BlockFit) else None
    size = max(1, _CELLS_PER_PASS // (max(new.data.shape[1:]) * loadings.shape[-1] ** 2))
    inputs = (sample.standardized(), loadings, noise)
    paths = torch.cat([_solve(*take(inputs, slice(first, first + size))) for first in range(0, len(panels), size)])
    changes = {"factors": paths[..., :count]}
    if isinstance(fit, BlockFit):
        changes["block_factors"] = paths[..., count:]
    elif isinstance(fit, GroupedFit):
        changes["group_factors"] = paths[..., count:].unflatten(-1, fit.group_factors.shape[-2:])
    status = fit.status.masked_fill(new.data.isinf().flatten(1).any(1) & ~fit.failed, Status.INFINITE_VALUE)
    return mask_failed(replace(fit, sample=sample, status=status, **changes))


def _solve(data: Tensor, loadings: Tensor, noise: Tensor | None) -> Tensor:
    """Return standard normal factors' conditional means, or without `noise` the least-squares factors."""
    present, loadings = ~data.isnan(), loadings.double()
    weighted = loadings if noise is None else loadings / noise[..., None]
    products = outer(loadings, weighted)
    information = (present.double() @ products.flatten(2)).unflatten(-1, products.shape[2:])
    # Where a period has fewer cells than factors, this small ridge picks the shortest solution.
    prior = 1e-10 * diagonal(information).amax(-1, keepdim=True) if noise is None else 1
    diagonal(information).add_(prior)
    signal = data.double().where(present, 0) @ weighted
    return solve_spd(ridged(information), signal[..., None])[..., 0].to(data.dtype)
