"""What a data-generating process provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchfactor.core.kernels.kernel import Kernel
from torchfactor.core.random import Streams

RECURSION = Kernel(
    "design_recursion",
    "designs/kernels/recursion.h",
    writes=("values",),
    tables=("first", "second"),
    settings=("outer", "steps", "inner"),
)


@dataclass(frozen=True, eq=False)
class Simulation:
    """A batch of replications. Every tensor leads with the batch axis.

    Attributes:
        data: (batch, time, series), NaN where missing: what estimators are given.
        truth: what metrics compare a fit with. The built-in ones know "factors" (batch, time, factors),
            "common" and "complete" (batch, time, series; the latter is the data before any cell was hidden),
            and "future" (batch, steps, series; the periods after the sample).
        inputs: other arguments for `fit`. Each goes to the estimators whose `fit` has a parameter of its name.
    """

    data: Tensor
    truth: Mapping[str, Tensor] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)


class Design(ABC):
    """A data-generating process, usually a frozen dataclass of options.

    In a config, an estimator's option set to `from_design` takes the design's attribute of the same name.
    """

    @abstractmethod
    def simulate(self, streams: Streams) -> Simulation:
        """Draw one replication per stream, on the streams' device and in their type.

        Replication k must depend on stream k alone, so how much is drawn must not depend on the batch.
        """


def recur(values: Tensor, first: Tensor, second: Tensor | None = None, *, dim: int = 1, fused: bool = False) -> Tensor:
    """Add `first * x[t - 1] + second * x[t - 2]` to each x[t] that has those lags, in place, along an axis.

    The coefficients broadcast against the axes after `dim`.
    """
    if fused and values.is_contiguous():
        inner = values.shape[dim + 1 :]
        sizes: dict[str, Any] = {"outer": values.shape[1:dim].numel(), "steps": values.shape[dim]}
        first, lag_two = first.expand(inner).flatten(), None if second is None else second.expand(inner).flatten()
        RECURSION(values=values, first=first, second=lag_two, inner=inner.numel(), work=4 * values[0].numel(), **sizes)
        return values
    steps = values.unbind(dim)
    # A fused multiply-add would round differently at the end of a batch than inside it.
    for t in range(1 if second is None else 2, len(steps)):
        steps[t].add_(first * steps[t - 1] if second is None else first * steps[t - 1] + second * steps[t - 2])
    return values


def autoregress(shocks: Tensor, coefficient: float, dim: int = 1, fused: bool = False) -> Tensor:
    """Turn standard normal shocks, in place, into a stationary AR(1) process of unit variance along an axis."""
    if coefficient:
        shocks.narrow(dim, 1, shocks.shape[dim] - 1).mul_((1 - coefficient**2) ** 0.5)
        recur(shocks, shocks.new_full((), coefficient), dim=dim % shocks.ndim, fused=fused)
    return shocks
