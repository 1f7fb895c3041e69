"""Does clipping outliers help principal components when errors have heavy tails?"""

from dataclasses import dataclass
from typing import Any

import torch

from torchfactor import PCA, Streams
from torchfactor.designs.base import Design, Simulation


@dataclass(frozen=True)
class HeavyTails(Design):
    """One factor, and Student's t errors."""

    n_periods: int = 100
    n_series: int = 30
    degrees: int = 3

    def simulate(self, streams: Streams) -> Simulation:
        factors = streams.normal(self.n_periods, 1)  # (batch, time, 1)
        loadings = streams.normal(1, self.n_series)
        spread = streams.normal(self.n_periods, self.n_series, self.degrees).square().mean(-1).sqrt()
        errors = streams.normal(self.n_periods, self.n_series) / spread
        return Simulation(factors * loadings + errors, {"factors": factors})


@dataclass(frozen=True)
class ClippedPCA:
    """Principal components of series clipped at some median deviations from their medians."""

    reach: float = 3.0

    def fit(self, data: torch.Tensor, device: torch.device) -> Any:
        centre = data.median(1, keepdim=True).values
        limit = self.reach * (data - centre).abs().median(1, keepdim=True).values
        return PCA(n_factors=1).fit(data.clamp(centre - limit, centre + limit), device=device)


def lost(fit: Any, simulation: Simulation) -> dict[str, torch.Tensor]:
    """Flag the replications in which the estimate and the factor correlate by less than 0.9."""
    cosine = torch.cosine_similarity(fit.factors[..., 0], simulation.truth["factors"][..., 0])
    return {"lost": cosine.abs() < 0.9}
