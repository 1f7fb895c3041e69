"""Fill the gaps and the ragged edge of indicators, and measure what forecasting them adds to the error.

Each indicator's changes follow an AR(1) around their mean, `drift`, whose coefficient is `persistence`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.autoregression import LARGEST_CORRELATION
from torchfactor.models.common.levels.aggregation import Cumulator, neighbours


class Filled(NamedTuple):
    values: Tensor  # (batch, time, indicators); before an indicator starts, its first value
    ahead: Tensor  # (batch, time, indicators) bool: after the indicator's last value
    persistence: Tensor  # (batch, indicators), of the changes
    shock_cov: Tensor  # (batch, indicators, indicators)


def fill(indicators: Tensor) -> Filled:
    """Bridge gaps by straight lines, and continue each indicator by an AR(1) with drift in its changes."""
    length = indicators.shape[1]
    changes = indicators.diff(dim=1)
    drift = changes.nanmean(1, keepdim=True).nan_to_num(0.0)
    changes = changes - drift
    persistence = (changes[:, 1:] * changes[:, :-1]).nansum(1) / changes.square().nansum(1)
    persistence = persistence.nan_to_num(0.0).clamp(-LARGEST_CORRELATION, LARGEST_CORRELATION)[:, None]
    shocks = changes[:, 1:] - persistence * changes[:, :-1]
    shocks = shocks.nan_to_num(0.0) / (~shocks.isnan()).sum(1, keepdim=True).clamp_min(1).to(shocks.dtype).sqrt()

    before, after = neighbours(~indicators.isnan())
    left, right = (indicators.gather(1, rows.clamp(0, length - 1)) for rows in (before, after))
    steps = (torch.arange(length, device=indicators.device)[:, None] - before).to(indicators.dtype)
    bridged = torch.lerp(left, right, steps / (after - before).clamp_min(1))
    latest = changes.gather(1, (before[:, -1:] - 1).clamp_min(0)).nan_to_num(0.0)
    continued = left + steps * drift + latest * persistence * (1 - persistence**steps) / (1 - persistence)
    ahead = after == length
    values = torch.where(before < 0, right, torch.where(ahead, continued, bridged))
    return Filled(values, ahead, persistence[:, 0], shocks.mT @ shocks)


class Response(NamedTuple):
    """How the target follows the indicators: z[t] = rho z[t - 1] + now' x[t] + lagged' x[t - 1]."""

    now: Tensor  # (batch, indicators)
    lagged: Tensor  # (batch, indicators)
    rho: Tensor  # (batch,)
    integrated: bool  # z is the target's change, not the target


def forecast_variance(filled: Filled, unknown: Tensor, response: Response, cumulator: Cumulator) -> Tensor:
    """Return the variance (batch, time, 2) that the indicators' future shocks add to aggregates and values.

    Args:
        filled: the indicators.
        unknown: (batch, time, indicators) bool, the cells whose shocks count.
        response: the model.
        cumulator: the target's periods.
    """
    batch, length, count = unknown.shape
    variance = filled.values.new_zeros(batch, length, 2)
    rows = unknown.any(2).any(0).nonzero()[:, 0].tolist()
    if not rows:
        return variance
    # Each quantity is written as a row of weights on the last period's errors and on this period's shocks.
    size = 2 * count + 3
    basis = torch.eye(size + count, dtype=variance.dtype, device=variance.device).expand(batch, -1, -1)
    total, value, flow, levels, changes, shocks = basis.split([1, 1, 1, count, count, count], 1)
    changes = filled.persistence[..., None] * changes + shocks
    flow = response.rho[:, None, None] * flow + response.lagged[:, None] @ levels
    flow = flow + response.now[:, None] @ (levels + changes)
    value = flow + value * response.integrated
    others = torch.cat([value, flow, levels + changes, changes], 1)

    cov = variance.new_zeros(batch, size + count, size + count)
    for row in range(rows[0], rows[-1] + 1):
        keep, weight = cumulator.keep[:, row, None, None], cumulator.weight[:, row, None, None]
        step = torch.cat([keep * total + weight * value, others], 1)
        cov[:, size:, size:] = filled.shock_cov * unknown[:, row, :, None] * unknown[:, row, None]
        cov[:, :size, :size] = step @ cov @ step.mT
        variance[:, row] = cov.diagonal(0, 1, 2)[:, :2]
    return variance
