"""One Gibbs sweep in tensors: the reference for `step.h`, which draws the same numbers.

Every node takes the same step. It draws its factors given its parent's and its children's values, and then each
child's equation and missing cells given those factors. Nodes at odd depths step together, then the others.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchfactor.core.addressed import branch, normal_at, try_gamma, uniform_at
from torchfactor.core.linalg import cholesky, matvec, outer
from torchfactor.models.hierarchical.state import EDGES, GAPS, Group, Laws, Moves, Problem, State
from torchfactor.statespace.precision_sampler import band_of_windows, draw_banded, sum_windows

# A variable's random numbers in one sweep. Those of its loadings and of its periods follow.
_ACCEPT_SLOT, _GAMMA_SLOT, _AR_SLOT = 0, 1, 3


class Variables(NamedTuple):
    """Some rows of the tables, with leading axes (batch, nodes, variables)."""

    values: Tensor
    laws: Laws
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
    order = ar.shape[-1]
    taps, weights = [], [torch.ones_like(ar[..., 0])]
    for used in range(order, -1, -1):
        taps.append(pad(pad(-ar.flip(-1), (order - used, 0)), (0, 1), value=1.0))
        if used:
            partial, rest = ar[..., -1:], 1 - ar[..., -1:].square()
            ar = (ar[..., :-1] + partial * ar[..., :-1].flip(-1)) / rest
            weights.append(weights[-1] * rest[..., 0])
    return torch.stack(taps[::-1], -2), torch.stack(weights[::-1], -1)


def windows(paths: Tensor, lags: int) -> Tensor:
    """Stack paths (..., factors, time) with their lags, the oldest first, as (..., time, (lags + 1) * factors)."""
    return pad(paths, (lags, 0)).unfold(-1, lags + 1, 1).movedim(-3, -1).flatten(-2)


def sweep(problem: Problem, state: State, number: int, moves: Moves) -> State:
    """Run the sweep with this number, which selects its random numbers."""
    keys = branch(problem.keys, number)
    for group in problem.groups:
        if moves.paths:
            own, children = (_select(problem, state, keys, rows) for rows in (group.own, group.below))
            paths = _draw_paths(own, state.values[:, group.above], children, moves.noisy)
            state = state._replace(values=_written(state.values, group.own, paths))
        state = _draw_children(problem, state, keys, group, moves)
    return state


def _select(problem: Problem, state: State, keys: Tensor, rows: Tensor) -> Variables:
    spans, laws = problem.spans[:, rows], Laws(*(part[:, rows] for part in state.laws))
    return Variables(state.values[:, rows], laws, spans[..., 0], spans[..., 1], keys[:, rows])


def _written(table: Tensor, rows: Tensor, new: Tensor) -> Tensor:
    """Replace some rows, except for the empty one."""
    return torch.cat([table.index_copy(1, rows.flatten(), new.flatten(1, 2))[:, :-1], table[:, -1:]], 1)


def _time(variables: Variables) -> tuple[Tensor, Tensor]:
    """Return the periods (..., time) since each variable's first, and whether they lie in its span."""
    time = torch.arange(variables.values.shape[-1], device=variables.values.device)
    age = time - variables.first[..., None]
    return age, (age >= 0) & (time <= variables.last[..., None])


def _filters(variables: Variables) -> Tensor:
    """Return the taps (..., time, order + 1) that make each period's error standard normal; zero off the span."""
    taps, weights = whiteners(variables.laws.ar)
    taps = taps * (weights / variables.laws.variance[..., None]).sqrt()[..., None]
    age, inside = _time(variables)
    return taps.take_along_dim(age.clamp(0, taps.shape[-1] - 1)[..., None], -2) * inside[..., None]


def _whiten(filters: Tensor, series: Tensor) -> Tensor:
    return (filters * windows(series[..., None, :], filters.shape[-1] - 1)).sum(-1)


