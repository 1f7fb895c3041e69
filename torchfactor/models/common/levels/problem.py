"""A batch of series in levels, cast as a state space system."""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfactor.core.limits import check_cells
from torchfactor.core.trees import tree_map
from torchfactor.statespace.diffuse.sparse import Moments, System

T = TypeVar("T")


class Estimates(NamedTuple):
    """Each is (batch, time, series), in the data's units."""

    values: Tensor
    standard_errors: Tensor
    aggregates: Tensor
    aggregate_errors: Tensor


class Problem(ABC):
    """A batch of data cast as a system. Subclasses translate the system's rows back."""

    system: System

    @abstractmethod
    def estimates(self, rows: Moments) -> Estimates:
        """Put the rows into the data's units."""

    def innovation_scale(self) -> Tensor | float:
        """Return what multiplies the system's variances, as (batch, 1, 1)."""
        return 1.0


def lengthened(data: Tensor, steps: int) -> Tensor:
    """Add empty rows to (batch, time, series), in float64: levels cancel too much for less."""
    if not steps:
        return data.double()
    check_cells(len(data), data.shape[1] + steps, data.shape[2])
    return torch.nn.functional.pad(data.double(), (0, 0, 0, steps), value=torch.nan)


def in_type(tree: T, dtype: torch.dtype) -> T:
    """Cast the floating tensors of a tree."""
    return tree_map(lambda values: values.to(dtype) if values.is_floating_point() else values, tree)
