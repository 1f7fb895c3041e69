"""The series' scales, the screening of panels, and starting values for the search.

Starts come from principal components of the standardised changes (`moves`), and autoregressions by Burg's method.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.autoregression import unbounded
from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import ridged, solve_spd, symmetric
from torchfactor.core.random import Streams
from torchfactor.core.rows import first_true, last_true
from torchfactor.core.status import Status
from torchfactor.models.coincident.structure import Free, Structure
from torchfactor.models.coincident.system import Indexes
from torchfactor.models.common.levels.aggregation import neighbours
from torchfactor.models.common.levels.screening import Faults, collinear

_FILTER_LENGTH = 24


class Changes(NamedTuple):
    mean: Tensor  # (batch, series) of the level, per row
    unit: Tensor  # (batch, series) standard deviation of the change from row to row
    values: Tensor  # (batch, time, series) standardised changes since the previous observation; else NaN


def changes(problem: Indexes) -> Changes:
    """Measure the changes as a random walk's would be measured: a gap of g rows has g times the variance."""
    s, per_row = problem.structure, problem.observed / problem.weights
    seen, cumulated = ~per_row.isnan(), problem.rows.new_tensor(s.cumulated, dtype=torch.bool)
    previous = torch.nn.functional.pad(neighbours(seen)[0], (0, 0, 1, -1), value=-1)
    moves = (per_row - per_row.gather(1, previous.clamp_min(0))).masked_fill(previous < 0, torch.nan)
    moves = per_row.where(cumulated, moves)
    gaps = (problem.rows[:, None] - previous).masked_fill(cumulated, 1).to(moves.dtype)
    gaps = gaps.masked_fill(moves.isnan(), torch.nan)
    moves = (moves - gaps * moves.nansum(1, keepdim=True) / gaps.nansum(1, keepdim=True)) / gaps.sqrt()
    spread = (moves.square().nansum(1) / ((~moves.isnan()).sum(1) - 1)).sqrt()
    # Averaging over a period hides this share of a random walk's variance (Working 1960).
    kept = [
        (2 + ratio**-2) / 3 if kind in ("sum", "mean") and not flow else 1.0
        for ratio, kind, flow in zip(s.ratios, s.conversions, s.cumulated, strict=True)
    ]
    return Changes(per_row.nanmean(1), spread / spread.new_tensor(kept).sqrt(), moves / spread[:, None])


def screen(problem: Indexes, moves: Changes, fixed: bool) -> Faults:
    """Find the panels that cannot be fitted, or to which fixed parameters cannot be applied."""
    s, seen = problem.structure, ~problem.observed.isnan()
    faults, numbers = Faults(seen), range(s.n_series)
    faults.note(Status.INFINITE_VALUE, problem.observed.isinf().any(1), s.columns)
    faults.note(Status.INFINITE_VALUE, problem.terms[..., 2:].isinf().any(1), s.regressors)
    faults.note(Status.OFF_GRID, (seen & ~problem.ends).any(1), s.columns)
    needed = [1 if fixed else s.fewest_observations(i) for i in numbers]
    faults.note(Status.TOO_SHORT, seen.sum(1) < problem.rows.new_tensor(needed), s.columns)
    if fixed:
        return faults
    first, last = first_true(seen), last_true(seen)
    overlaps = (first[:, :, None] < last[:, None]) & (last[:, :, None] > first[:, None])
    faults.note(Status.NO_OVERLAP, overlaps.sum(2) < 2, s.columns)

    for i in numbers:
        if s.affected[i]:
            found = collinear(problem.aggregated_terms(i) * seen[..., i, None])[:, -len(s.affected[i]) :]
            faults.note(Status.COLLINEAR, found, [s.regressors[k] for k in s.affected[i]])
    faults.note(Status.COLLINEAR, ~(moves.unit > 1e-12 * problem.observed.nan_to_num(0.0).abs().amax(1)), s.columns)
    for ratio in set(s.ratios):
        alike = [i for i in numbers if s.ratios[i] == ratio]
        values = moves.values[..., alike]
        complete = ~values.isnan().any(2, keepdim=True)
        found = collinear(torch.cat([complete.to(values.dtype), values.where(complete, 0)], 2))[:, 1:]
        faults.note(Status.COLLINEAR, found & (complete.sum(1) > len(alike) + 2), [s.columns[i] for i in alike])
    return faults


