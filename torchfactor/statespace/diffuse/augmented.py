"""De Jong's (1991) augmented filter and smoother for sparse systems, on either compute path.

The `effects` are the unknown starting values and regression coefficients. Every mean has a column for each of
them and one for the constant, so one pass gives their generalised least squares estimates too.
"""

import functools
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.kernels.launch import Kernel
from torchfactor.core.linalg import diagonal, outer
from torchfactor.core.random import Streams
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import concatenate, leaves, take
from torchfactor.statespace.diffuse.sparse import Layout, Moments, Part, Solution, System, Trace
from torchfactor.statespace.diffuse.tensor import Pass

_OPTIONAL = ("gradient", "mean", "variance", "errors", "weights")
AUGMENTED = Kernel(
    [Path(__file__).parent / "kernels" / "augmented.h"],
    reals=("data", "coefficients", "drivers", *Solution._fields, *_OPTIONAL),
    integers=("table",),
    sizes=(
        *("task", "periods", "series", "rows", "states", "columns", "most_rows"),
        *("n_coefficients", "n_drivers", "integrated", "concentrated", "joint"),
    ),
    examples=[{"STATES": 0, "COLUMNS": 0}, {"STATES": 2, "COLUMNS": 4}],
)
# In tiny systems the loops cost more than their arithmetic. A large batch repays a compilation for its sizes.
_WIDEST_UNROLLED, _FEWEST_UNROLLED = 10, 256


class _Task(IntEnum):
    LIKELIHOOD = 0
    SCORE = 1
    SMOOTH = 2
    TRACE = 3


class Filtered(NamedTuple):
    """What the data up to each period say, with the effects estimated from those data alone.

    Where they do not yet determine a value, it is NaN and its variance infinite. Variances have unit scale.
    """

    rows: Moments
    innovations: Tensor  # (batch, time, series) given the earlier series of the period too; NaN if missing
    innovation_var: Tensor  # (batch, time, series)


def solve(system: System) -> Solution:
    """Find the likelihood and the effects."""
    return _launch(system, _Task.LIKELIHOOD) if system.fused else Pass(system, keep=False).solution


def score(system: System) -> tuple[Tensor, Tensor]:
    """Return the log likelihood (batch,) and its gradient with respect to the coefficients."""
    if system.fused:
        gradient = system.data.new_empty(system.coefficients.shape)
        return _launch(system, _Task.SCORE, gradient=gradient).loglik, gradient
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
        return _launch(system, _Task.SMOOTH, joint, **moments._asdict()), moments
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
    _launch(system, _Task.TRACE, joint, errors=errors, weights=weights, mean=mean, variance=variance)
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


def _launch(system: System, task: _Task, joint: bool = False, **outputs: Tensor) -> Solution:
    layout, data = system.layout, system.data
    batch, periods, series = data.shape
    states, effects, width = layout.states, layout.effects, layout.states + layout.effects + 1
    shapes = ((), (effects,), (effects, effects), ())
    solution = Solution(*(data.new_empty(batch, *shape) for shape in shapes))
    kept = periods if task in (_Task.SCORE, _Task.SMOOTH) else 1
    scratch = 4 * len(layout.entries) + system.coefficients.shape[1] + 2 * (effects + 1) ** 2
    scratch += 2 * (states + layout.rows + 1) * width + 2 * series + kept * (states + series) * (width + 1)
    unrolled = width <= _WIDEST_UNROLLED and batch >= _FEWEST_UNROLLED
    AUGMENTED(
        {"STATES": states * unrolled, "COLUMNS": (effects + 1) * unrolled},
        data=data,
        coefficients=system.coefficients,
        drivers=system.drivers,
        table=_table(layout, data.device).expand(batch, -1),
        **solution._asdict(),
        **dict.fromkeys(_OPTIONAL) | outputs,
        task=int(task),
        periods=periods,
        series=series,
        rows=layout.rows,
        states=states,
        columns=effects + 1,
        most_rows=max(states, layout.rows),
        n_coefficients=system.coefficients.shape[1],
        n_drivers=system.drivers.shape[2],
        integrated=system.integrated,
        concentrated=system.concentrated,
        joint=joint,
        scratch=scratch,
        work=periods * (series + 4) * (states + 2) * width,
    )
    return solution


@functools.lru_cache(maxsize=64)
def _table(layout: Layout, device: torch.device) -> Tensor:
    """Pack the entries as the kernel reads them, with the transposed transition as a last part."""
    moves = [entry for entry in layout.entries if entry.part == Part.TRANSITION]
    entries = [tuple(entry) for entry in layout.entries]
    entries = sorted(entries + [(len(Part), e.column, e.row, e.coefficient, e.driver) for e in moves])
    rows = range(max(layout.states, layout.rows))
    starts = [bisect_left(entries, (part, row)) for part in range(len(Part) + 1) for row in rows]
    words = [*starts, len(entries), *(number for entry in entries for number in entry[1:])]
    return torch.tensor([words], device=device)


def random_system(batch: int, device: torch.device, periods: int = 7) -> System:
    """Make a small system in which every part has both fixed and driven entries, with data missing."""
    streams, layout = Streams.seeded("augmented", batch, device), Layout(states=3, rows=3, effects=2)
    count = 0
    for part in Part:
        rows, columns = layout.shape(part)
        for row in range(rows):
            for column in range(columns):
                variances = part in (Part.ADDED, Part.INITIAL) and column < layout.states
                if row == column or not variances:
                    layout.add(part, row, column, count, count % 3 - 1)
                    count += 1
    data = streams.normal(periods, 2).masked_fill(streams.uniform(periods, 2) < 0.2, torch.nan)
    return System(layout, data, streams.uniform(count) / 2 + 0.1, streams.uniform(periods, 2) + 0.2, 1, True)


def kernel_agrees(device: torch.device) -> bool:
    """Compare both paths on a tiny problem."""
    plain = random_system(4, device)
    ours, theirs = (
        leaves((score(system), smooth(system), _trace(system, False))) for system in (replace(plain, fused=True), plain)
    )
    return all(torch.allclose(a, b, 1e-7, 1e-9, equal_nan=True) for a, b in zip(ours, theirs, strict=True))