def _noise(variables: Variables, slot: int, count: int) -> Tensor:
    slots = torch.arange(slot, slot + count, device=variables.keys.device)
    return normal_at(variables.keys[..., None], slots).to(variables.values.dtype)


def _path_noise(variables: Variables, noisy: bool) -> Tensor:
    if not noisy:
        return torch.zeros_like(variables.values)
    slot = _AR_SLOT + variables.laws.ar.shape[-1] + variables.laws.loadings.shape[-1]
    return _noise(variables, slot, variables.values.shape[-1])


def _posterior(filters: Tensor, loadings: Tensor, targets: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """Return the band and the vector of a path, from equations `target = loadings . window + error`.

    Args:
        filters: (..., equations, time, order + 1) from `_filters`.
        loadings: (..., equations, width).
        targets: (..., equations, time).
        stride: the path's entries per period.
    """
    order = filters.shape[-1] - 1
    shifted = torch.stack([pad(loadings, (a * stride, (order - a) * stride)) for a in range(order + 1)], -2)
    design = (filters @ shifted).transpose(-3, -2)
    pulls = matvec(design.mT, _whiten(filters, targets).mT)
    return band_of_windows(design.mT @ design, stride), sum_windows(pulls, stride)


def _draw_paths(own: Variables, parents: Tensor, children: Variables, noisy: bool) -> Tensor:
    """Draw each node's factors (batch, nodes, factors, time) jointly over all periods."""
    factors, width = own.laws.loadings.shape[-2:]
    # A factor's own equation acts as one more child, which sees it with loading one.
    itself = pad(torch.eye(factors, dtype=parents.dtype, device=parents.device), (width - factors, 0))
    inherited = own.laws.loadings @ windows(parents, width // factors - 1).mT
    band, right = _posterior(
        torch.cat([_filters(own), _filters(children)], 2),
        torch.cat([itself.expand_as(own.laws.loadings), children.laws.loadings], 2),
        torch.cat([inherited, children.values], 2),
        factors,
    )
    paths = draw_banded(band, right, _path_noise(own, noisy).mT.flatten(-2), _time(own)[1].mT.flatten(-2))
    return paths.unflatten(-1, (-1, factors)).mT


def _draw_children(problem: Problem, state: State, keys: Tensor, group: Group, moves: Moves) -> State:
    children, free = _select(problem, state, keys, group.below), problem.free[:, group.below]
    factors, width = group.own.shape[-1], children.laws.loadings.shape[-1]
    regressors = windows(state.values[:, group.own], width // factors - 1)
    laws = children.laws
    if moves.laws:
        laws = laws._replace(loadings=_draw_loadings(children, regressors, free[..., :width], problem.prior, factors))
    common = laws.loadings @ regressors.mT
    errors = children._replace(values=children.values - common, laws=laws)
    if moves.laws:
        errors = errors._replace(laws=laws._replace(ar=_draw_ar(errors, free[..., width:], problem.prior)))
        variance, density = _draw_variance(errors, problem.prior)
        errors = errors._replace(laws=errors.laws._replace(variance=variance))
        tables = (_written(old, group.below, new) for old, new in zip(state.laws, errors.laws, strict=True))
        state = State(state.values, Laws(*tables), _written(state.density, group.below, density))
    if problem.gaps or (problem.edges and moves.edges):
        wanted = problem.spans[:, group.below, 2:] >= (EDGES if moves.edges else GAPS)
        unknown = wanted & (problem.missing[:, group.below] > 0)
        filled = torch.where(unknown, common + _draw_missing(errors, unknown, moves.noisy), children.values)
        state = state._replace(values=_written(state.values, group.below, filled))
    return state


def _draw_coefficients(
    design: Tensor, target: Tensor, old: Tensor, free: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
) -> Tensor:
    """Draw the free coefficients of a regression with standard normal errors; the others keep their values."""
    fixed, gram = old * (1 - free), design.mT @ design
    cross = (matvec(design.mT, target) - matvec(gram, fixed) + mean / variance) * free
    lower = cholesky(gram * outer(free, free) + torch.diag_embed(free / variance + 1 - free))
    half = solve_triangular(lower, cross[..., None], upper=False) + (noise * free)[..., None]
    return fixed + solve_triangular(lower.mT, half, upper=True)[..., 0]


def _draw_loadings(children: Variables, regressors: Tensor, free: Tensor, prior: Tensor, factors: int) -> Tensor:
    filters, width = _filters(children), free.shape[-1]
    order = filters.shape[-1] - 1
    lagged = windows(regressors.mT, order).unflatten(-1, (order + 1, width))
    design = (filters.transpose(-3, -2) @ lagged).transpose(-3, -2)
    mean = pad(prior[0].expand(factors), (width - factors, 0))
    noise = _noise(children, _AR_SLOT + order, width)
    target = _whiten(filters, children.values)
    return _draw_coefficients(design, target, children.laws.loadings, free, mean, prior[1], noise)


def _score(errors: Variables, ar: Tensor, periods: Tensor) -> tuple[Tensor, Tensor]:
    """Return, over some periods, the errors' whitened sum of squares and the sum of their log precisions."""
    filters = _filters(errors._replace(laws=errors.laws._replace(ar=ar)))
    squares = _whiten(filters, errors.values).square().where(periods, 0).sum(-1)
    return squares, 2 * filters[..., -1].where(periods, 1).log().sum(-1)


def _draw_ar(errors: Variables, free: Tensor, prior: Tensor) -> Tensor:
    """Propose from the regression on lags, and accept by the density of the start (Chib and Greenberg 1994)."""
    old, order = errors.laws.ar, free.shape[-1]
    age, inside = _time(errors)
    scale = (inside & (age >= order)) / errors.laws.variance.sqrt()[..., None]
    lagged = (windows(errors.values[..., None, :], order) * scale[..., None]).flip(-1)
    mean, noise = pad(prior[2:3], (0, order - 1)), _noise(errors, _AR_SLOT, order)
    new = _draw_coefficients(lagged[..., 1:], lagged[..., 0], old, free, mean, prior[3], noise)
    (squares, logs), (new_squares, new_logs) = (_score(errors, ar, inside & (age < order)) for ar in (old, new))
    gain = (new_logs - logs - new_squares + squares) / 2
    accept = (whiteners(new)[1] > 0).all(-1) & (uniform_at(errors.keys, _ACCEPT_SLOT).log() < gain)
    return new.where(accept[..., None], old)


def _draw_variance(errors: Variables, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Return new variances, and the errors' log density under them."""
    old, count = errors.laws.variance, errors.last - errors.first + 1
    squares, logs = _score(errors, errors.laws.ar, _time(errors)[1])
    uniform = uniform_at(errors.keys, _GAMMA_SLOT + 1).to(old.dtype)
    gamma, valid = try_gamma((prior[4] + count) / 2, _noise(errors, _GAMMA_SLOT, 1)[..., 0], uniform)
    new = ((prior[4] * prior[5] + squares * old) / (2 * gamma)).where(valid, old)
    return new, (logs - count * (2 * math.pi * new / old).log() - squares * old / new) / 2


def _draw_missing(errors: Variables, unknown: Tensor, noisy: bool) -> Tensor:
    """Draw the unknown errors of each series jointly, given its others."""
    time = torch.arange(unknown.shape[-1], device=unknown.device)
    first = time.where(unknown, errors.first[..., None]).amin(-1).minimum(errors.first)
    last = time.where(unknown, errors.last[..., None]).amax(-1).maximum(errors.last)
    filters = _filters(errors._replace(first=first, last=last))[..., None, :, :]
    known = errors.values.masked_fill(unknown, 0)[..., None, :]
    band, right = _posterior(filters, torch.ones_like(known[..., :1]), -known, 1)
    return draw_banded(band, right, _path_noise(errors, noisy), unknown)
