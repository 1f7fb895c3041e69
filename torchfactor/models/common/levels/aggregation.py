"""Temporal aggregation by Harvey's (1989, section 6.3) cumulator.

One more state adds up the weighted values of the earlier rows of a low-frequency period, and is emptied when
the next one begins. In the period's last row, it and that row's weighted value make up the observation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.rows import last_true
from torchfactor.statespace.diffuse.sparse import ONE

CONVERSIONS = ("sum", "mean", "first", "last")


class Cumulator(NamedTuple):
    """Each is (batch, time)."""

    keep: Tensor  # zero in the first row of a period, otherwise one
    weight: Tensor  # of the row's value in its period's aggregate
    end: Tensor  # bool: the last row of a period

    @classmethod
    def of(cls, series: Tensor, ratio: int, conversion: str) -> "Cumulator":
        """Lay out the periods so that one ends with the last value of a series (batch, time)."""
        periods = series.shape[1]
        phases = (torch.arange(periods + ratio, device=series.device) % ratio).unfold(0, periods, 1)
        phase = (-1 - last_true(series == series)) % ratio
        keep, weight = (phases > 0).to(series.dtype), weights(ratio, conversion, series)[phases]
        return cls(keep[phase], weight[phase], (phases == ratio - 1)[phase])

    def carry(self, weight: Tensor) -> Tensor:
        """Return the multiplier with which the previous row's value enters the cumulator."""
        return self.keep * weight.roll(1, 1)


class Drivers:
    """Collects the known series of a system, and hands out their positions."""

    def __init__(self, like: Tensor) -> None:
        self._like, self._columns = like, list[Tensor]()

    def add(self, values: Tensor | None) -> int:
        """Take a series (batch, time) or (time,); None stands for ones."""
        if values is None:
            return ONE
        self._columns.append(values.expand(self._like.shape[:2]))
        return len(self._columns) - 1

    def stacked(self) -> Tensor:
        return torch.stack(self._columns, -1)


def weights(ratio: int, conversion: str, like: Tensor) -> Tensor:
    """Return the weights (ratio,) of a period's rows."""
    if conversion in ("first", "last"):
        rows = torch.arange(ratio, device=like.device)
        return (rows == (0 if conversion == "first" else ratio - 1)).to(like.dtype)
    return like.new_full((ratio,), 1.0 if conversion == "sum" else 1 / ratio)


def total_weight(ratio: int, conversion: str) -> int:
    """Return the aggregate of a series of ones."""
    return ratio if conversion == "sum" else 1


def rows_needed(ratio: int, conversion: str) -> int:
    """Return how many rows, counted back from a period's last, its aggregate reaches."""
    return 1 if conversion == "last" else ratio


def aggregate(values: Tensor, ratio: int, conversion: str) -> Tensor:
    """Aggregate (batch, time, columns) over the period that would end in each row; earlier rows count as zero."""
    if conversion == "last":
        return values
    if conversion == "first":
        return torch.nn.functional.pad(values, (0, 0, ratio - 1, 0))[:, : values.shape[1]]
    total = values.clone()
    for lag in range(1, min(ratio, values.shape[1])):
        total[:, lag:].add_(values[:, :-lag])
    return total if conversion == "sum" else total.div_(ratio)


def neighbours(seen: Tensor) -> tuple[Tensor, Tensor]:
    """Find, along axis 1, the nearest true flag at or before each row (or -1) and at or after it (or the length)."""
    length = seen.shape[1]
    rows = torch.arange(length, device=seen.device).view(-1, *[1] * (seen.ndim - 2))
    before = rows.where(seen, -1).cummax(1).values
    return before, rows.where(seen, length).flip(1).cummin(1).values.flip(1)
