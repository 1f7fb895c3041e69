"""The Monte Carlo design of Cicconi (2008, section 4): common factors, one factor per block, and white noise."""

from dataclasses import dataclass

import torch

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import check_cells
from torchfactor.core.options import require_flag, require_int, require_real
from torchfactor.core.random import Streams
from torchfactor.designs.base import Design, Simulation


@dataclass(frozen=True, kw_only=True)
class BlockDesign(Design):
    """Independent standard normal factors and loadings, with errors scaled to each series' common component.

    A series' error variance is beta / (1 - beta - gamma) times the mean square of its common component, where
    beta and gamma are uniform on [margin, 2/3 - margin]. As in the paper, gamma does not scale the block loadings.

    Attributes:
        n_periods: periods in the sample.
        n_series: series, a multiple of `block_size`.
        n_factors: common factors.
        block_size: consecutive series in a block.
        margin: the paper's u, which it does not state; above 1/6, or a variance could be negative.
        block_factors: without them the data follow an exact factor model, as in the paper's Table 3. The
            errors' share of variance is then uniform on [0.1, 0.9], and `blocks` are only assumed.
        missing: the expected share of cells missing at random.
    """

    n_periods: int = 100
    n_series: int = 50
    n_factors: int = 1
    block_size: int = 5
    margin: float = 0.2
    block_factors: bool = True
    missing: float = 0.0

    def __post_init__(self) -> None:
        for name in ("n_periods", "n_series", "n_factors", "block_size"):
            require_int(name, getattr(self, name))
        if self.n_series % self.block_size:
            raise OptionError(f"n_series={self.n_series} must be a multiple of block_size={self.block_size}")
        require_real("margin", self.margin, 1 / 6, 1 / 3)
        require_flag("block_factors", self.block_factors)
        require_real("missing", self.missing, 0, 1)
        check_cells(1, self.n_periods, max(self.n_series, self.n_factors))

    @property
    def blocks(self) -> tuple[int, ...]:
        """Each series' block."""
        return tuple(position // self.block_size for position in range(self.n_series))

    def simulate(self, streams: Streams) -> Simulation:
        periods, series = self.n_periods, self.n_series
        factors = streams.fork("factors").normal(periods, self.n_factors)
        loadings = streams.fork("loadings").normal(series, self.n_factors)
        # Products and sums are spelled out, since their routines round differently from one batch to another.
        common = factors[..., :1] * loadings[:, None, :, 0]
        for factor in range(1, self.n_factors):
            common += factors[..., factor, None] * loadings[:, None, :, factor]
        variance = common.square().cumsum(1)[:, -1] / periods
        draws = streams.fork("shares").uniform(2, series)
        truth = {"factors": factors, "loadings": loadings}
        if self.block_factors:
            beta, gamma = (self.margin + (2 / 3 - 2 * self.margin) * draws).unbind(1)
            paths = streams.fork("block factors").normal(periods, series // self.block_size)
            weights = streams.fork("block loadings").normal(series // self.block_size, self.block_size)
            common += (paths[..., None] * weights[:, None]).flatten(2)
            truth["block_factors"] = paths
        else:
            beta, gamma = 0.1 + 0.8 * draws[:, 0], torch.zeros_like(variance)
        noise = variance * beta / (1 - beta - gamma)
        complete = streams.fork("errors").normal(periods, series).mul_(noise.sqrt()[:, None]).add_(common)
        truth["idiosyncratic_var"] = noise
        if not self.missing:
            return Simulation(complete, truth)
        hidden = streams.fork("missing").uniform(periods, series) < self.missing
        return Simulation(complete.masked_fill(hidden, torch.nan), truth | {"complete": complete})
