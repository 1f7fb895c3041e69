"""What a data-generating process provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchfactor.core.random import Streams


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


def autoregress(shocks: Tensor, coefficient: float, dim: int = 1) -> Tensor:
    """Turn standard normal shocks, in place, into a stationary AR(1) process of unit variance along an axis."""
    if coefficient:
        previous, *later = shocks.unbind(dim)
        shocks.narrow(dim, 1, len(later)).mul_((1 - coefficient**2) ** 0.5)
        for current in later:
            # A fused multiply-add would round differently at the end of a batch than inside it.
            previous = current.add_(previous * coefficient)
    return shocks
