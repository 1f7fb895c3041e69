"""One variable's equation in tensors, and the draws of its parameters: the reference for `kernels/equation.h`.

Source: Chib and Greenberg (1994). A variable is `loadings . window + error`, where the window stacks its parent's
factors with their lags, and the error is an autoregression with coefficients `ar` and innovation `variance`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchfactor.core.autoregression import lower_orders
from torchfactor.core.counter_random import normal_at, try_gamma, uniform_at
from torchfactor.core.linalg import cholesky, matvec, outer
from torchfactor.models.hierarchical.state import Params, Prior, Problem, State

# A variable's random numbers in one sweep. Those of its loadings and of its periods follow, and those of the prior
# variances of the loadings on it have negative slots.
_ACCEPT_SLOT, _GAMMA_SLOT, SHEAR_SLOT, RESCALE_SLOT, AR_SLOT = 0, 1, 3, 4, 10


class Variables(NamedTuple):
    """Some rows of the tables, with leading axes (batch, nodes, variables)."""

    values: Tensor
    params: Params
    first: Tensor
    last: Tensor
    keys: Tensor


def whiteners(ar: Tensor) -> tuple[Tensor, Tensor]:
    """Find the filters that whiten a stationary autoregression (..., order), by Levinson's recursion in reverse.

    Returns:
        Taps (..., order + 1, order + 1), whose row r serves the process's period r, and the last row all later
        ones, with the oldest lag first; and the precision (..., order + 1) of each row's result relative to the
        innovations'. All precisions are positive exactly if the process is stationary.
    """
    order, predictors = ar.shape[-1], lower_orders(ar)
    taps = [pad(pad(-row.flip(-1), (order - used, 0)), (0, 1), value=1.0) for used, row in enumerate(predictors)]
    unexplained = 1 - torch.cat([row[..., -1:] for row in reversed(predictors)], -1).square()
    return torch.stack(taps, -2), pad(unexplained.cumprod(-1).flip(-1), (0, 1), value=1.0)


def windows(paths: Tensor, lags: int) -> Tensor:
    """Stack paths (..., factors, time) with their lags, the oldest first, as (..., time, (lags + 1) * factors)."""
    return pad(paths, (lags, 0)).unfold(-1, lags + 1, 1).movedim(-3, -1).flatten(-2)


def rows_of(table: Tensor, rows: Tensor) -> Tensor:
    """Look up rows (nodes, variables), or each member's own (batch, nodes, variables)."""
    return table[torch.arange(len(table), device=table.device)[:, None, None], rows]


def select(problem: Problem, state: State, keys: Tensor, rows: Tensor) -> Variables:
    spans, params = rows_of(problem.spans, rows), Params(*(rows_of(part, rows) for part in state.params))
    return Variables(rows_of(state.values, rows), params, spans[..., 0], spans[..., 1], rows_of(keys, rows))


def loading_variances(state: State, factors: Tensor) -> Tensor:
    """Return the prior variances (batch, nodes, 1, width) of the loadings on these rows (nodes, factors)."""
    return state.loading_var[:, factors].mT.flatten(-2)[:, :, None]


def written(table: Tensor, rows: Tensor, new: Tensor) -> Tensor:
    """Replace some rows, except for the empty one."""
    return torch.cat([table.index_copy(1, rows.flatten(), new.flatten(1, 2))[:, :-1], table[:, -1:]], 1)


def ages(variables: Variables) -> tuple[Tensor, Tensor]:
    """Return the periods (..., time) since each variable's first, and whether they lie in its span."""
    time = torch.arange(variables.values.shape[-1], device=variables.values.device)
    age = time - variables.first[..., None]
    return age, (age >= 0) & (time <= variables.last[..., None])


def filters_of(variables: Variables) -> Tensor:
    """Return the taps (..., time, order + 1) that make each period's error standard normal; zero off the span."""
    taps, weights = whiteners(variables.params.ar)
    taps = taps * (weights / variables.params.variance[..., None]).sqrt()[..., None]
    age, inside = ages(variables)
    return taps.take_along_dim(age.clamp(0, taps.shape[-1] - 1)[..., None], -2) * inside[..., None]


def whiten(filters: Tensor, series: Tensor) -> Tensor:
    return (filters * windows(series[..., None, :], filters.shape[-1] - 1)).sum(-1)


def noise_of(variables: Variables, slot: int, count: int) -> Tensor:
    slots = torch.arange(slot, slot + count, device=variables.keys.device)
    return normal_at(variables.keys[..., None], slots).to(variables.values.dtype)


