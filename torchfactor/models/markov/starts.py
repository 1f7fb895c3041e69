"""Starting points that set the regimes apart. Equal regimes are a saddle point, which a search cannot leave."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.random import Streams
from torchfactor.core.trees import tree_map
from torchfactor.models.common.components import principal_directions
from torchfactor.models.common.panels import Panels
from torchfactor.models.markov.likelihood import Params

# The starts take these in turn. The lengths have no common divisor, so twelve starts try every pair.
_PERSISTENCE = (0.9, 0.0, 0.7)
_VARIANCE_TILTS = (0.0, 0.0, 1.0, -1.0)


def start(panels: Panels, n_regimes: int, n_starts: int, seed: int, switching_variance: bool = False) -> Params:
    """Return parameters whose tensors lead with (batch, starts)."""
    values = panels.values
    plan = _plan(n_regimes, n_starts, seed, switching_variance)
    plan = tree_map(lambda part: part.to(values.dtype).to(values.device, non_blocking=True), plan)
    means = _at_quantiles(panels, plan.levels, plan.offsets)
    if n_starts > 1:
        means[:, 1::4] = _at_distant_periods(panels, plan.draws[1::4])
    variances = plan.variances.expand(len(values), -1, -1, values.shape[-1])
    return Params(means * plan.shrinkage, variances, plan.transition.expand(len(values), -1, -1, -1))


class _Plan(NamedTuple):
    """What the starts of all panels share."""

    draws: Tensor  # (starts, regimes) uniform
    levels: Tensor  # (starts, regimes) of the quantiles
    offsets: Tensor  # (regimes,) that set equal quantiles apart
    shrinkage: Tensor  # (starts, 1, 1) of the means
    variances: Tensor  # (starts, regimes or 1, 1)
    transition: Tensor  # (starts, regimes, regimes)


@functools.lru_cache(maxsize=16)
def _plan(n_regimes: int, n_starts: int, seed: int, switching_variance: bool) -> _Plan:
    draws = Streams.seeded(seed, 1).uniform(n_starts, n_regimes)[0]
    draws[0] = 0.5

    def in_turn(choices: tuple[float, ...]) -> Tensor:
        return draws.new_tensor(choices).repeat(n_starts)[:n_starts, None, None]

    slots, staying = torch.arange(n_regimes).to(draws), in_turn(_PERSISTENCE)
    # The sine favours the tails, where rare regimes are.
    levels = (math.pi / 2 * (slots + draws) / n_regimes).sin().square()
    transition = staying * (slots == slots[:, None]) + (1 - staying) / n_regimes
    # With switching variances, half of the starts differ mainly in those.
    tilt = in_turn(_VARIANCE_TILTS) * switching_variance
    variances = 0.5 * 3 ** (tilt * (2 * slots[: n_regimes if switching_variance else 1, None] / (n_regimes - 1) - 1))
    return _Plan(draws, levels, 0.1 * slots, 1 - 0.8 * tilt.abs(), variances, transition)


def _at_quantiles(panels: Panels, levels: Tensor, offsets: Tensor) -> Tensor:
    """Return means (batch, starts, regimes, series) at quantiles of the first principal component."""
    values = panels.values
    direction = torch.ones_like(values[:, :1, :1])
    if values.shape[-1] > 1:
        direction = principal_directions(values, 1, panels.fused)[1]
        direction = direction.where(direction[:, :1] >= 0, -direction)
    seen = panels.observed.any(-1)
    ordered = (values @ direction)[..., 0].where(seen, torch.inf).sort().values
    places = (levels.flatten() * (seen.sum(1, keepdim=True) - 1)).round().long()
    scores = ordered.gather(1, places).unflatten(1, levels.shape) + offsets
    return scores[..., None] * direction.mT[:, None]


def _at_distant_periods(panels: Panels, draws: Tensor) -> Tensor:
    """Return means (batch, starts, regimes, series): the sample's, then periods far from the means so far.

    Quantiles miss a regime of very few periods, and the outliers then swamp the variance and merge the means. The
    first start takes the farthest period (Gonzalez 1985). The others draw one with odds of its squared distance
    (Arthur and Vassilvitskii 2007).
    """
    values = panels.values
    squares = values.square().sum(-1)[:, None]
    means = [values.new_zeros(len(values), len(draws), values.shape[-1])]
    distances = squares.expand(-1, len(draws), -1)
    for draw in draws.T[1:, :, None]:
        if len(means) > 1:
            apart = squares - 2 * means[-1] @ values.mT + means[-1].square() @ panels.observed.mT
            distances = distances.minimum(apart.clamp_min(0))
        running = distances.cumsum(-1)
        periods = (running < draw * running[..., -1:]).sum(-1)
        periods[:, 0] = distances[:, 0].argmax(-1)
        means.append(values.gather(1, periods[..., None].expand_as(means[0])))
    return torch.stack(means, 2)
