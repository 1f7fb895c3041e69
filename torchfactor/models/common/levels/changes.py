"""The changes of series in levels, from one observation to the next."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.models.common.levels.aggregation import neighbours


def changes(data: Tensor) -> Tensor:
    """Return each observation of (batch, time, series) less the one before it; NaN where either is lacking."""
    previous = _previous_rows(data)
    return (data - data.gather(1, previous.clamp_min(0))).masked_fill(previous < 0, torch.nan)


def spliced(data: Tensor, excluded: Tensor) -> Tensor:
    """Shift what follows each gap of excluded periods (batch, time), so that a series crosses it at its usual pace.

    A gap alone would not do: the levels on its two sides still tell how far the series moved within it.
    """
    previous, moves = _previous_rows(data), changes(data)
    steps = (torch.arange(data.shape[1], device=data.device)[:, None] - previous).masked_fill(moves.isnan(), 0)
    so_far = excluded.cumsum(1)[..., None].expand_as(previous)
    crosses = so_far > so_far.gather(1, previous.clamp_min(0))
    pace = moves.masked_fill(crosses, 0).nansum(1) / steps.masked_fill(crosses, 0).sum(1).clamp_min(1)
    return data - (moves - pace[:, None] * steps).where(crosses & ~moves.isnan(), 0).cumsum(1)


def _previous_rows(data: Tensor) -> Tensor:
    return pad(neighbours(~data.isnan())[0][:, :-1], (0, 0, 1, 0), value=-1)
