"""Find and pick rows along the time axis of a batch."""

import torch
from torch import Tensor


def first_true(flags: Tensor) -> Tensor:
    """Return the first row (batch, ...) in which flags (batch, time, ...) are set, or 0."""
    return flags.max(1).indices


def last_true(flags: Tensor) -> Tensor:
    """Return the last row (batch, ...) in which flags (batch, time, ...) are set, or -1."""
    count = torch.arange(1, flags.shape[1] + 1, device=flags.device, dtype=torch.int32)
    return (flags * count.view(-1, *[1] * (flags.ndim - 2))).amax(1).long() - 1


def pick_rows(values: Tensor, rows: Tensor) -> Tensor:
    """Gather rows (batch, count, columns or 1) of values (batch, time, columns); NaN where there is no such row."""
    inside = (rows >= 0) & (rows < values.shape[1])
    return values.take_along_dim(rows.clamp(0, values.shape[1] - 1), 1).masked_fill(~inside, torch.nan)
