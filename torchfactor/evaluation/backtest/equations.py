"""Direct forecasting equations: one least-squares problem for each origin, target and horizon.

An equation regresses the target on a constant, on its own latest published values and on the predictors' latest
values, each as far back as it lies behind the cell to forecast. So a ragged edge needs no filling.

Source: Stock and Watson (2002). In y = X b + e, `gram` is X'X, `cross` is X'y and `latest` is the row to forecast from.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchfactor.core.errors import LimitError
from torchfactor.core.linalg import cholesky, diagonal, ridged
from torchfactor.core.rows import last_true
from torchfactor.core.slicing import slice_size
from torchfactor.evaluation.backtest.origins import Cells, Origins, Prediction
from torchfactor.evaluation.backtest.predictors import Predictors

CRITERIA = ("aic", "bic")
MAX_TERMS, MAX_FORECASTS = 2_000, 50_000_000


class Moments(NamedTuple):
    """Products about the means of the complete rows. The terms are the own lags, then the predictors lag by lag."""

    gram: Tensor  # (equations, terms, terms)
    cross: Tensor  # (equations, terms) with the target
    total: Tensor  # (equations,) the target's sum of squares
    mean: Tensor  # (equations,) the target's mean
    latest: Tensor  # (equations, terms) the values to forecast from, less their means
    n_rows: Tensor  # (equations,)


class Solutions(NamedTuple):
    """Candidate equations. All are (equations, candidates)."""

    forecast: Tensor  # less the target's mean
    squares: Tensor  # of the residuals
    leverage: Tensor  # of the latest values
    size: Tensor  # coefficients, without the constant


def forecast_directly(
    origins: Origins,
    cells: Cells,
    predictors: Predictors,
    lags: tuple[int, int],
    solve: Callable[[Moments], Solutions],
    variants: tuple[str, ...] = ("",),
    cost: int = 0,
) -> Prediction:
    """Build the equations with so many own and predictors' lags, and solve them; each takes `cost` cells."""
    cases, device = cells.wanted.nonzero(), cells.rows.device
    terms = 1 + lags[0] + lags[1] * predictors.choice.shape[-1]
    if terms > MAX_TERMS:
        raise LimitError(f"an equation with {terms:,} coefficients is past the limit of {MAX_TERMS:,}")
    if (count := cells.wanted.numel() * len(variants)) > MAX_FORECASTS:
        raise LimitError(f"{count:,} forecasts in one batch are past the limit of {MAX_FORECASTS:,}")
    values = predictors.now.new_full((*cells.wanted.shape, len(variants), 3), torch.nan)
    size = slice_size(max(cost, terms * max(terms, predictors.training.shape[1])), device, "small cache")
    last, series = last_true(~predictors.now.isnan()), predictors.training.mT.contiguous()
    quantiles = special.stdtrit(np.arange(series.shape[2] + 1), 0.5 + origins.level / 2)
    critical = torch.as_tensor(quantiles, device=device)
    for part in cases.split(size) if len(cases) else ():
        found = _moments(series, predictors, last, part, cells.rows[part.unbind(1)], *lags)
        values[part.unbind(1)] = _with_intervals(found, solve(found), critical)
    reasons = np.repeat(predictors.reasons[:, None], len(cells.columns), 1)
    unsolved = (cells.wanted & values[..., 0].isnan().any(-1)).any(-1).cpu().numpy()
    reasons[unsolved & (reasons == "")] = "the equation has too few complete rows, or a value that is not finite"
    failed = torch.as_tensor(predictors.reasons != "", device=device)
    return Prediction(values.masked_fill_(failed.view(-1, 1, 1, 1, 1), torch.nan), reasons, variants)