def starting_points(structure: Structure, moves: Changes, count: int, seed: int) -> Tensor:
    """Return (batch, count, parameters).

    The first starts give principal components to the indexes in every rotation of their order. Of the later
    ones, every third is one of those, shaken. The others have small random loadings on indexes that are all
    persistent, since components miss the maxima at which two indexes share the slow movements. The random
    numbers are the same for every panel.
    """
    s, seen = structure, ~moves.values.isnan()
    # A change that spans several rows stands in each of them.
    after = neighbours(seen)[1].clamp_max(seen.shape[1] - 1)
    present = ~moves.values.gather(1, after).isnan() & (neighbours(seen)[0] >= 0)
    values = moves.values.gather(1, after).where(present, 0).nan_to_num(0.0, 0.0, 0.0)
    factors = _components(values, s.n_indexes)
    rotations = [_regress(s, values, present, factors.roll(k, 2)) for k in range(s.n_indexes)]
    slow = rotations[0].angles.clone()
    for k in range(s.n_indexes):
        slow[:, k] = rotations[(k + 1) % s.n_indexes].angles[:, k]
    points = [s.pack(rotation) for rotation in rotations[:count]]
    noise = Streams.seeded(f"coincident {seed}" if seed else "coincident", count, values.device).normal(sum(s.sizes))
    for number in range(len(points), count):
        (loadings, angles, deviations), shake = rotations[number % s.n_indexes], s.unpack(noise[number, None])
        if (number - s.n_indexes) % 3 == 2:
            free = Free(
                loadings * (1 + 0.7 * shake.loadings),
                angles + 0.5 * shake.angles,
                deviations * (0.5 * shake.deviations).exp(),
            )
        else:
            free = Free(0.1 * shake.loadings.expand_as(loadings), slow, deviations)
        points.append(s.pack(free))
    return torch.stack(points, 1)


def rough_covariance(structure: Structure, point: Tensor, counts: Tensor) -> Tensor:
    """Guess the estimates' covariance (batch, parameters, parameters) from the observations per series."""
    loadings, angles, deviations = structure.unpack(point)
    noise = deviations.square().clamp_min(0.01) / counts
    rows = torch.cat([counts.amax(1, keepdim=True).expand(-1, structure.n_indexes), counts], 1)
    guess = Free(
        noise[..., None, None].expand_as(loadings), 1 / rows[..., None].to(noise.dtype).expand_as(angles), noise
    )
    return structure.pack(guess).diag_embed()


def _components(values: Tensor, count: int) -> Tensor:
    """Find principal components, rotated to be uncorrelated at lag one too, the least persistent first."""
    sizes, vectors = leading_eigen(ridged(values.mT @ values), count)
    factors = values @ vectors / sizes.sqrt()[:, None].clamp_min(1e-12)
    lagged = symmetric(factors[:, 1:].mT @ factors[:, :-1])
    factors = factors @ leading_eigen(2 * torch.eye(count).to(lagged) - lagged, count)[1]
    tilt = torch.linspace(1, 2, values.shape[2]).to(values)
    return factors * (factors.mT @ values @ tilt).sign()[:, None]


def _regress(s: Structure, values: Tensor, present: Tensor, factors: Tensor) -> Free:
    weights = present.to(values.dtype)
    grams = torch.einsum("btn,bti,btj->bnij", weights, factors, factors)
    loadings = solve_spd(ridged(grams), (values.mT @ factors)[..., None])[..., 0]
    residuals = (values - factors @ loadings.mT) * weights
    active = present.any(2, keepdim=True)
    inverted = [_invert(factors[..., k], s.filters[k]) for k in range(s.n_indexes)]
    paths = torch.cat([torch.stack(inverted, 2) * active, residuals], 2)
    counts = torch.cat([active.expand(-1, -1, s.n_indexes), present], 2).sum(1)

    # Burg's recursion gives partial autocorrelations, and the shocks along with them.
    forward, backward, partials = paths, paths, [paths[:, 0, :, None][..., :0]]
    for lag in range(s.longest):
        backward = torch.nn.functional.pad(backward, (0, 0, 1, -1))
        partial = 2 * (forward * backward).sum(1) / (forward.square() + backward.square()).sum(1).clamp_min(1e-12)
        partial = partial.clamp(-0.95, 0.95) * partial.new_tensor([lag < order for order in s.orders])
        forward, backward = forward - partial[:, None] * backward, backward - partial[:, None] * forward
        partials.append(partial[..., None])
    shocks = (forward.square().sum(1) / counts).sqrt()
    loadings = (loadings * shocks[:, None, : s.n_indexes])[..., None]
    return Free(
        torch.nn.functional.pad(loadings, (0, s.loading_lags)),
        unbounded(torch.cat(partials, 2)),
        shocks[:, s.n_indexes :].clamp_min(0.1),
    )


def _invert(path: Tensor, weights: list[float]) -> Tensor:
    """Undo a moving average of (batch, time), by the first terms of its inverse."""
    inverse = [1.0]
    for lag in range(1, _FILTER_LENGTH if len(weights) > 1 else 1):
        inverse.append(-sum(weight * inverse[lag - k] for k, weight in enumerate(weights[1 : lag + 1], 1)))
    padded = torch.nn.functional.pad(path, (len(inverse) - 1, 0))
    return padded.unfold(1, len(inverse), 1) @ path.new_tensor(inverse[::-1])
