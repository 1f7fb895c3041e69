"""The parameters of `em.py`, and the data arranged once for all iterations.

Slow series aggregate as in Mariano and Murasawa (2003). C_t and d_t are as in `kalman/collapsed.py`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.status import Status
from torchfactor.core.trees import tree_map
from torchfactor.models.common.components import collapse_series
from torchfactor.models.common.panels import Panels, Sample
from torchfactor.models.dynamic.links import Links, find_links
from torchfactor.models.dynamic.structure import Structure


class Params(NamedTuple):
    """With r factors and m = r * lags. Inside EM, the series stand in `Structure.order`."""

    loadings: Tensor  # (batch, series, r)
    noise: Tensor  # (batch, series) variances of the errors' innovations
    persistence: Tensor  # (batch, series) the errors' AR coefficients
    transition: Tensor  # (batch, r, m)
    state_cov: Tensor  # (batch, r, r)
    initial_mean: Tensor  # (batch, m)
    initial_cov: Tensor  # (batch, m, m)

    def reordered(self, order: list[int]) -> "Params":
        if order == sorted(order):
            return self
        return Params(self.loadings[:, order], self.noise[:, order], self.persistence[:, order], *self[3:])


class Estimate(NamedTuple):
    """Where EM ended, with the series in the user's order, and the factors given the data at those parameters."""

    params: Params
    floored: Tensor  # (batch, series) bool: whose variance is at its floor
    loglik: Tensor  # (batch,)
    path: Tensor  # (batch, presample + time, size) the means of the factors and of the slow series' values
    second: Tensor  # (batch, time, r (r + 1) / 2) the factors' packed expected outer products
    n_iter: Tensor  # (batch,)
    status: Tensor  # (batch,)


class Restrictions(NamedTuple):
    """Ones where a parameter is free, and zeros where blocks rule it out."""

    loadings: Tensor  # (batch, series, r)
    transition: Tensor  # (batch, r, m)
    state_cov: Tensor  # (batch, r, r)


class Aggregates(NamedTuple):
    """The slow series, as linear constraints on their unseen high-frequency values.

    Time includes the presample. Each constraint is filed under the middle period of its window, which halves
    the width of the band.
    """

    values: Tensor  # (batch, time, slow) zero where there is no constraint
    observed: Tensor  # (batch, time, slow)
    earlier: Tensor  # (batch, time, window // 2 + 1, slow) this period's constraint's weights on lagged values
    later: Tensor  # (batch, time, window // 2 + 1, slow) lagged constraints' weights on this period's value
    covered: Tensor  # (batch, time, slow) one from the start of the first window to the end of the last


class Problem(NamedTuple):
    panels: Panels  # the fast series
    floor: Tensor  # (batch, series) the least innovation variance
    links: Links | None  # with AR(1) errors
    aggregates: Aggregates | None
    free: Restrictions | None
    structure: Structure


def arrange(panels: Panels, floor: Tensor, structure: Structure) -> Problem:
    """Arrange panels and their variance floors (batch, series), given in the user's order of series."""
    aggregates = None
    if structure.slow:
        aggregates = _aggregates(panels, structure)
        floor = (floor / weight_matrix(structure, floor).square().sum(0))[:, structure.order]
        columns = (panels.values, panels.observed, panels.counts, panels.squares)
        values, observed, counts, squares = (tensor[..., structure.fast] for tensor in columns)
        panels = replace(panels, values=values, observed=observed, counts=counts, squares=squares)
    links = find_links(panels) if structure.autoregressive else None
    return Problem(panels, floor, links, aggregates, _restrictions(structure, floor), structure)