def _draw_coefficients(
    design: Tensor, target: Tensor, old: Tensor, free: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
) -> Tensor:
    """Draw the free coefficients of a regression with standard normal errors; the others keep their values."""
    fixed, gram = old * (1 - free), design.mT @ design
    cross = (matvec(design.mT, target) - matvec(gram, fixed) + mean / variance) * free
    lower = cholesky(gram * outer(free, free) + torch.diag_embed(free / variance + 1 - free))
    half = solve_triangular(lower, cross[..., None], upper=False) + (noise * free)[..., None]
    return fixed + solve_triangular(lower.mT, half, upper=True)[..., 0]


def draw_loadings(children: Variables, regressors: Tensor, free: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    filters, width = filters_of(children), free.shape[-1]
    order = filters.shape[-1] - 1
    lagged = windows(regressors.mT, order).unflatten(-1, (order + 1, width))
    design = (filters.transpose(-3, -2) @ lagged).transpose(-3, -2)
    noise = noise_of(children, AR_SLOT + order, width)
    target = whiten(filters, children.values)
    return _draw_coefficients(design, target, children.params.loadings, free, mean, variance, noise)


def draw_loading_var(old: Tensor, distances: Tensor, free: Tensor, keys: Tensor, prior: Prior) -> Tensor:
    """Draw the prior variances (..., factors, lags + 1), given loadings less their mean (..., children, width)."""
    factors, lags = old.shape[-2], old.shape[-1] - 1
    count, squares = (part.sum(-2).unflatten(-1, (-1, factors)).mT for part in (free, free * distances.square()))
    slots = -2 * torch.arange(1, lags + 2, device=keys.device)
    normal, uniform = normal_at(keys[..., None], slots), uniform_at(keys[..., None], slots + 1)
    gamma, valid = try_gamma((prior.loading_dof + count) / 2, normal.to(old.dtype), uniform.to(old.dtype))
    new = (prior.loading_dof * prior.loading_scales(lags) + squares) / (2 * gamma)
    return new.where(valid & (count > 0) & (prior.loading_dof > 0), old)


def _score(errors: Variables, ar: Tensor, periods: Tensor) -> tuple[Tensor, Tensor]:
    """Return, over some periods, the errors' whitened sum of squares and the sum of their log precisions."""
    filters = filters_of(errors._replace(params=errors.params._replace(ar=ar)))
    squares = whiten(filters, errors.values).square().where(periods, 0).sum(-1)
    return squares, 2 * filters[..., -1].where(periods, 1).log().sum(-1)


def draw_ar(errors: Variables, free: Tensor, prior: Prior) -> Tensor:
    """Propose from the regression on lags, and accept by the density of the start (Chib and Greenberg 1994)."""
    old, order = errors.params.ar, free.shape[-1]
    age, inside = ages(errors)
    scale = (inside & (age >= order)) / errors.params.variance.sqrt()[..., None]
    lagged = (windows(errors.values[..., None, :], order) * scale[..., None]).flip(-1)
    mean, noise = pad(prior.ar_mean[None], (0, order - 1)), noise_of(errors, AR_SLOT, order)
    new = _draw_coefficients(lagged[..., 1:], lagged[..., 0], old, free, mean, prior.ar_var, noise)
    (squares, logs), (new_squares, new_logs) = (_score(errors, ar, inside & (age < order)) for ar in (old, new))
    gain = (new_logs - logs - new_squares + squares) / 2
    accept = (whiteners(new)[1] > 0).all(-1) & (uniform_at(errors.keys, _ACCEPT_SLOT).log() < gain)
    return new.where(accept[..., None], old)


def draw_variance(errors: Variables, prior: Prior) -> tuple[Tensor, Tensor]:
    """Return new variances, and the errors' log density under them."""
    old, count = errors.params.variance, errors.last - errors.first + 1
    squares, logs = _score(errors, errors.params.ar, ages(errors)[1])
    uniform = uniform_at(errors.keys, _GAMMA_SLOT + 1).to(old.dtype)
    gamma, valid = try_gamma((prior.dof + count) / 2, noise_of(errors, _GAMMA_SLOT, 1)[..., 0], uniform)
    new = ((prior.dof * prior.scale + squares * old) / (2 * gamma)).where(valid, old)
    return new, (logs - count * (2 * math.pi * new / old).log() - squares * old / new) / 2
