"""The switching-mean likelihood and its gradient. The series are standardised.

Source: Hamilton (1989, 1990). y_t = means[s_t] + u_t, where u_t has `variances` and the regime s_t has `transition`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.linalg import eye_like, matvec
from torchfactor.models.common.components import variance_floor
from torchfactor.models.common.panels import Panels
from torchfactor.models.markov.chain import Regimes, smooth

# The share of a series' short-run variance below which no regime's own variance may fall.
_LEAST_VARIANCE_SHARE = 0.01
# The lower quartile of the distance between two independent standard normal draws.
_QUARTILE_OF_CHANGES = 0.4506


class Params(NamedTuple):
    means: Tensor  # (batch, regimes, series)
    variances: Tensor  # (batch, regimes, series), or (batch, 1, series) if the regimes share them
    transition: Tensor  # (batch, regimes, regimes)


class Problem(NamedTuple):
    panels: Panels
    floor: Tensor  # (batch, 1, series) least variances

    @classmethod
    def of(cls, panels: Panels, switching_variance: bool) -> "Problem":
        """Bound the variances: a regime could otherwise shrink onto one period and gain without limit (Day 1969)."""
        floor = variance_floor(panels)[:, None]
        if switching_variance:
            floor = floor.maximum(_LEAST_VARIANCE_SHARE * _short_run_variance(panels))
        return cls(panels, floor)

    @property
    def data(self) -> Tensor:
        """(batch, time, series), NaN where missing."""
        return self.panels.values if self.panels.balanced else self.panels.values / self.panels.observed


def _short_run_variance(panels: Panels) -> Tensor:
    """Estimate (batch, 1, series) the noise from the smaller changes, which shifts and outliers do not inflate."""
    present, order = panels.observed.sort(dim=1, descending=True, stable=True)
    changes = panels.values.gather(1, order).diff(dim=1).abs()
    counted = (present[:, 1:] > 0) & (changes > 0)
    quartile = changes.masked_fill(~counted, torch.inf).sort(1).values.gather(1, counted.sum(1, keepdim=True) // 4)
    return (quartile / _QUARTILE_OF_CHANGES).square().clamp_max(1)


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
    constants = means.square() / variances + (2 * math.pi * variances).log()
    squares = panels.values.square() @ variances.reciprocal().mT
    logs = panels.values @ (means / variances).mT - 0.5 * (panels.observed @ constants.mT + squares)
    peaks = logs.amax(-1, keepdim=True)
    found = smooth((logs - peaks).exp_(), transition, stationary(transition)[0], panels.lengths)
    return found._replace(loglik=found.loglik + peaks.sum((1, 2)))


class _Moments(NamedTuple):
    """Expected sums (batch, regimes, series) over each regime's observations."""

    counts: Tensor
    sums: Tensor
    squares: Tensor

    @classmethod
    def of(cls, panels: Panels, regimes: Regimes) -> "_Moments":
        return cls(*(regimes.smoothed.mT @ cells for cells in (panels.observed, panels.values, panels.values.square())))

    def residuals(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Return the number and the sum of the squared residuals behind each of the variances."""
        squares = self.squares + means * (means * self.counts - 2 * self.sums)
        return self.counts.sum_to_size(variances.shape), squares.sum_to_size(variances.shape)


def em_step(problem: Problem, params: Params) -> Params:
    """Take the EM step of Hamilton (1990). It ignores the first period's regime, so it only nears the maximum."""
    regimes = infer(problem.panels, params)
    moments = _Moments.of(problem.panels, regimes)
    # A trace of the old values carries a regime that has no periods, and keeps transitions off zero.
    trace = 0.01
    means = (moments.sums + trace * params.means) / (moments.counts + trace)
    counts, squares = moments.residuals(means, params.variances)
    variances = (squares + trace * params.variances) / (counts + trace)
    moves = regimes.moves + trace
    return Params(means, variances.maximum(2 * problem.floor), moves / moves.sum(-1, keepdim=True))


def encode(floor: Tensor, params: Params) -> Tensor:
    """Map parameters to free coordinates (..., k).

    Probabilities enter by their square roots, so a maximum on the boundary is an ordinary one.
    """
    spread = (params.variances - floor).log()
    return torch.cat([params.means.flatten(-2), spread.flatten(-2), params.transition.sqrt().flatten(-2)], -1)


def decode(problem: Problem, point: Tensor, n_regimes: int) -> Params:
    """Undo `encode`."""
    rows = point[:, : -(n_regimes**2)].unflatten(1, (-1, problem.floor.shape[-1]))
    roots = point[:, -(n_regimes**2) :].unflatten(1, (n_regimes, n_regimes))
    weights = roots.square() + _least_probability(point.dtype)
    variances = rows[:, n_regimes:].exp() + problem.floor
    return Params(rows[:, :n_regimes], variances, weights / weights.sum(-1, keepdim=True))


def objective(n_regimes: int, problem: Problem, point: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log likelihood and its gradient, the expected gradient with the regimes known."""
    means, variances, transition = params = decode(problem, point, n_regimes)
    regimes = infer(problem.panels, params)
    moments = _Moments.of(problem.panels, regimes)
    by_means = (moments.sums - moments.counts * means) / variances
    counts, squares = moments.residuals(means, variances)
    by_spread = 0.5 * (squares / variances - counts) * (1 - problem.floor / variances)

    initial, inverse = stationary(transition)
    through_initial = initial[..., None] * matvec(inverse, regimes.smoothed[:, 0] / initial)[:, None]
    by_transition = regimes.moves / transition + through_initial
    roots = point[:, -(n_regimes**2) :].view_as(transition)
    totals = (roots.square() + _least_probability(point.dtype)).sum(-1, keepdim=True)
    by_roots = 2 * roots / totals * (by_transition - (by_transition * transition).sum(-1, keepdim=True))
    return regimes.loglik, torch.cat([by_means.flatten(1), by_spread.flatten(1), by_roots.flatten(1)], 1)
