"""The joint density of the data and all unseen values, as one banded system (Chan and Jeliazkov 2009).

Each period's unknowns are its factors, the slow series' high-frequency values, and a Lagrange multiplier for
each slow series that makes those values aggregate to the observations exactly. A precision is less forgiving
than a covariance, so the system is always in float64.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import LimitError
from torchfactor.core.linalg import diagonal, eye_like, inverse_and_logdet, matvec, outer, unpack
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import tree_map
from torchfactor.models.dynamic.links import Links, add_at, gap_moments, latest_seen, pick
from torchfactor.models.dynamic.problem import Aggregates, Params, Problem, collapse
from torchfactor.statespace.banded.smoother import solve_banded

MAX_BAND_CELLS = 2**28
# Gaps up to this length cost too little to be worth setting their panels apart.
_SHORT_GAP = 16


class PathSolution(NamedTuple):
    """Without the multipliers: `size` counts the factors and the slow series."""

    loglik: Tensor  # (batch,)
    means: Tensor  # (batch, time, size)
    covariances: Tensor  # (batch, time, lags + 1, size, size) with the earlier periods that each is tied to
    probed: Tensor  # (batch, time, size, probes) covariances with the probes


def band_shape(problem: Problem) -> tuple[int, int, int, int]:
    """Return one panel's band's shape, or refuse it."""
    structure = problem.structure
    lags = max(structure.lags, structure.window // 2, problem.links.longest if problem.links else 1)
    size = structure.n_factors + 2 * len(structure.slow)
    shape = (problem.panels.values.shape[1] + structure.presample, lags + 1, size, size)
    if math.prod(shape) > MAX_BAND_CELLS:
        raise LimitError(
            f"{size} unknowns a period, tied across {lags} periods, are past the limit of {MAX_BAND_CELLS:,} entries; "
            "use fewer lower-frequency series, or with AR(1) errors drop the series with the longest gap"
        )
    return shape


def similar_bands(problem: Problem) -> list[Tensor]:
    """Split a batch's positions into parts whose bands fit in memory, and are about equally wide.

    A band is as wide as the longest gap in its batch, so one panel could slow all the others a hundredfold.
    """
    gaps = torch.zeros_like(problem.panels.lengths)
    if problem.structure.plain:
        return [torch.arange(len(gaps), device=gaps.device)]
    if problem.links is not None:
        gaps = pad(problem.links.distant.gap, (0, 1)).amax(1)
    periods, depth, size, _ = band_shape(problem._replace(links=None))
    kinds, parts = gaps.clamp_min(_SHORT_GAP).log2().ceil(), []
    for kind in kinds.unique():
        members = (kinds == kind).nonzero()[:, 0]
        cells = periods * max(depth, int(gaps[members].max()) + 1) * size**2
        parts += members.split(slice_size(cells, gaps.device, "memory"))
    return parts


def solve_path(problem: Problem, params: Params, probes: Tensor | None = None) -> PathSolution:
    """Condition on the data. `probes` (batch, time, size, k) are weights of linear combinations of the path."""
    structure, fused = problem.structure, problem.panels.fused
    shape, factors, slow = band_shape(problem), structure.n_factors, len(structure.slow)
    wide = tree_map(Tensor.double, params)
    band = wide.noise.new_zeros(len(wide.noise), *shape)
    right = band.new_zeros(len(band), shape[0], shape[2])
    own, rows = band[..., :factors, :factors], slice(structure.presample, None)

    # Each part adds to the system, and returns what it adds to minus twice the log density at zero.
    deviance = _add_dynamics(own, right[..., :factors], wide, fused)
    if problem.links is None:
        information, signal, noise_loglik = collapse(problem, params)
        own[:, rows, 0] += unpack(information)
        right[:, rows, :factors] += signal
        deviance = deviance - 2 * noise_loglik
    else:
        deviance = deviance + _add_links(own[:, rows], right[:, rows, :factors], problem.links, params, fused)
    if problem.aggregates is not None:
        deviance = deviance + _add_aggregates(band, right, problem.aggregates, wide)

    sides = right[..., None] if probes is None else torch.cat([right[..., None], pad(probes, (0, 0, 0, slow))], -1)
    values, logdet, inverse = solve_banded(band, sides, slow, fused, _reach(problem) if fused else None)
    loglik, size = -0.5 * (deviance + logdet - (right * values[..., 0]).sum((1, 2))), factors + slow
    return PathSolution(loglik, values[:, :, :size, 0], inverse[..., :size, :size], values[:, :, :size, 1:])


def _reach(problem: Problem) -> Tensor | None:
    """Return how many periods back each one is tied (batch, time), so that a long gap widens its own period alone."""
    structure, observed = problem.structure, problem.panels.observed
    if problem.links is None:
        return None
    latest = pad(latest_seen(observed), (0, 0, 1, -1), value=-1)
    gaps = (torch.arange(latest.shape[1], device=latest.device)[:, None] - latest) * ((latest >= 0) & (observed > 0))
    return pad(gaps, (0, 1, structure.presample, 0)).amax(-1).clamp_min(max(structure.lags, structure.window // 2))


def _add_dynamics(band: Tensor, right: Tensor, params: Params, fused: bool) -> Tensor:
    """Add the factors' VAR, whose first `lags` periods are the initial state."""
    periods, size = right.shape[1:]
    lags = params.transition.shape[-1] // size
    shock_precision, shock_logdet = inverse_and_logdet(params.state_cov, fused)
    initial, initial_logdet = inverse_and_logdet(params.initial_cov, fused)
    shock = torch.cat([eye_like(shock_precision).expand_as(shock_precision), -params.transition], -1)
    joint, first = (
        matrix.unflatten(2, (-1, size)).unflatten(1, (-1, size)).transpose(2, 3)
        for matrix in (shock.mT @ shock_precision @ shock, initial)
    )
    for lag in range(lags + 1):
        band[:, lags - lag : periods - lag, : lags + 1 - lag] += joint[:, None, lag, lag:]
    for lag in range(lags):
        band[:, lags - 1 - lag, : lags - lag] += first[:, lag, lag:]
    score = matvec(initial, params.initial_mean)
    right[:, :lags] += score.unflatten(1, (lags, size)).flip(1)
    return (periods - lags) * shock_logdet + initial_logdet + (score * params.initial_mean).sum(-1)


