"""The start and the step of EM (Doz, Giannone and Reichlin 2012; Banbura and Modugno 2014).

z[t] = loadings f[t] + e[t]; f[t] = transition (f[t-1], ..., f[t-lags]) + u[t], where u has covariance `state_cov`;
e[t] = persistence e[t-1] + an innovation of variance `noise`. The data are z, or for slow series its aggregates.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.accelerate import Squarem
from torchfactor.core.linalg import cholesky, diagonal, pack, ridged, solve_spd, symmetric
from torchfactor.models.common.components import series_moments
from torchfactor.models.common.panels import Panels
from torchfactor.models.dynamic.infer import infer
from torchfactor.models.dynamic.problem import Params, Problem, aggregate, weight_matrix
from torchfactor.models.dynamic.series import MAX_PERSISTENCE, regress, restricted_solve, update_series
from torchfactor.statespace.kalman.collapsed import TransitionSums


def step(problem: Problem, params: Params) -> tuple[Params, Tensor]:
    """Run one EM iteration; return the new parameters and the old ones' log likelihood.

    The first state's distribution stays fixed: deriving it from each new transition could lower the likelihood.
    """
    posterior = infer(problem, params)
    loadings, noise, persistence = update_series(problem, params, posterior)
    structure = problem.structure
    moves = problem.panels.lengths + structure.presample - structure.lags
    transition, state_cov = update_dynamics(problem, posterior.sums, moves)
    new = Params(loadings, noise, persistence, transition, state_cov, params.initial_mean, params.initial_cov)
    return new, posterior.loglik


def update_dynamics(problem: Problem, sums: TransitionSums, moves: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate each block's VAR from sums over `moves` (batch,) transitions."""
    free, fused = problem.free, problem.panels.fused
    if free is None:
        transition = solve_spd(ridged(sums.previous), sums.cross.mT, fused).mT
    else:
        transition = restricted_solve(pack(sums.previous)[:, None], sums.cross, free.transition, fused)
    shocks = symmetric(sums.current - transition @ sums.cross.mT)
    # Factors that are lags of one another have singular shocks, which rounding must not make indefinite.
    diagonal(shocks).add_(diagonal(sums.current), alpha=1e-10 if shocks.dtype == torch.float64 else 1e-4)
    return transition, (shocks if free is None else shocks * free.state_cov) / moves[:, None, None]


def start(problem: Problem, panels: Panels, factors: Tensor) -> Params:
    """Regress on the starting factors, as the two-step estimator of Doz, Giannone and Reichlin (2011) does."""
    loadings, noise, persistence = _start_series(problem, panels, factors)
    size, lags = factors.shape[-1], problem.structure.lags
    stacked = pad(factors, (0, 0, lags, lags)).unfold(1, lags + 1, 1).flip(-1).mT.flatten(2)
    complete = (stacked[:, :-lags] * panels.in_sample())[:, lags:]
    joint = complete.mT @ complete
    sums = TransitionSums(joint[:, size:, size:], joint[:, :size, size:], joint[:, :size, :size])
    transition, state_cov = update_dynamics(problem, sums, panels.lengths - lags)
    # The factors' own autocovariances exist even where the VAR has a unit root.
    initial_cov = stacked[..., size:].mT @ stacked[..., size:] / panels.lengths[:, None, None]
    # Factors beyond the data's rank start at zero. They become noise that nothing loads on, so that both
    # covariances can be inverted.
    for covariance in (state_cov, initial_cov):
        diagonal(covariance).add_(diagonal(initial_cov)[:, : covariance.shape[-1]] == 0)
    if problem.free is not None:
        initial_cov = initial_cov * problem.free.state_cov.repeat(1, lags, lags)
    return Params(loadings, noise, persistence, transition, state_cov, torch.zeros_like(initial_cov[:, 0]), initial_cov)


def _start_series(problem: Problem, panels: Panels, factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    structure, fast = problem.structure, problem.panels
    gram, cross = series_moments(fast, factors)
    squares, counts = panels.squares[:, structure.order], panels.counts[:, structure.order]
    if structure.slow:
        weights = weight_matrix(structure, factors)[:, structure.slow]
        padded = pad(factors, (0, 0, structure.window - 1, 0)).mT[..., None].expand(-1, -1, -1, len(structure.slow))
        regressors = aggregate(padded, weights).permute(0, 3, 1, 2) * panels.observed.mT[:, structure.slow, None]
        gram = torch.cat([gram.expand(-1, len(structure.fast), -1, -1), regressors @ regressors.mT], 1)
        cross = torch.cat([cross, (regressors * panels.values.mT[:, structure.slow, None]).sum(-1)], 1)
        counts = counts * pad(weights.square().sum(0), (len(structure.fast), 0), value=1)
    loadings = regress(problem, pack(gram), cross)
    # EM leaves a variance near zero only very slowly.
    noise = torch.maximum(squares - torch.linalg.vecdot(loadings, cross), 0.01 * squares) / counts
    if not structure.autoregressive:
        return loadings, noise, torch.zeros_like(noise)
    residuals = (fast.values - factors @ loadings[:, : len(structure.fast)].mT) * fast.observed
    crossed = pad(torch.linalg.vecdot(residuals[:, 1:], residuals[:, :-1], dim=1), (0, len(structure.slow)))
    persistence = (crossed / (noise * counts)).clamp(-0.95, 0.95)
    return loadings, noise * (1 - persistence**2), persistence


def _encode(params: Params) -> Tensor:
    parts = (params.loadings, params.noise.log(), params.persistence, params.transition, cholesky(params.state_cov))
    return torch.cat([part.flatten(1) for part in parts], 1)


def _decode(problem: Problem, like: Params, point: Tensor) -> Params:
    parts = zip(point.split([part[0].numel() for part in like[:5]], 1), like, strict=False)
    loadings, noise, persistence, transition, root = (part.reshape(model.shape) for part, model in parts)
    noise, persistence = torch.maximum(noise.exp(), problem.floor), persistence.clamp(-MAX_PERSISTENCE, MAX_PERSISTENCE)
    return Params(loadings, noise, persistence, transition, root @ root.mT, like.initial_mean, like.initial_cov)


ACCELERATED = Squarem(step, _encode, _decode)
