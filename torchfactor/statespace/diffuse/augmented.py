"""De Jong's (1991) augmented filter and smoother for sparse systems, on either compute path.

The `effects` are the unknown starting values and regression coefficients. Every mean has a column for each of
them and one for the constant, so one pass gives their generalised least squares estimates too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.linalg import diagonal, outer
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import concatenate, take
from torchfactor.statespace.diffuse.fused import Task, launch
from torchfactor.statespace.diffuse.sparse import Moments, Solution, System, Trace
from torchfactor.statespace.diffuse.tensor import Pass


class Filtered(NamedTuple):
    """What the data up to each period say, with the effects estimated from those data alone.

    Where they do not yet determine a value, it is NaN and its variance infinite. Variances have unit scale.
    """

    rows: Moments
    innovations: Tensor  # (batch, time, series) given the earlier series of the period too; NaN if missing
    innovation_var: Tensor  # (batch, time, series)


def solve(system: System) -> Solution:
    """Find the likelihood and the effects."""
    return launch(system, Task.LIKELIHOOD) if system.fused else Pass(system, keep=False).solution


def score(system: System) -> tuple[Tensor, Tensor]:
    """Return the log likelihood (batch,) and its gradient with respect to the coefficients."""
    if system.fused:
        gradient = system.data.new_empty(system.coefficients.shape)
        return launch(system, Task.SCORE, gradient=gradient).loglik, gradient
    runs = map(Pass, _parts(system))
    return concatenate([(run.solution.loglik, run.score()) for run in runs])


def score_through(build: Callable[[Tensor], Tensor], system: System, point: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log likelihood and its gradient at parameters that `build` turns into coefficients."""
    with torch.inference_mode(False), torch.enable_grad():
        point = point.clone().requires_grad_()
        coefficients = build(point)
    loglik, gradient = score(replace(system, coefficients=coefficients.detach()))
    return loglik, torch.autograd.grad(coefficients, point, gradient)[0]


def smooth(system: System, joint: bool = False) -> tuple[Solution, Moments]:
    """Find the rows given all the data; `joint` asks for their covariances within a period."""
    if system.fused:
        moments = Moments(_empty_rows(system, 1), _empty_rows(system, 1 + joint))
        return launch(system, Task.SMOOTH, joint, **moments._asdict()), moments
    runs = map(Pass, _parts(system))
    return concatenate([(run.solution, run.smooth(joint)) for run in runs])


def run_filter(system: System, joint: bool = False) -> Filtered:
    """Find the rows given the data so far, and the innovations (Frale 2008, section 4.1)."""
    width = int((system.layout.effects + 1) * (1 + system.data.shape[2]) ** 0.5) + system.layout.states
    return concatenate([_resolve(_trace(part, joint)) for part in _parts(system, width)])


def _parts(system: System, width: int = 0) -> list[System]:
    """Slice the batch for work that keeps a square matrix for every period, by default as wide as [P | A]."""
    width = width or system.layout.states + system.layout.effects + 1
    batch, periods, _ = system.data.shape
    size = slice_size(periods * width**2, system.data.device, "memory", multiple=8)
    return [take(system, slice(first, first + size)) for first in range(0, batch, size)]


def _trace(system: System, joint: bool) -> Trace:
    if not system.fused:
        return Pass(system).trace(joint)
    data, rows, columns = system.data, system.layout.rows, system.layout.effects + 1
    errors, weights = data.new_empty(*data.shape, columns), data.new_empty(data.shape)
    mean, variance = data.new_empty(*data.shape[:2], rows, columns), _empty_rows(system, 1 + joint)
    launch(system, Task.TRACE, joint, errors=errors, weights=weights, mean=mean, variance=variance)
    return Trace(errors, weights, mean, variance)


def _resolve(trace: Trace) -> Filtered:
    """Replace the effects by their estimates from the observations before each value."""
    errors, weights, columns, variance = trace
    terms = outer(errors, errors * weights[..., None]).flatten(1, 2)
    totals = torch.nn.functional.pad(terms.cumsum(1), (0, 0, 0, 0, 1, 0))
    sizes = torch.maximum(errors.abs().amax((1, 2)), columns.abs().amax((1, 2)))[:, None, None]
    series, joint = weights.shape[2], variance.ndim == 4

    mean, slopes, lost = _eliminate(totals[:, series::series], columns, sizes)
    variance = variance + (slopes @ slopes.mT if joint else slopes.square().sum(-1))
    unknown = lost[..., None] | lost[..., None, :] if joint else lost
    rows = Moments(mean.masked_fill(lost, torch.nan), variance.masked_fill(unknown, torch.inf))

    error, slopes, lost = _eliminate(totals[:, :-1], errors.flatten(1, 2)[:, :, None], sizes)
    lost, missing = lost.view_as(weights), weights == 0
    spread = (1 / weights + slopes.square().sum(-1).view_as(weights)).masked_fill(lost, torch.inf)
    innovations = -error.view_as(weights).masked_fill(lost | missing, torch.nan)
    return Filtered(rows, innovations, spread.masked_fill(missing, torch.nan))


def _eliminate(cross: Tensor, rows: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Predict rows (..., rows, columns) from cross products (..., columns, columns) that may be singular.

    Gaussian elimination passes over each effect that the data do not yet determine. Returns the predictions,
    a root (..., rows, effects) of the covariance that the effects add, and which rows need a passed effect.
    """
    slack, original = torch.finfo(cross.dtype).eps, diagonal(cross)
    slopes, lost = [rows[..., :0]], torch.zeros_like(rows[..., 0], dtype=torch.bool)
    for effect in range(cross.shape[-1] - 1):
        pivot, slope = cross[..., :1, :1], rows[..., :1]
        known = pivot > slack**0.75 * original[..., effect, None, None]
        inverse = known / pivot.where(known, 1).sqrt()
        lost = lost | (~known & (slope.abs() > slack**0.5 * sizes[..., effect, None]))[..., 0]
        slopes.append(slope * inverse)
        top = cross[..., :1, 1:] * inverse
        rows = torch.addcmul(rows[..., 1:], slopes[-1], top, value=-1)
        cross = torch.addcmul(cross[..., 1:, 1:], top.mT, top, value=-1)
    return rows[..., 0], torch.cat(slopes, -1), lost


def _empty_rows(system: System, axes: int) -> Tensor:
    return system.data.new_empty(*system.data.shape[:2], *[system.layout.rows] * axes)
