"""Which factors load where, and how lower-frequency series aggregate: all that a batch shares."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchfactor.core.trees import Shared

AGGREGATIONS = ("auto", "flow", "stock", "point")
GLOBAL = "global"


def aggregation_weights(kind: str, ratio: int) -> tuple[float, ...]:
    """Return the weights on a series' high-frequency values, the latest first.

    The growth of a flow has the triangle of Mariano and Murasawa (2003), and the growth of an end-of-period
    stock is a plain sum.
    """
    if kind == "flow":
        return tuple(float(ratio - abs(lag)) for lag in range(1 - ratio, ratio))
    return (1.0,) * (ratio if kind == "stock" else 1)


def series_weights(
    kinds: Sequence[str], ratios: Sequence[int], differences: Sequence[tuple[int, ...] | None]
) -> tuple[tuple[float, ...], ...]:
    """Return all series' weights. Those of kind "auto" are flows, under the differences that `Labels` gives."""
    known = list(zip(kinds, ratios, differences or [None] * len(ratios), strict=True))
    usual = Counter(max(lags) for _, ratio, lags in known if ratio == 1 and lags)
    span = max(sorted(usual), key=usual.__getitem__, default=None)
    return tuple(
        _weights_of_differences(lags, ratio, span)
        if kind == "auto" and ratio > 1 and lags is not None
        else aggregation_weights("flow" if kind == "auto" else kind, ratio)
        for kind, ratio, lags in known
    )


def _weights_of_differences(lags: tuple[int, ...], ratio: int, span: int | None) -> tuple[float, ...]:
    """Write differences of a sum over `ratio` rows in terms of differences of the rows' own values.

    To share the factors, those should span as many rows as the differences of most fast series do. Where they
    cannot, or `span` is unknown, a change on the period before becomes one on the row before, and a change on the
    year before stays one.
    """
    weights = np.ones(ratio)
    for lag in lags:
        step = span if span and lag % span == 0 else 1 if lag == ratio else lag
        weights = np.convolve(weights, np.arange(lag - step + 1) % step == 0)
    return tuple(weights.tolist())


@dataclass(frozen=True)
class FactorBlock:
    """Factors with a VAR of their own, which load on the series at the positions in `members`."""

    name: str
    n_factors: int
    lags: int
    members: tuple[int, ...]


@dataclass(frozen=True)
class Structure(Shared):
    """A model laid out for particular series. "Slow" series have a lower frequency than the rows.

    Attributes:
        blocks: in the order of their factors.
        ratios: per series, the rows in one of its periods.
        weights: per series, its aggregation weights.
        autoregressive: whether the errors are AR(1).
    """

    blocks: tuple[FactorBlock, ...]
    ratios: tuple[int, ...]
    weights: tuple[tuple[float, ...], ...]
    autoregressive: bool

    @cached_property
    def slow(self) -> list[int]:
        return [series for series, ratio in enumerate(self.ratios) if ratio > 1]

    @cached_property
    def fast(self) -> list[int]:
        return [series for series, ratio in enumerate(self.ratios) if ratio == 1]

    @cached_property
    def order(self) -> list[int]:
        """The series as EM holds them: the slow ones last."""
        return self.fast + self.slow

    @cached_property
    def user_order(self) -> list[int]:
        """The inverse of `order`."""
        return sorted(range(len(self.order)), key=self.order.__getitem__)

    @cached_property
    def n_factors(self) -> int:
        return sum(block.n_factors for block in self.blocks)

    @cached_property
    def lags(self) -> int:
        return max(block.lags for block in self.blocks)

    @cached_property
    def window(self) -> int:
        """The most periods that one observation covers."""
        return max(map(len, self.weights))

    @cached_property
    def presample(self) -> int:
        """The periods before the first row that the first state or the first observations cover."""
        return max(self.lags, self.window) - 1

    @cached_property
    def spans(self) -> list[slice]:
        """Each block's factors."""
        ends = [sum(block.n_factors for block in self.blocks[: n + 1]) for n in range(len(self.blocks))]
        return [slice(end - block.n_factors, end) for block, end in zip(self.blocks, ends, strict=True)]

    @property
    def plain(self) -> bool:
        """Whether each observation involves one period's factors alone, so that periods collapse."""
        return not (self.autoregressive or self.slow)

    def factor_names(self) -> list[str]:
        if [block.name for block in self.blocks] == [GLOBAL]:
            return [f"factor {number + 1}" for number in range(self.n_factors)]
        return [
            block.name if block.n_factors == 1 else f"{block.name} {number + 1}"
            for block in self.blocks
            for number in range(block.n_factors)
        ]