def _moments(
    series: Tensor, predictors: Predictors, last: Tensor, cases: Tensor, row: Tensor, lags: int, predictor_lags: int
) -> Moments:
    """Take the training values as (origins, columns, time), and their last rows (origins, columns) at the origin."""
    origin, target = cases[:, :1], cases[:, 1:2]
    slots = predictors.choice[origin[:, 0], target[:, 0]]
    column = torch.cat([target.expand(-1, 1 + lags), slots.repeat(1, predictor_lags)], 1)
    own, others = (torch.arange(count, device=row.device) for count in (lags, predictor_lags))
    lag = torch.cat([own.new_zeros(1), own, others.repeat_interleave(slots.shape[1])])
    unused, column = column < 0, column.clamp_min(0)
    source = last[origin, column] - lag * predictors.spacing[column]
    back = row[:, None] - source
    back[:, 0] = 0

    periods = series.shape[2]
    rows = torch.arange(periods, device=row.device) - back[..., None]
    design = series[origin, column].gather(2, rows.clamp(0, periods - 1))
    design.masked_fill_((rows < 0) | (rows >= periods), torch.nan).masked_fill_(unused[..., None], 0)
    incomplete = design.isnan().any(1, keepdim=True)
    count = periods - incomplete.sum(2)[:, 0]
    mean = design.masked_fill_(incomplete, 0).sum(2) / count[:, None]
    design.sub_(mean[..., None]).masked_fill_(incomplete, 0)
    products = design @ design.mT
    # What rounding leaves of a constant column must not count as a regressor.
    varies = ~(diagonal(products) <= 1e-26 * count[:, None] * mean.square())
    products = products * varies[:, None] * varies[..., None]
    # A missing value among the latest counts as its mean.
    latest = predictors.now[origin, source.clamp_min(0), column] - mean
    latest = latest.masked_fill(latest.isnan() | (source < 0) | ~varies, 0)
    return Moments(products[:, 1:, 1:], products[:, 1:, 0], products[:, 0, 0], mean[:, 0], latest[:, 1:], count)


def _with_intervals(moments: Moments, found: Solutions, critical: Tensor) -> Tensor:
    count = moments.n_rows[:, None].to(found.squares.dtype)
    freedom = (count - 1 - found.size).long()
    spread = (found.squares.clamp_min(0) / freedom * (1 + 1 / count + found.leverage)).sqrt()
    centre = moments.mean[:, None] + found.forecast
    centre = centre.masked_fill((freedom < 1) | ~centre.isfinite(), torch.nan)
    width = critical[freedom.clamp_min(0)] * spread
    return torch.stack([centre, centre - width, centre + width], -1)


def whiten(moments: Moments, terms: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factors of some terms, and their inverses times [cross, latest], as (equations, terms, 2)."""
    # The ridge lets collinear terms through, at a relative cost of 1e-13 for the others.
    lower = cholesky(ridged(moments.gram[:, terms[:, None], terms], 500 / max(len(terms), 1)))
    right = torch.stack([moments.cross, moments.latest], -1)[:, terms]
    return lower, torch.linalg.solve_triangular(lower, right, upper=False)


def nested(moments: Moments, terms: Tensor) -> Solutions:
    """Solve the equations with none, the first, the first two and so on of these terms, by one factorisation."""
    fit, point = whiten(moments, terms)[1].unbind(-1)
    steps = torch.stack([fit * point, -fit * fit, point * point, (diagonal(moments.gram)[:, terms] > 0).to(fit.dtype)])
    forecast, change, leverage, size = torch.nn.functional.pad(steps, (1, 0)).cumsum(-1)
    return Solutions(forecast, moments.total[:, None] + change, leverage, size)


def with_lags(moments: Moments, lags: int, predictor_lags: int, criterion: str | None) -> Solutions:
    """Use all the lags, or let a criterion choose from 0 to `lags` own ones and 1 to `predictor_lags` others."""
    terms = torch.arange(moments.gram.shape[-1], device=moments.gram.device)
    if criterion is None:
        return Solutions(*(values[:, -1:] for values in nested(moments, terms)))
    width = (len(terms) - lags) // max(predictor_lags, 1)
    orders = [torch.cat([terms[lags : lags + width * depth], terms[:lags]]) for depth in range(1, predictor_lags + 1)]
    parts = [[values[:, -lags - 1 :] for values in nested(moments, order)] for order in orders or [terms]]
    return best(Solutions(*(torch.cat(values, 1) for values in zip(*parts, strict=True))), moments.n_rows, criterion)


def best(candidates: Solutions, count: Tensor, criterion: str) -> Solutions:
    """Choose among equations that were fitted to the same rows."""
    rows = count[:, None].to(candidates.squares.dtype)
    penalty = 2 if criterion == "aic" else rows.log()
    scores = rows * candidates.squares.clamp_min(1e-300).log() + penalty * candidates.size
    scores = scores.masked_fill(scores.isnan() | (candidates.size > rows - 2), torch.inf)
    chosen = scores.argmin(1, keepdim=True)
    return Solutions(*(values.gather(1, chosen) for values in candidates))
