"""The search for rho, with the coefficients and the variance concentrated out (Frale 2008, section 2).

The likelihood often has two peaks, so the climb starts from those of a grid. `point` is the free parameter that
`bounded` turns into rho, and a `height` is a log likelihood.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchfactor.core.autoregression import bounded, unbounded
from torchfactor.core.hessian import covariance
from torchfactor.core.loop import Callback
from torchfactor.core.maximise import maximise
from torchfactor.models.disaggregation.system import Regression, coefficients
from torchfactor.statespace.diffuse import augmented

_GRID_POINTS, _PEAKS = 12, 2
# Summed over an even number of rows, a zigzag cancels. So a rho near -1 can fit about as well as any other while
# it implies wild values, and a peak there must beat the others by the margin of a 5% likelihood ratio test.
_ZIGZAG, _ZIGZAG_MARGIN = -0.8, 1.92
_NEAR_BOUND = 0.2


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

    def height(values: Tensor) -> Tensor:
        return augmented.solve(replace(system, coefficients=values.expand(len(system.data), -1))).loglik

    # Even steps of the free parameter crowd rho near its bounds, where peaks are narrow. Falling order settles
    # ties for the positive value: stocks seen at an even ratio cannot tell rho from its negative.
    grid = torch.pi * (0.5 - (torch.arange(_GRID_POINTS).to(system.data) + 0.5) / _GRID_POINTS)
    heights = torch.stack([height(values) for values in build(grid[:, None])], 1)
    cancels = problem.spec.conversion in ("sum", "mean") and problem.ratio % 2 == 0
    suspect = (bounded(grid, low, high) < _ZIGZAG) & cancels
    starts, width = _peaks(grid, heights.nan_to_num(-torch.inf, -torch.inf, -torch.inf), suspect)
    if guess is not None:
        guess = unbounded(guess.masked_fill((guess < _ZIGZAG) & cancels, torch.nan), low, high)
        starts = torch.cat([starts, guess[:, None]], 1)
    objective, inverse = partial(augmented.score_through, build), width[:, None, None]
    best = maximise(objective, system, starts[..., None], inverse, max_iter=max_iter, tol=tol, callback=callback)

    # Where the likelihood levels off towards a bound, the climb stops short of it.
    point, edge = best.point, best.point.sin().sign() * torch.pi / 2
    if (near := point.cos().abs() < _NEAR_BOUND).any():
        point = edge.where(near & (height(build(edge)) >= best.value - tol)[:, None], point)
    return bounded(point[:, 0], low, high), best.n_iter, best.status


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
