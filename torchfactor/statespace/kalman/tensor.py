"""The tensor path: filter and smoother in plain batched PyTorch. It is the reference, and differentiable.

In the notation of Durbin and Koopman (2012, chapter 4), `mean` and `cov` are a and P. In the backward pass,
`score` and `information` are r and N, and `error_transition` is L. C and d are as in `collapsed.py`.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.linalg import companion, diagonal, eye_like, outer, pack, symmetric, unpack
from torchfactor.statespace.kalman.collapsed import Collapsed, Expectations, Filtered, Smoothed, TransitionSums


class Update(NamedTuple):
    """One period of the filter. Vectors are columns; F is the prediction error's covariance and v that error."""

    loglik: Tensor
    predicted_mean: Tensor
    predicted_cov: Tensor
    mean: Tensor
    cov: Tensor
    score: Tensor  # Z' F^-1 v
    information: Tensor  # Z' F^-1 Z


def update(mean: Tensor, cov: Tensor, information: Tensor, signal: Tensor) -> Update:
    """Condition the state on one period. Only I + C P is inverted, so both C and P may be singular."""
    size = signal.shape[-2]
    cross_cov, leading = cov[..., :size], mean[:, :size]
    error = signal - information @ leading
    lu, pivots, _ = torch.linalg.lu_factor_ex(eye_like(information) + information @ cross_cov[:, :size])
    solved = torch.linalg.lu_solve(lu, pivots, torch.cat([error, information], -1))
    score, precision = solved[..., :1], solved[..., 1:]
    shift = cross_cov @ score
    explained = (leading * (signal + error) + shift[:, :size] * error).sum((1, 2))
    loglik = 0.5 * (explained - diagonal(lu).abs().log().sum(-1))
    return Update(
        loglik, mean, cov, mean + shift, symmetric(cov - cross_cov @ precision @ cross_cov.mT), score, precision
    )


def _forward(model: Collapsed) -> Iterator[Update]:
    periods, size = model.signal.shape[1], model.initial_mean.shape[-1]
    transition = companion(model.transition)
    state_cov = pad(model.state_cov, (0, size - model.state_cov.shape[-1]) * 2)
    information = unpack(model.information).expand(-1, periods, -1, -1)
    intercepts = None if model.intercept is None else model.intercept.expand(-1, periods, -1).unbind(1)
    mean, cov = model.initial_mean[..., None], model.initial_cov
    for t, (matrix, signal) in enumerate(zip(information.unbind(1), model.signal.unbind(1), strict=True)):
        period = update(mean, cov, matrix, signal[..., None])
        yield period
        mean, cov = transition @ period.mean, transition @ period.cov @ transition.mT + state_cov
        if intercepts is not None:
            mean = mean + intercepts[t][..., None]


def _backward(model: Collapsed, updates: list[Update]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield, from the last period back, the smoothed mean, covariance and covariance of the next state with it.

    These are eqs. 4.44 and 4.106 of Durbin and Koopman (2012), which invert no state covariance.
    """
    transition, size = companion(model.transition), model.signal.shape[-1]
    rest = transition.shape[-1] - size
    score, information = torch.zeros_like(updates[0].mean), torch.zeros_like(updates[0].cov)
    next_cov = torch.zeros_like(information)
    for period in reversed(updates):
        moved = transition @ period.cov
        weighted = information @ moved
        yield (period.mean + moved.mT @ score)[..., 0], period.cov - moved.mT @ weighted, moved - next_cov @ weighted
        gain = period.predicted_cov[..., :size] @ period.information
        error_transition = transition - pad(transition @ gain, (0, rest))
        score = pad(period.score, (0, 0, 0, rest)) + error_transition.mT @ score
        information = symmetric(
            pad(period.information, (0, rest) * 2) + error_transition.mT @ information @ error_transition
        )
        next_cov = period.predicted_cov


def _total(updates: Iterable[Update]) -> Tensor:
    return torch.stack([period.loglik for period in updates]).sum(0)


def loglik(model: Collapsed) -> Tensor:
    """Return the log likelihood (batch,), less that of the data as pure noise."""
    return _total(_forward(model))


def filtered(model: Collapsed) -> Filtered:
    """Run the filter."""
    path = Update(*(torch.stack(parts, 1) for parts in zip(*_forward(model), strict=True)))
    return Filtered(path.loglik.sum(1), path.mean[..., 0], path.cov, path.predicted_mean[..., 0], path.predicted_cov)


def smoothed(model: Collapsed) -> Smoothed:
    """Run the filter and the smoother."""
    updates = list(_forward(model))
    means, covs, lagged = (torch.stack(parts[::-1], 1) for parts in zip(*_backward(model, updates), strict=True))
    return Smoothed(_total(updates), means, symmetric(covs), lagged[:, :-1])


def smoothed_means(model: Collapsed) -> Tensor:
    """Return the smoothed states (batch, time, m) alone."""
    return torch.stack([mean for mean, _, _ in _backward(model, list(_forward(model)))][::-1], 1)


def expectations(model: Collapsed, lengths: Tensor) -> Expectations:
    """Smooth a model without intercept, summing over the first `lengths` (batch,) periods as the pass goes."""
    updates = list(_forward(model))
    size, rows = model.signal.shape[-1], model.transition.shape[-2]
    previous, cross, current = (torch.zeros_like(x) for x in (model.initial_cov, model.transition, model.state_cov))
    means, seconds = [], []
    next_mean, next_second = model.initial_mean, model.initial_cov
    for t, (mean, cov, lagged) in zip(reversed(range(len(updates))), _backward(model, updates), strict=True):
        second, moves = cov + outer(mean, mean), (lengths > t + 1)[:, None, None]
        previous = previous + moves * second
        cross = cross + moves * (lagged + outer(next_mean, mean))[:, :rows]
        current = current + moves * next_second[:, :rows, :rows]
        means.append(mean[:, :size])
        seconds.append(second[:, :size, :size])
        next_mean, next_second = mean, second
    sums = TransitionSums(symmetric(previous), cross, symmetric(current))
    return Expectations(_total(updates), torch.stack(means[::-1], 1), pack(torch.stack(seconds[::-1], 1)), sums)
