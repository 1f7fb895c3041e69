"""The predictive distribution of a Markov-switching model: a mixture of the regimes' normal distributions."""

from statistics import NormalDist

import torch
from torch import Tensor

_BISECTIONS = 60


def probabilities_ahead(now: Tensor, transition: Tensor, steps: int) -> Tensor:
    """Carry probabilities (..., 1, regimes) forward to (..., steps, regimes), doubling the horizon at each turn."""
    ahead, power = now @ transition, transition
    while ahead.shape[-2] < steps:
        ahead, power = torch.cat([ahead, ahead @ power], -2), power @ power
    ahead = ahead[..., :steps, :]
    return ahead / ahead.sum(-1, keepdim=True)


def mixture(weights: Tensor, means: Tensor, variances: Tensor, level: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the mean, the standard deviation and the ends of the interval with equal tails, (..., steps, series).

    Args:
        weights: (..., steps, regimes).
        means: (..., regimes, series).
        variances: (..., regimes or 1, series).
        level: the interval's probability.
    """
    mean = weights @ means
    odds, deviations = weights[..., None], variances.sqrt()[..., None, :, :]
    offsets = means[..., None, :, :] - mean[..., None, :]
    variance = (odds * (deviations.square() + offsets.square())).sum(-2)
    below, above = _lower_quantile(odds, torch.stack([offsets, -offsets]), deviations, (1 - level) / 2)
    return mean, variance.sqrt(), mean + below, mean - above


def _lower_quantile(odds: Tensor, means: Tensor, deviations: Tensor, tail: float) -> Tensor:
    """Bisect between the regimes' own quantiles, which bracket the mixture's."""
    low, high = (means + NormalDist().inv_cdf(tail) * deviations).aminmax(dim=-2, keepdim=True)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = (odds * torch.erfc((means - middle) / (2**0.5 * deviations))).sum(-2, keepdim=True) < 2 * tail
        low, high = middle.where(short, low), high.where(short, middle)
    return high[..., 0, :]
