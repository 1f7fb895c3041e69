"""A dynamic factor model with correlated errors and missing cells, after Doz, Giannone and Reichlin (2012)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfactor.core.limits import check_cells
from torchfactor.core.options import require_choice, require_int, require_real
from torchfactor.core.random import Streams
from torchfactor.designs.base import Design, Simulation, autoregress


@dataclass(frozen=True, kw_only=True)
class DynamicDesign(Design):
    """Independent AR(1) factors of unit variance, standard normal loadings, and Gaussian errors.

    Attributes:
        n_periods: periods in the sample.
        n_series: series.
        n_factors: factors.
        persistence: the factors' autoregressive coefficient.
        noise_share: the errors' share of a series' variance, on average over the series.
        noise_spread: each series' share is uniform around `noise_share`, over this part of the widest
            range that stays between 0 and 1.
        cross_correlation: the errors of series i and j have this correlation to the power |i - j|.
        serial_correlation: the errors' autoregressive coefficient.
        missing: the expected share of missing cells.
        missing_pattern: "random" hides cells independently. "ragged" ends each series early, by a number of
            periods that is uniform up to twice the mean.
        holdout: periods simulated after the sample, on which forecasts are scored.
    """

    n_periods: int = 100
    n_series: int = 50
    n_factors: int = 2
    persistence: float = 0.7
    noise_share: float = 0.5
    noise_spread: float = 0.8
    cross_correlation: float = 0.0
    serial_correlation: float = 0.0
    missing: float = 0.0
    missing_pattern: str = "random"
    holdout: int = 0

    def __post_init__(self) -> None:
        for name in ("n_periods", "n_series", "n_factors"):
            require_int(name, getattr(self, name))
        require_int("holdout", self.holdout, 0)
        for name in ("persistence", "cross_correlation", "serial_correlation"):
            require_real(name, getattr(self, name), -1, 1, strict=True)
        require_real("noise_share", self.noise_share, 0, 1, strict=True)
        require_real("noise_spread", self.noise_spread, 0, 1)
        require_choice("missing_pattern", self.missing_pattern, ("random", "ragged"))
        require_real("missing", self.missing, 0, 0.5 if self.missing_pattern == "ragged" else 1)
        check_cells(1, self.n_periods + self.holdout, max(self.n_series, self.n_factors))

    def simulate(self, streams: Streams) -> Simulation:
        periods, sample = self.n_periods + self.holdout, slice(self.n_periods)
        factors = streams.fork("factors").normal(periods, self.n_factors)
        autoregress(factors, self.persistence, fused=streams.fused)
        loadings = streams.fork("loadings").normal(self.n_series, self.n_factors)
        # A matrix product would round differently from one batch size to another.
        common = factors[..., :1] * loadings[:, None, :, 0]
        signal = loadings[..., 0].square()
        for factor in range(1, self.n_factors):
            common += factors[..., factor, None] * loadings[:, None, :, factor]
            signal += loadings[..., factor].square()
        half_range = self.noise_spread * min(self.noise_share, 1 - self.noise_share)
        share = self.noise_share + half_range * (2 * streams.fork("shares").uniform(self.n_series) - 1)
        errors = streams.fork("errors").normal(periods, self.n_series)
        autoregress(errors, self.cross_correlation, dim=2, fused=streams.fused)
        autoregress(errors, self.serial_correlation, fused=streams.fused)
        complete = errors.mul_((signal * share / (1 - share)).sqrt()[:, None]).add_(common)
        truth = {
            "factors": factors[:, sample],
            "loadings": loadings,
            "common": common[:, sample],
        }
        if self.holdout:
            truth["future"] = complete[:, self.n_periods :]
        if not self.missing:
            return Simulation(complete[:, sample], truth)
        data = complete[:, sample].masked_fill(self._hidden(streams.fork("missing")), torch.nan)
        return Simulation(data, truth | {"complete": complete[:, sample]})

    def _hidden(self, streams: Streams) -> Tensor:
        if self.missing_pattern == "random":
            return streams.uniform(self.n_periods, self.n_series) < self.missing
        delays = streams.uniform(1, self.n_series) * (2 * self.missing * self.n_periods)
        return torch.arange(self.n_periods, 0, -1, device=streams.device)[:, None] <= delays.round()