def flag_off_grid(sample: Sample, status: Tensor, structure: Structure) -> tuple[Sample, Tensor]:
    """Fail the panels in which a slow series has values in more than one row of its periods."""
    if not structure.slow:
        return sample, status
    rows, present = torch.arange(sample.data.shape[1], device=status.device)[:, None], ~sample.data.isnan()
    phase = rows % torch.tensor(structure.ratios, device=status.device)
    crowded, culprit = (phase.where(present, -1).amax(1) > phase.where(present, len(rows)).amin(1)).max(-1)
    return replace(sample, culprit=culprit.where(crowded, sample.culprit)), status.masked_fill(crowded, Status.OFF_GRID)


def collapse(problem: Problem, params: Params) -> tuple[Tensor, Tensor, Tensor]:
    """Sum out fast series with white errors; return C_t, d_t and the data's log likelihood as pure noise."""
    panels, fast = problem.panels, len(problem.structure.fast)
    loadings, noise = params.loadings[:, :fast], params.noise[:, :fast]
    return collapse_series(panels, loadings, noise)


def weight_matrix(structure: Structure, like: Tensor) -> Tensor:
    """Return each series' aggregation weights by lag, as (window, series)."""
    return like.new_tensor([(*row, *[0.0] * (structure.window - len(row))) for row in structure.weights]).mT


def aggregate(values: Tensor, weights: Tensor) -> Tensor:
    """Apply weights (window, columns) to (..., time, columns); the result starts `window - 1` periods later."""
    return (values.unfold(-2, len(weights), 1) * weights.flip(0).mT).sum(-1)


def _aggregates(panels: Panels, structure: Structure) -> Aggregates:
    cells = [pad(x[..., structure.slow], (0, 0, structure.presample, 0)) for x in (panels.values, panels.observed)]
    batch, periods, count = cells[0].shape
    values, observed, inside = (torch.zeros_like(cells[0]) for _ in range(3))
    earlier, later = (values.new_zeros(batch, periods, structure.window // 2 + 1, count) for _ in range(2))
    for weights in {structure.weights[series] for series in structure.slow}:
        same = [n for n, series in enumerate(structure.slow) if structure.weights[series] == weights]
        seen, middle = cells[1][..., same], len(weights) // 2
        values[..., same], observed[..., same] = cells[0][..., same].roll(-middle, 1), seen.roll(-middle, 1)
        for lag, weight in enumerate(weights):
            inside[..., same] += seen.roll(-lag, 1)
            if lag >= middle:
                earlier[:, :, lag - middle][..., same] = weight * seen.roll(-middle, 1)
            if lag <= middle:
                later[:, :, middle - lag][..., same] = weight * seen.roll(-lag, 1)
    covered = (inside.cumsum(1) > 0) & (inside.flip(1).cumsum(1).flip(1) > 0)
    return Aggregates(values, observed, earlier, later, covered.to(values.dtype))


def free_coefficients(structure: Structure, like: Tensor) -> dict[str, Tensor | None]:
    """Return the kernels' tables `free_loadings` (r, series) and `free_transition` (r, m); None if all are free."""
    series, size = len(structure.ratios), structure.n_factors
    if len(structure.blocks) == 1 and len(structure.blocks[0].members) == series:
        return {"free_loadings": None, "free_transition": None}
    loadings, transition = np.zeros((size, series)), np.zeros((size, structure.lags, size))
    for block, span in zip(structure.blocks, structure.spans, strict=True):
        loadings[span, list(block.members)] = 1
        transition[span, : block.lags, span] = 1
    both = like.new_tensor(np.concatenate([loadings.ravel(), transition.ravel()]))
    return {
        "free_loadings": both[: loadings.size].view(size, -1),
        "free_transition": both[loadings.size :].view(size, -1),
    }


def _restrictions(structure: Structure, like: Tensor) -> Restrictions | None:
    loadings, transition = free_coefficients(structure, like).values()
    if loadings is None or transition is None:
        return None
    free = Restrictions(loadings.mT[structure.order], transition, transition[:, : len(transition)].contiguous())
    return tree_map(lambda mask: mask.expand(len(like), *mask.shape), free)
