"""The search for rho, with the coefficients and the variance concentrated out (Frale 2008, section 2).

The likelihood often has two peaks, so the climb starts from those of a grid. `point` is the free parameter that
`bounded` turns into rho, and a `height` is a log likelihood.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.autoregression import bounded, unbounded
from torchfactor.core.hessian import covariance
from torchfactor.core.kernels.kernel import Kernel
from torchfactor.core.loop import Callback
from torchfactor.core.maximise import SearchKernel, maximise
from torchfactor.models.disaggregation.system import Regression, coefficients
from torchfactor.statespace.diffuse import augmented, fused
from torchfactor.statespace.diffuse.sparse import System

_GRID_POINTS, _PEAKS = 12, 2
# Summed over an even number of rows, a zigzag cancels. So a rho near -1 can fit about as well as any other while
# it implies wild values, and a peak there must beat the others by the margin of a 5% likelihood ratio test.
_ZIGZAG, _ZIGZAG_MARGIN = -0.8, 1.92
_NEAR_BOUND = 0.2

_SHAPE: dict[str, Any] = {"team": 32, "shared_bytes": 4096, "examples": [fused.ANY_SIZE]}
GRID = Kernel(
    "disaggregation_grid",
    "models/disaggregation/kernels/grid.h",
    reads=("data", "drivers"),
    writes=("starts", "width"),
    tables=("table:word",),
    sizes=(*fused.SIZES, "points"),
    settings=fused.SETTINGS,
    numbers=("low", "high", "zigzag", "margin"),
    **_SHAPE,
)
SEARCH = SearchKernel(
    "disaggregation_search",
    "models/disaggregation/kernels/search.h",
    tables=("data", "drivers", "table:word"),
    sizes=fused.SIZES,
    settings=fused.SETTINGS,
    numbers=("low", "high"),
    **_SHAPE,
)


def search(
    problem: Regression,
    guess: Tensor | None,
    bounds: tuple[float, float],
    max_iter: int,
    tol: float,
    callback: Callback | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Maximise the likelihood over rho, with `guess` (batch,) as one more start. Return rho, iterations and status."""
    system, (low, high) = problem.centred(), bounds

    def build(point: Tensor) -> Tensor:
        return coefficients(bounded(point[:, 0], low, high))

    cancels = problem.spec.conversion in ("sum", "mean") and problem.ratio % 2 == 0
    zigzag = _ZIGZAG if cancels else -1.0
    starts, width = _starts(system, low, high, zigzag)
    if guess is not None:
        starts = torch.cat([starts, unbounded(guess.masked_fill(guess < zigzag, torch.nan), low, high)[:, None]], 1)
    starts, inverse = starts[..., None], width[:, None, None]
    limits: dict[str, Any] = {"max_iter": max_iter, "tol": tol, "callback": callback}
    if system.fused:
        given = fused.arguments(system) | limits
        best = SEARCH.maximise(
            fused.constants(system), starts, inverse, low=low, high=high, work=3 * fused.work(system), **given
        )
    else:
        best = maximise(partial(augmented.score_through, build), system, starts, inverse, **limits)

    # Where the likelihood levels off towards a bound, the climb stops short of it.
    point = best.point
    if (near := point.cos().abs() < _NEAR_BOUND).any():
        edge = point.sin().sign() * (torch.pi / 2)
        point = edge.where(near & (_height(system, build(edge)) >= best.value - tol)[:, None], point)
    return bounded(point[:, 0], low, high), best.n_iter, best.status


def _height(system: System, values: Tensor) -> Tensor:
    return augmented.solve(replace(system, coefficients=values.expand(len(system.data), -1))).loglik


def _starts(system: System, low: float, high: float, zigzag: float) -> tuple[Tensor, Tensor]:
    """Return what `_peaks` finds on the grid. Peaks with a rho below `zigzag` are suspect."""
    if system.fused:
        starts, width = system.data.new_empty(len(system.data), _PEAKS), system.data.new_empty(len(system.data))
        given = fused.arguments(system) | {"low": low, "high": high, "zigzag": zigzag, "margin": _ZIGZAG_MARGIN}
        given |= {"starts": starts, "width": width, "points": _GRID_POINTS}
        GRID(fused.constants(system), side_by_side=True, work=_GRID_POINTS * fused.work(system), **given)
        return starts, width
    # Even steps of the free parameter crowd rho near its bounds, where peaks are narrow. Falling order settles
    # ties for the positive value: stocks seen at an even ratio cannot tell rho from its negative.
    grid = torch.pi * (0.5 - (torch.arange(_GRID_POINTS).to(system.data) + 0.5) / _GRID_POINTS)
    rhos = bounded(grid, low, high)
    heights = torch.stack([_height(system, values) for values in coefficients(rhos)], 1)
    return _peaks(grid, heights.nan_to_num(-torch.inf, -torch.inf, -torch.inf), rhos < zigzag)


def standard_error(problem: Regression, rho: Tensor, bounds: tuple[float, float]) -> Tensor:
    """Return the standard error of an estimated rho, from the likelihood's curvature; NaN on a bound."""
    objective = partial(augmented.score_through, lambda point: coefficients(point[:, 0]))
    error = covariance(objective, problem.centred(), rho[:, None])[:, 0, 0].sqrt()
    return error.masked_fill(torch.minimum(rho - bounds[0], bounds[1] - rho) < 1e-6, torch.nan)


def _peaks(grid: Tensor, heights: Tensor, suspect: Tensor) -> tuple[Tensor, Tensor]:
    """Return the tops (batch, peaks) of the highest peaks, NaN if there are fewer, and the first one's width."""
    edged = torch.nn.functional.pad(heights, (1, 1), value=-torch.inf)
    left, right, step = edged[:, :-2], edged[:, 2:], grid[1] - grid[0]
    peaks = heights.where((heights > left) & (heights >= right), -torch.inf)
    trusted = peaks.masked_fill(suspect, -torch.inf).amax(1, keepdim=True)
    ranked = peaks.masked_fill(suspect & (peaks < trusted + _ZIGZAG_MARGIN), -torch.inf).topk(_PEAKS)
    chosen = ranked.indices.sort().values.where(ranked.values[:, -1:].isfinite(), ranked.indices)
    bend = (2 * heights - left - right).gather(1, chosen)
    offset = ((right - left).gather(1, chosen) / (2 * bend)).nan_to_num(0.0)
    tops = (grid[chosen] + step * offset).masked_fill(~ranked.values.isfinite(), torch.nan)
    width = (step.square() / bend[:, 0]).where(bend[:, 0].isfinite(), step.square())
    return tops, width.clamp_max(10.0)
