"""The switching-mean likelihood, its gradient and its starting points. The series are standardised.

Source: Hamilton (1989, 1990). y_t = means[s_t] + u_t, where u_t has `variances` and the regime s_t has `transition`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.linalg import eye_like, matvec
from torchfactor.core.random import Streams
from torchfactor.models.common.components import principal_directions, variance_floor
from torchfactor.models.common.panels import Panels
from torchfactor.models.markov.chain import Regimes, smooth

_STARTING_PERSISTENCE = (0.9, 0.0, 0.7)


class Params(NamedTuple):
    means: Tensor  # (batch, regimes, series)
    variances: Tensor  # (batch, series)
    transition: Tensor  # (batch, regimes, regimes)


def _least_probability(dtype: torch.dtype) -> float:
    """Keep every transition possible, so that the chain has one stationary distribution."""
    return 1e-12 if dtype == torch.float64 else 1e-6


def stationary(transition: Tensor) -> tuple[Tensor, Tensor]:
    """Return the stationary probabilities (batch, regimes), and the inverse whose columns sum to them."""
    inverse = torch.linalg.inv_ex(eye_like(transition) - transition + 1).inverse
    return inverse.sum(1).clamp_min(_least_probability(transition.dtype) ** 2), inverse


def infer(panels: Panels, params: Params) -> Regimes:
    """Filter and smooth from the chain's stationary distribution."""
    means, variances, transition = params
    weighted = (means / variances[:, None]).mT
    # Only what differs between regimes enters the recursion.
    logs = panels.values @ weighted - 0.5 * panels.observed @ (weighted * means.mT)
    peaks = logs.amax(-1, keepdim=True)
    found = smooth((logs - peaks).exp_(), transition, stationary(transition)[0], panels.lengths, panels.fused)
    shared = panels.counts * (2 * math.pi * variances).log() + panels.squares / variances
    return found._replace(loglik=found.loglik + peaks.sum((1, 2)) - 0.5 * shared.sum(-1))


def _moments(panels: Panels, regimes: Regimes) -> tuple[Tensor, Tensor]:
    """Return the expected number and sum (batch, regimes, series) of each regime's observations."""
    return regimes.smoothed.mT @ panels.observed, regimes.smoothed.mT @ panels.values


def _residual_squares(panels: Panels, means: Tensor, counts: Tensor, sums: Tensor) -> Tensor:
    return panels.squares + (means * (means * counts - 2 * sums)).sum(1)


def em_step(panels: Panels, params: Params) -> Params:
    """Take the EM step of Hamilton (1990). It ignores the first period's regime, so it only nears the maximum."""
    regimes = infer(panels, params)
    counts, sums = _moments(panels, regimes)
    # A trace of the old values carries a regime that has no periods, and keeps transitions off zero.
    trace = 0.01
    means = (sums + trace * params.means) / (counts + trace)
    variances = _residual_squares(panels, means, counts, sums) / panels.counts
    moves = regimes.moves + trace
    return Params(means, variances.maximum(2 * variance_floor(panels)), moves / moves.sum(-1, keepdim=True))


def start(panels: Panels, n_regimes: int, n_starts: int, seed: int) -> Params:
    """Set the means apart, at quantiles of the first principal component: equal means are a saddle point.

    Returns:
        Parameters for batch * n_starts members, each panel's starts adjacent.
    """
    values = panels.values
    direction = principal_directions(values, 1, panels.fused)[1]
    direction = direction * (1 - 2 * (direction[:, :1] < 0))
    seen = panels.observed.sum(-1) > 0
    ordered = (values @ direction)[..., 0].masked_fill(~seen, torch.inf).sort().values
    draws = Streams.seeded(seed, 1, values.device, values.dtype).uniform(n_starts, n_regimes)[0]
    draws[0] = 0.5
    slots = torch.arange(n_regimes, device=values.device)
    # The sine favours the tails, where rare regimes are.
    levels = (math.pi / 2 * (slots + draws) / n_regimes).sin().square()
    places = (levels.flatten() * (seen.sum(1, keepdim=True) - 1)).round().long()
    scores = ordered.gather(1, places).unflatten(1, levels.shape) + 0.1 * slots
    means = (scores[..., None] * direction.mT[:, None]).flatten(0, 1)
    staying = values.new_tensor(_STARTING_PERSISTENCE).repeat(n_starts)[:n_starts, None, None]
    transition = staying * (slots == slots[:, None]) + (1 - staying) / n_regimes
    return Params(means, torch.full_like(means[:, 0], 0.5), transition.repeat(len(values), 1, 1))


def encode(panels: Panels, params: Params) -> Tensor:
    """Map parameters to free coordinates (batch, k).

    Probabilities enter by their square roots, so a maximum on the boundary is an ordinary one.
    """
    spread = (params.variances - variance_floor(panels)).log()
    return torch.cat([params.means.flatten(1), spread, params.transition.sqrt().flatten(1)], 1)


def decode(panels: Panels, point: Tensor, n_regimes: int) -> Params:
    """Undo `encode`."""
    series = panels.values.shape[-1]
    means, spread, roots = point.split([n_regimes * series, series, n_regimes**2], 1)
    weights = roots.unflatten(1, (n_regimes, n_regimes)).square() + _least_probability(point.dtype)
    variances = spread.exp() + variance_floor(panels)
    return Params(means.unflatten(1, (n_regimes, series)), variances, weights / weights.sum(-1, keepdim=True))


def objective(n_regimes: int, panels: Panels, point: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log likelihood and its gradient, the expected gradient with the regimes known."""
    means, variances, transition = params = decode(panels, point, n_regimes)
    regimes = infer(panels, params)
    counts, sums = _moments(panels, regimes)
    by_means = (sums - counts * means) / variances[:, None]
    excess = _residual_squares(panels, means, counts, sums) / variances - panels.counts
    by_spread = 0.5 * excess * (1 - variance_floor(panels) / variances)

    initial, inverse = stationary(transition)
    through_initial = initial[..., None] * matvec(inverse, regimes.smoothed[:, 0] / initial)[:, None]
    by_transition = regimes.moves / transition + through_initial
    roots = point[:, -(n_regimes**2) :].view_as(transition)
    totals = (roots.square() + _least_probability(point.dtype)).sum(-1, keepdim=True)
    by_roots = 2 * roots / totals * (by_transition - (by_transition * transition).sum(-1, keepdim=True))
    return regimes.loglik, torch.cat([by_means.flatten(1), by_spread, by_roots.flatten(1)], 1)
