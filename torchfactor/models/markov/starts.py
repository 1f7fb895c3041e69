"""Starting points that set the regimes apart. Equal regimes are a saddle point, which a search cannot leave."""

import math

import torch
from torch import Tensor

from torchfactor.core.random import Streams
from torchfactor.models.common.components import principal_directions
from torchfactor.models.common.panels import Panels
from torchfactor.models.markov.likelihood import Params

# The starts take these in turn. The lengths have no common divisor, so twelve starts try every pair.
_PERSISTENCE = (0.9, 0.0, 0.7)
_VARIANCE_TILTS = (0.0, 0.0, 1.0, -1.0)


def start(panels: Panels, n_regimes: int, n_starts: int, seed: int, switching_variance: bool = False) -> Params:
    """Return parameters for batch * n_starts members, each panel's starts adjacent."""
    values = panels.values
    draws = Streams.seeded(seed, 1, values.device, values.dtype).uniform(n_starts, n_regimes)[0]
    draws[0] = 0.5
    means = _at_quantiles(panels, draws)
    if n_starts > 1:
        means[:, 1::4] = _at_distant_periods(panels, draws[1::4])

    def in_turn(choices: tuple[float, ...]) -> Tensor:
        return values.new_tensor(choices).repeat(n_starts)[:n_starts, None, None]

    slots, staying = torch.arange(n_regimes, device=values.device), in_turn(_PERSISTENCE)
    transition = staying * (slots == slots[:, None]) + (1 - staying) / n_regimes
    variances = torch.full_like(means[:, :, :1], 0.5)
    if switching_variance:  # Half of the starts then differ mainly in their variances.
        tilt = in_turn(_VARIANCE_TILTS)
        means = means * (1 - 0.8 * tilt.abs())
        variances = variances * 3 ** (tilt * (2 * slots[:, None] / (n_regimes - 1) - 1))
    return Params(means.flatten(0, 1), variances.flatten(0, 1), transition.repeat(len(values), 1, 1))


def _at_quantiles(panels: Panels, draws: Tensor) -> Tensor:
    """Return means (batch, starts, regimes, series) at quantiles of the first principal component."""
    values, n_regimes = panels.values, draws.shape[1]
    direction = principal_directions(values, 1, panels.fused)[1]
    direction = direction * (1 - 2 * (direction[:, :1] < 0))
    seen = panels.observed.sum(-1) > 0
    ordered = (values @ direction)[..., 0].masked_fill(~seen, torch.inf).sort().values
    slots = torch.arange(n_regimes, device=values.device)
    # The sine favours the tails, where rare regimes are.
    levels = (math.pi / 2 * (slots + draws) / n_regimes).sin().square()
    places = (levels.flatten() * (seen.sum(1, keepdim=True) - 1)).round().long()
    scores = ordered.gather(1, places).unflatten(1, levels.shape) + 0.1 * slots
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
        running = distances.cumsum(-1)
        periods = (running < draw * running[..., -1:]).sum(-1)
        periods[:, 0] = distances[:, 0].argmax(-1)
        means.append(latest := values.take_along_dim(periods[..., None], 1))
        apart = squares - 2 * latest @ values.mT + latest.square() @ panels.observed.mT
        distances = distances.minimum(apart.clamp_min(0))
    return torch.stack(means, 2)