def _add_links(band: Tensor, right: Tensor, links: Links, params: Params, fused: bool) -> Tensor:
    """Add the fast series with AR(1) errors; see links.py."""
    (present, now, before, sums), distant = links.adjacent, links.distant
    batch, periods, depth, size, _ = band.shape
    loadings, noise, persistence = (values[:, : sums.shape[1]] for values in params[:3])
    rho, weighted = persistence[..., None], loadings / noise[..., None]
    products = outer(loadings, weighted).flatten(2)

    blocks = present @ torch.cat([products, -rho * products, rho**2 * products], -1)
    blocks = blocks.view(batch, periods - 1, 3, size, size)
    band[:, 1:, :2] += blocks[:, :, :2]
    band[:, :-1, 0] += blocks[:, :, 2]
    pair = torch.cat([weighted, -rho * weighted], -1)
    signal = now @ pair - before @ (rho * pair)
    right[:, 1:] += signal[..., :size]
    right[:, :-1] += signal[..., size:]
    squares = sums[..., 1] - 2 * persistence * sums[..., 2] + persistence**2 * sums[..., 3]
    deviance = (sums[..., 0] * (2 * math.pi * noise).log() + squares / noise).sum(-1)

    decay, rel_var = (pick(x.flatten(1), distant.slot) for x in gap_moments(rho, links.gaps[:, None]))
    weight, innovation = distant.present / rel_var, distant.now - decay * distant.before
    linked, score = pick(products, distant.series), pick(weighted, distant.series) * (weight * innovation)[..., None]
    earlier, totals = distant.period - distant.gap, linked.new_zeros(batch, periods * depth, size * size)
    add_at(totals, distant.period * depth, linked * weight[..., None], fused)
    add_at(totals, distant.period * depth + distant.gap, linked * (-decay * weight)[..., None], fused)
    add_at(totals, earlier * depth, linked * (decay**2 * weight)[..., None], fused)
    band += totals.view(band.shape)
    scores = add_at(score.new_zeros(right.shape), distant.period, score, fused)
    right += add_at(scores, earlier, -decay[..., None] * score, fused)
    variance = pick(noise, distant.series) * rel_var
    return deviance + (distant.present * ((2 * math.pi * variance).log() + innovation**2 / variance)).sum(-1)


def _add_aggregates(band: Tensor, right: Tensor, aggregates: Aggregates, params: Params) -> Tensor:
    """Add the slow series' stationary errors, and the constraints that their observations set."""
    batch, periods, depth, slow = aggregates.earlier.shape
    loadings, noise, rho = (values[:, -slow:] for values in params[:3])
    factors, size = loadings.shape[-1], loadings.shape[-1] + slow
    errors = torch.cat([-loadings, torch.eye(slow, dtype=band.dtype, device=band.device).expand(batch, -1, -1)], -1)
    own, linked, lagged = (errors.mT @ (errors * (weight / noise)[..., None]) for weight in (1, -rho, rho**2))
    band[:, :, 0, :size, :size] += own[:, None]
    band[:, 1:, 1, :size, :size] += linked[:, None]
    band[:, 1:-1, 0, :size, :size] += lagged[:, None]

    diagonal(band[:, :, :depth, size:, factors:size]).copy_(aggregates.earlier)
    diagonal(band[:, :, :depth, factors:size, size:]).copy_(aggregates.later)
    diagonal(band[:, :, 0, size:, size:]).copy_(aggregates.observed - 1)  # An unused multiplier stands alone.
    right[..., size:] = aggregates.values
    constants = math.log(2 * math.pi) * aggregates.observed.sum(1, dtype=band.dtype)
    return (periods * noise.log() - (1 - rho**2).log() + constants).sum(-1)
