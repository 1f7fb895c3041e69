"""Grouped factors with missing data: the designs of Camacho and Lopez-Buenache (2021, section 3)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import check_cells
from torchfactor.core.options import require_choice, require_int, require_real
from torchfactor.core.random import Streams
from torchfactor.designs.base import Design, Simulation, autoregress

VARIANTS = ("white", "heteroskedastic", "serial", "dynamic")
PATTERNS = ("start", "end", "edges", "random")
_CROSS_CORRELATION, _ERROR_PERSISTENCE, _FACTOR_PERSISTENCE = 0.3, 0.2, 0.3


@dataclass(frozen=True, kw_only=True)
class GroupedDesign(Design):
    """Groups of equal size, one after the other, with factors of their own and common ones.

    Common factors are uniform on [0, 1] and their loadings on [-2, 2]. Group factors are standard normal, and
    the loadings of group s = 1, 2, ... normal with mean s / 2 and unit variance.

    Attributes:
        n_periods: periods.
        group_size: series in each group.
        n_groups: groups.
        n_factors: common factors; 0 for none.
        n_group_factors: factors of each group.
        variant: the panels A to D of the paper's Table 1. "white" has standard normal errors.
            "heteroskedastic" ones have variance 1.62 in odd periods and 0.81 in even ones. "serial" ones are
            AR(1) with coefficient 0.2. In both, series i and j have correlation 0.3 ** |i - j|. "dynamic" has
            white errors, and all factors are Gaussian AR(1) with coefficient 0.3.
        incomplete_share: the share of series, drawn at random, that miss periods.
        n_missing: how many each of them misses; None for a third, rounded up.
        missing_pattern: they miss the "start", the "end", one of these "edges" at random, or "random" periods.
    """

    n_periods: int = 150
    group_size: int = 50
    n_groups: int = 3
    n_factors: int = 1
    n_group_factors: int = 3
    variant: str = "white"
    incomplete_share: float = 0.1
    n_missing: int | None = None
    missing_pattern: str = "edges"

    def __post_init__(self) -> None:
        for name in ("n_periods", "group_size", "n_groups", "n_group_factors"):
            require_int(name, getattr(self, name))
        require_int("n_factors", self.n_factors, 0)
        require_choice("variant", self.variant, VARIANTS)
        require_real("incomplete_share", self.incomplete_share, 0, 1)
        require_choice("missing_pattern", self.missing_pattern, PATTERNS)
        if self.n_missing is not None:
            require_int("n_missing", self.n_missing, 0)
            if self.n_missing > self.n_periods - 2:
                raise OptionError(f"n_missing={self.n_missing} must leave 2 of the {self.n_periods} periods")
        check_cells(1, self.n_periods, self.n_series)
        check_cells(1, max(self.n_periods, self.n_series), self.n_factors + self.n_groups * self.n_group_factors)

    @property
    def n_series(self) -> int:
        return self.n_groups * self.group_size

    def simulate(self, streams: Streams) -> Simulation:
        periods, batch = self.n_periods, len(streams)
        own = streams.fork("group factors").normal(periods, self.n_groups, self.n_group_factors)
        if self.variant == "dynamic":
            own = _with_unit_shocks(own, _FACTOR_PERSISTENCE, streams.fused)
            shocks = streams.fork("factors").normal(periods, self.n_factors)
            factors = _with_unit_shocks(shocks, _FACTOR_PERSISTENCE, streams.fused)
        else:
            factors = streams.fork("factors").uniform(periods, self.n_factors)
        loadings = 4 * streams.fork("loadings").uniform(self.n_series, self.n_factors) - 2
        labels = torch.arange(self.n_groups, device=streams.device)
        own_loadings = streams.fork("group loadings").normal(self.n_groups, self.group_size, self.n_group_factors)
        own_loadings += (labels[:, None, None] + 1) / 2

        # A matrix product would round differently from one batch size to another.
        common = own.new_zeros(batch, periods, self.n_series)
        for j in range(self.n_group_factors):
            common += (own[..., j, None] * own_loadings[:, None, ..., j]).flatten(2)
        for j in range(self.n_factors):
            common += factors[..., j, None] * loadings[:, None, :, j]
        complete = self._errors(streams.fork("errors")).add_(common)
        truth = {
            "factors": factors,
            "loadings": loadings,
            "group_factors": own,
            "group_loadings": own_loadings.flatten(1, 2),
            "groups": labels.repeat_interleave(self.group_size).expand(batch, -1),
            "common": common,
            "complete": complete,
        }
        return Simulation(complete.masked_fill(self._hidden(streams.fork("missing")), torch.nan), truth)

    def _errors(self, streams: Streams) -> Tensor:
        errors = streams.normal(self.n_periods, self.n_series)
        if self.variant in ("white", "dynamic"):
            return errors
        autoregress(errors, _CROSS_CORRELATION, dim=2, fused=streams.fused)
        if self.variant == "serial":
            return _with_unit_shocks(errors, _ERROR_PERSISTENCE, streams.fused)
        # The paper adds a second, independent draw in odd periods, counted from 1. That doubles the variance.
        errors[:, ::2] *= 2**0.5
        return errors.mul_(0.9)

    def _hidden(self, streams: Streams) -> Tensor:
        """Flag the missing cells (batch, time, series)."""
        count = round(self.incomplete_share * self.n_series)
        missed = -(-self.n_periods // 3) if self.n_missing is None else self.n_missing
        chosen = streams.uniform(1, self.n_series).argsort()[..., :count]
        places = torch.arange(self.n_periods, device=streams.device)[:, None]
        if self.missing_pattern == "random":
            places = streams.uniform(self.n_periods, count).argsort(1)
        elif self.missing_pattern == "edges":
            places = places.where(streams.uniform(1, count) < 0.5, places.flip(0))
        elif self.missing_pattern == "end":
            places = places.flip(0)
        shape = (len(streams), self.n_periods, count)
        hidden = torch.zeros(*shape[:2], self.n_series, dtype=torch.bool, device=streams.device)
        return hidden.scatter_(2, chosen.expand(shape), (places < missed).expand(shape))


def _with_unit_shocks(shocks: Tensor, coefficient: float, fused: bool) -> Tensor:
    """Return the stationary AR(1) process whose innovations are these shocks."""
    return autoregress(shocks, coefficient, fused=fused).div_((1 - coefficient**2) ** 0.5)
