"""The E-step: the distribution of the factors, and of the slow series' high-frequency values, given the data.

The moments are those of Shumway and Stoffer (1982), in the notation of `em.py`.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.linalg import outer, pack
from torchfactor.models.dynamic.precision import solve_path
from torchfactor.models.dynamic.problem import Params, Problem, collapse
from torchfactor.statespace.kalman import tensor
from torchfactor.statespace.kalman.collapsed import Collapsed, TransitionSums


class Path(NamedTuple):
    """Moments of each period's factors and slow values, the presample included."""

    means: Tensor  # (batch, time, size)
    products: Tensor  # (batch, time, lags + 1, size, size) expected products with earlier periods


class Posterior(NamedTuple):
    loglik: Tensor  # (batch,)
    means: Tensor  # (batch, time, r)
    second: Tensor  # (batch, time, r (r + 1) / 2) packed expected outer products
    sums: TransitionSums
    path: Path | None = None


def infer(problem: Problem, params: Params) -> Posterior:
    """Use the Kalman smoother where periods collapse one by one, and the banded precision otherwise."""
    return _by_kalman(problem, params) if problem.structure.plain else _by_precision(problem, params)


def _by_kalman(problem: Problem, params: Params) -> Posterior:
    information, signal, noise_loglik = collapse(problem, params)
    model = Collapsed(information, signal, params.transition, params.state_cov, params.initial_mean, params.initial_cov)
    loglik, means, second, sums = tensor.expectations(model, problem.panels.lengths)
    return Posterior(loglik + noise_loglik, means, second, sums)


def _by_precision(problem: Problem, params: Params) -> Posterior:
    structure, dtype = problem.structure, params.noise.dtype
    loglik, means, covariances, _ = solve_path(problem, params)
    depth, size = covariances.shape[2], structure.n_factors
    earlier = pad(means, (0, 0, depth - 1, 0)).unfold(1, depth, 1).flip(-1).mT
    products = (covariances + outer(means[:, :, None], earlier)).to(dtype)
    means, rows = means.to(dtype), slice(structure.presample, None)
    sums = transition_sums(products[:, :, : structure.lags + 1, :size, :size], problem.panels.lengths + rows.start)
    second = pack(products[:, rows, 0, :size, :size])
    return Posterior(loglik.to(dtype), means[:, rows, :size], second, sums, Path(means, products))


def transition_sums(products: Tensor, lengths: Tensor) -> TransitionSums:
    """Sum the factors' products (batch, time, lags + 1, r, r) over the periods that have all their lags."""
    batch, periods, depth, size, _ = products.shape
    lag, period = (torch.arange(count, device=products.device) for count in (depth, periods))
    ahead = period + lag[:, None]
    counted = ((ahead >= depth - 1) & (ahead < lengths[:, None, None])).to(products.dtype)
    totals = (counted @ products.flatten(2)).view(batch, depth, depth, size, size)
    blocks = totals[:, torch.minimum(lag[:, None], lag), (lag[:, None] - lag).abs()]
    blocks = torch.where((lag[:, None] <= lag)[..., None, None], blocks, blocks.mT)
    joint = blocks.transpose(2, 3).reshape(batch, depth * size, depth * size)
    return TransitionSums(joint[:, size:, size:], joint[:, :size, size:], joint[:, :size, :size])
