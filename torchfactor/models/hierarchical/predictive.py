"""Forecasts from the posterior predictive distribution: a mixture with one normal component per draw."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import LimitError
from torchfactor.core.limits import MAX_PANEL_CELLS
from torchfactor.core.normal import critical_value
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import in_slices, tree_map
from torchfactor.models.hierarchical.dynamics import predict
from torchfactor.models.hierarchical.posterior import Posterior, params_of
from torchfactor.models.hierarchical.tree import Tree

_MOST_COMPONENTS = MAX_PANEL_CELLS // 2
_ROOT_STEPS = 12


def predictive(tree: Tree, posterior: Posterior, latest: Tensor, lengths: Tensor, steps: int, level: float) -> Tensor:
    """Return means, standard deviations and the intervals' two ends, as (batch, 4, steps, series).

    Args:
        tree: the model's shape.
        posterior: draws (batch, chains, draws, ...).
        latest: (batch, chains, draws, series, order) the series' last periods.
        lengths: (batch,) periods.
        steps: periods to look ahead.
        level: the intervals' probability.
    """
    _, lags, order = tree.shape
    draws = latest.shape[1] * latest.shape[2]
    cells = draws * tree.n_series * steps
    if cells > _MOST_COMPONENTS:
        most = _MOST_COMPONENTS // (draws * tree.n_series)
        raise LimitError(f"with {draws:,} draws of {tree.n_series:,} series, steps must be at most {most:,}")

    def summarise(given: tuple[Posterior, Tensor, Tensor]) -> Tensor:
        part, series, ends = given
        periods = (ends[:, None] + torch.arange(-lags - order, 0, device=ends.device)).clamp_min(0)
        factors = [
            part[name].take_along_dim(periods[:, None, None, :, None], 3).mT for name in ("factors", "block_factors")
        ]
        recent = torch.cat([pad(series, (lags, 0)), *factors], 3)
        moments = predict(tree, *tree_map(lambda table: table.flatten(0, 2), (params_of(part), recent)), steps)
        mixtures = tree_map(lambda table: table.unflatten(0, (-1, draws)).permute(0, 3, 2, 1).flatten(0, 2), moments)
        found = in_slices(lambda mixture: _summary(*mixture, level), mixtures, slice_size(32 * draws, ends.device))
        return found.view(len(ends), steps, -1, 4).movedim(-1, 1)

    return in_slices(summarise, (posterior, latest, lengths), slice_size(cells, latest.device))


def _summary(means: Tensor, variances: Tensor, level: float) -> Tensor:
    """Describe equal mixtures (count, components) of normal distributions, as (count, 4)."""
    mean, spread = means.mean(-1), (variances.mean(-1) + means.var(-1, correction=0)).sqrt()
    spreads = variances.sqrt()
    # The upper end is the lower one of the mirror image, which keeps its precision in a far tail.
    lower, upper = (sign * _lower_end(sign * means, spreads, level) for sign in (1, -1))
    return torch.stack([mean, spread, lower, upper], -1)


def _lower_end(means: Tensor, spreads: Tensor, level: float) -> Tensor:
    """Solve by Newton's method, halving a bracket instead wherever a step would leave it."""
    points, probability = means - critical_value(level) * spreads, (1 - level) / 2
    low, high, point = points.amin(-1), points.amax(-1), points.mean(-1)
    for _ in range(_ROOT_STEPS):
        scores = (point[:, None] - means) / spreads
        excess = torch.special.ndtr(scores).mean(-1) - probability
        slope = (scores.square_().mul_(-0.5).exp_() / spreads).mean(-1) / math.sqrt(2 * math.pi)
        low, high = low.where(excess > 0, point), point.where(excess > 0, high)
        step = point - excess / slope
        point = step.where((step >= low) & (step <= high), (low + high) / 2)
    return point
