"""One Gibbs sweep in tensors (Ng, Moench and Potter 2008): the reference for `sweeps.h`, which draws the same numbers.

Every node takes the same step. It draws its `own` factors given its parent's and its children's values, shears and
rescales them, and draws each child's equation and missing cells given them, and last the prior variances of the
children's loadings. Nodes at odd depths step together, then the others.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.counter_random import branch
from torchfactor.core.linalg import matvec
from torchfactor.models.hierarchical.equation import (
    AR_SLOT,
    Variables,
    ages,
    draw_ar,
    draw_loading_var,
    draw_loadings,
    draw_variance,
    filters_of,
    loading_variances,
    noise_of,
    select,
    whiten,
    windows,
    written,
)
from torchfactor.models.hierarchical.rescale import rescale
from torchfactor.models.hierarchical.shear import shear
from torchfactor.models.hierarchical.state import Group, Moves, Params, Prior, Problem, State
from torchfactor.statespace.banded.sampler import band_of_windows, draw_banded, sum_windows


def sweep(problem: Problem, state: State, number: int, moves: Moves) -> State:
    """Run the sweep with this number, which selects its random numbers."""
    keys = branch(problem.keys, number)
    for group in problem.groups:
        if moves.paths:
            state = _draw_paths(problem, state, keys, group, moves)
        if moves.paths and moves.params:
            state = shear(problem, state, keys, group, number)
            state = rescale(problem, state, keys, group, number)
        state = _draw_children(problem, state, keys, group, moves)
    return state


def _path_noise(variables: Variables, noisy: bool) -> Tensor:
    if not noisy:
        return torch.zeros_like(variables.values)
    slot = AR_SLOT + variables.params.ar.shape[-1] + variables.params.loadings.shape[-1]
    return noise_of(variables, slot, variables.values.shape[-1])


def _posterior(
    filters: Tensor, loadings: Tensor, targets: Tensor, stride: int, seen: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the band and the vector of a path, from equations `target = seen * loadings . window + error`.

    Args:
        filters: (..., equations, time, order + 1) from `filters_of`.
        loadings: (..., equations, width).
        targets: (..., equations, time).
        stride: the path's entries per period.
        seen: (..., equations, time) ones and zeros; by default all ones.
    """
    order = filters.shape[-1] - 1
    shifted = torch.stack([pad(loadings, (a * stride, (order - a) * stride)) for a in range(order + 1)], -2)
    design = ((filters if seen is None else filters * windows(seen[..., None, :], order)) @ shifted).transpose(-3, -2)
    scores = matvec(design.mT, whiten(filters, targets).mT)
    return band_of_windows(design.mT @ design, stride), sum_windows(scores, stride)


def _draw_paths(problem: Problem, state: State, keys: Tensor, group: Group, moves: Moves) -> State:
    """Draw each node's factors jointly over all periods.

    In a child's gaps it is the errors that are held, so the drawn cells move with the factors. Holding the cells
    would tie the factors to their last draw wherever a precise series is missing.
    """
    own, children = (select(problem, state, keys, rows) for rows in (group.own, group.below))
    factors, width = own.params.loadings.shape[-2:]

    def explained(variables: Variables, paths: Tensor) -> Tensor:
        return variables.params.loadings @ windows(paths, width // factors - 1).mT

    gaps = problem.missing[:, group.below] * ages(children)[1]
    held = children.values - gaps * explained(children, own.values)
    # A factor's own equation acts as one more child, which sees it with loading one.
    itself = pad(torch.eye(factors, dtype=held.dtype, device=held.device), (width - factors, 0))
    band, right = _posterior(
        torch.cat([filters_of(own), filters_of(children)], 2),
        torch.cat([itself.expand_as(own.params.loadings), children.params.loadings], 2),
        torch.cat([explained(own, state.values[:, group.above]), held], 2),
        factors,
        pad(1 - gaps, (0, 0, factors, 0), value=1.0),
    )
    drawn, log_determinant = draw_banded(
        band, right, _path_noise(own, moves.noisy).mT.flatten(-2), ages(own)[1].mT.flatten(-2)
    )
    paths = drawn.unflatten(-1, (-1, factors)).mT
    values = written(written(state.values, group.own, paths), group.below, held + gaps * explained(children, paths))
    if not moves.params:
        return state._replace(values=values)
    return _with_evidence(state._replace(values=values), group.own[:, :1], -log_determinant[..., None] / 2)


def _with_evidence(state: State, rows: Tensor, terms: Tensor) -> State:
    return state._replace(evidence=written(state.evidence, rows, state.evidence[:, rows] + terms))


def _draw_children(problem: Problem, state: State, keys: Tensor, group: Group, moves: Moves) -> State:
    children, free = select(problem, state, keys, group.below), problem.free[:, group.below]
    factors, width = group.own.shape[-1], children.params.loadings.shape[-1]
    regressors = windows(state.values[:, group.own], width // factors - 1)
    params, prior = children.params, Prior(*problem.prior)
    if moves.params:
        mean, variances = prior.loading_means(factors, width), loading_variances(state, group.own)
        params = params._replace(loadings=draw_loadings(children, regressors, free[..., :width], mean, variances))
        old = state.loading_var[:, group.own]
        new = draw_loading_var(old, params.loadings - mean, free[..., :width], keys[:, group.own], prior)
        state = state._replace(loading_var=written(state.loading_var, group.own, new))
    common = params.loadings @ regressors.mT
    errors = children._replace(values=children.values - common, params=params)
    if moves.params:
        errors = errors._replace(params=params._replace(ar=draw_ar(errors, free[..., width:], prior)))
        variance, density = draw_variance(errors, prior)
        errors = errors._replace(params=errors.params._replace(variance=variance))
        tables = (written(old, group.below, new) for old, new in zip(state.params, errors.params, strict=True))
        state = state._replace(params=Params(*tables), density=written(state.density, group.below, density))
        state = _with_evidence(state, group.below, density)
    if problem.gaps or (problem.most_missing and moves.edges):
        unknown = (problem.missing[:, group.below] > 0) & (ages(children)[1] | moves.edges)
        filled = torch.where(unknown, common + _draw_missing(errors, unknown, moves.noisy), children.values)
        state = state._replace(values=written(state.values, group.below, filled))
    return state


def _draw_missing(errors: Variables, unknown: Tensor, noisy: bool) -> Tensor:
    """Draw the unknown errors of each series jointly, given its others."""
    time = torch.arange(unknown.shape[-1], device=unknown.device)
    first = time.where(unknown, errors.first[..., None]).amin(-1).minimum(errors.first)
    last = time.where(unknown, errors.last[..., None]).amax(-1).maximum(errors.last)
    filters = filters_of(errors._replace(first=first, last=last))[..., None, :, :]
    known = errors.values.masked_fill(unknown, 0)[..., None, :]
    band, right = _posterior(filters, torch.ones_like(known[..., :1]), -known, 1)
    return draw_banded(band, right, _path_noise(errors, noisy), unknown)[0]
