"""Candidate models as members of a batch, and the criterion that compares them (Camacho and Lopez-Buenache 2021).

Factors come in blocks of one width: block 0 holds the common factors and block s + 1 those of group s. Ranks
say how many leading columns of a block are in use, so candidates of any size share one tensor.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.models.common.panels import Panels
from torchfactor.models.grouped.layout import Layout


@dataclass(frozen=True, eq=False)
class Pool:
    """The panels, stored once however many candidates each has.

    Attributes:
        panels: the data.
        layout: the same for the kernel, if that is in use.
    """

    panels: Panels
    layout: Layout | None

    @classmethod
    def of(cls, panels: Panels) -> "Pool":
        return cls(panels, Layout.of(panels) if panels.fused else None)


class Candidates(NamedTuple):
    """What stays fixed while a candidate is estimated."""

    panel: Tensor  # (batch,) position in the pool
    low: Tensor  # (batch, blocks) least ranks
    high: Tensor  # (batch, blocks) greatest ranks, 0 for an absent group; the common rank is always this one
    smallest: Tensor  # (batch,) the fewest series of a group
    scale: Tensor  # (batch,) the variance that scales the penalty


class State(NamedTuple):
    factors: Tensor  # (batch, blocks, time, width); columns from the rank up to `high` are spares
    groups: Tensor  # (batch, series)
    ranks: Tensor  # (batch, blocks)


class Assessment(NamedTuple):
    """The best ranks, groups and loadings for given factors."""

    state: State  # with orthonormal factors, each group's orthogonal to the common ones
    loadings: Tensor  # (batch, series, 2, width) on the common factors and on those of the series' group
    residuals: Tensor  # (batch, series, groups) sums of squares in each group; infinite in one not tried


def ridge(dtype: torch.dtype) -> float:
    """Return the ridge on regressors of unit length. It serves series with fewer observations than factors."""
    return 1e-10 if dtype == torch.float64 else 1e-5


def membership(groups: Tensor, count: int) -> Tensor:
    """Turn labels (..., series) into flags (..., series, count)."""
    return groups[..., None] == torch.arange(count, device=groups.device)


def leading(ranks: Tensor, width: int) -> Tensor:
    """Flag (..., width) the first `ranks` (...) columns."""
    return torch.arange(width, device=ranks.device) < ranks[..., None]


def factor_price(sizes: Tensor, lengths: Tensor, scale: Tensor) -> Tensor:
    """Return the squares (batch, blocks) that a factor of so many series must explain to lower the PIC."""
    periods = lengths[:, None].to(scale.dtype)
    return scale[:, None] * (periods + sizes) * (periods * sizes.clamp_min(1)).log()


def criterion(pool: Pool, candidates: Candidates, state: State, squares: Tensor) -> Tensor:
    """Return the PIC (batch,) from residual squares (Camacho and Lopez-Buenache 2021, eq. 8).

    With a scale of zero it is the mean squared residual.
    """
    lengths = pool.panels.lengths[candidates.panel]
    sizes = torch.zeros_like(state.ranks).scatter_add_(1, state.groups + 1, torch.ones_like(state.groups))
    sizes[:, 0] = series = state.groups.shape[1]
    penalty = (state.ranks * factor_price(sizes, lengths, candidates.scale)).sum(1)
    return (squares + penalty) / (lengths * series)


def firmness(found: Assessment, squares: Tensor) -> Tensor:
    """Return the share (batch, series) of its residual squares in the best other group that a series' own saves."""
    own = found.state.groups[..., None]
    rival = found.residuals.scatter(2, own, torch.inf).amin(2)
    saved = (rival - found.residuals.gather(2, own)[..., 0]) / (rival + 100 * ridge(rival.dtype) * squares)
    return saved.masked_fill(rival.isinf(), 1)
