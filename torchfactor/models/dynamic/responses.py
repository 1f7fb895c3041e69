"""Responses to orthogonalised shocks of the factors' VAR (Lütkepohl 2005), with r factors and m = r * lags."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.limits import MAX_HORIZON, check_cells
from torchfactor.core.linalg import covariance_root
from torchfactor.core.options import require_int
from torchfactor.models.dynamic.problem import Params, aggregate, weight_matrix
from torchfactor.models.dynamic.structure import Structure


def propagate(transition: Tensor, state: Tensor, shocks: Tensor) -> Tensor:
    """Run a VAR from states (batch, m, columns) through shocks (batch, time, r, columns); return its values."""
    values = []
    for shock in shocks.unbind(1):
        values.append(transition @ state + shock)
        state = torch.cat([values[-1], state[:, : -shock.shape[1]]], 1)
    return torch.stack(values, 1)


def respond(params: Params, scale: Tensor, structure: Structure, steps: int, cumulative: bool) -> Tensor:
    """Return the series' responses (batch, steps + 1, series, shocks)."""
    require_int("steps", steps, 0, MAX_HORIZON)
    check_cells(len(scale), steps + 1, params.loadings[0].numel())
    shocks = pad(covariance_root(params.state_cov)[:, None], (0, 0, 0, 0, structure.window - 1, steps))
    factors = propagate(params.transition, torch.zeros_like(params.transition.mT), shocks)
    series = factors.permute(0, 3, 1, 2) @ (params.loadings * scale[..., None]).mT[:, None]
    series = aggregate(series, weight_matrix(structure, series)).permute(0, 2, 3, 1)
    return series.cumsum(1) if cumulative else series
