"""The state space model of Kapetanios (2002, eq. 1), in which the same shocks move series and factors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import check_cells
from torchfactor.core.options import require_int, require_real
from torchfactor.core.random import Streams
from torchfactor.designs.base import Design, Simulation, recur


@dataclass(frozen=True, kw_only=True)
class SubspaceDesign(Design):
    """x[t] = C f[t] + D u[t] and f[t+1] = A f[t] + B u[t], from the stationary distribution.

    A is diagonal, and C has random orthogonal columns of unit mean square. The innovation D u is a common
    shock along each column of C, plus white noise. B is (1 - memory) A C^+ D, so the weight of past periods
    in the state dies out as the powers of `memory` times A.

    The truth holds "factors" (f), "transition" (A), "loadings" (C), "next_state", "innovation_var" (the mean
    diagonal of D D'), "current" (f plus the period's common shocks: what PCA estimates) and "common" (C
    times that).

    Attributes:
        n_periods: periods in the sample.
        n_series: series.
        n_factors: factors, at most as many as series.
        persistence: the largest eigenvalue of A.
        decay: each further eigenvalue as a multiple of the one before.
        memory: with 0, the last period alone determines the state.
        noise_share: roughly the white noise's share of the series' variance.
        transient: the variance per series of one more common shock, orthogonal to C, that moves no state.
        missing: the expected share of cells that are hidden at random.
        holdout: periods simulated after the sample, on which forecasts are scored.
    """

    n_periods: int = 200
    n_series: int = 20
    n_factors: int = 2
    persistence: float = 0.8
    decay: float = 0.75
    memory: float = 0.2
    noise_share: float = 0.5
    transient: float = 0.0
    missing: float = 0.0
    holdout: int = 0

    def __post_init__(self) -> None:
        for name in ("n_periods", "n_series", "n_factors"):
            require_int(name, getattr(self, name))
        require_real("transient", self.transient, 0)
        if self.n_series < self._n_columns:
            raise OptionError(f"n_series={self.n_series} is too few: the common shocks need {self._n_columns}")
        require_int("holdout", self.holdout, 0)
        require_real("persistence", self.persistence, -1, 1, strict=True)
        require_real("decay", self.decay, -1, 1)
        require_real("memory", self.memory, -1, 1, strict=True)
        require_real("noise_share", self.noise_share, 0, 1, strict=True)
        require_real("missing", self.missing, 0, 1)
        check_cells(1, self.n_periods + self.holdout, self.n_series)

    @property
    def _n_columns(self) -> int:
        return self.n_factors + (self.transient > 0)

    def simulate(self, streams: Streams) -> Simulation:
        periods, count, sample = self.n_periods + self.holdout, self.n_factors, slice(self.n_periods)
        noise_var = count * self.noise_share / (1 - self.noise_share)
        noise = streams.fork("noise").normal(periods, self.n_series).mul_(noise_var**0.5)
        roots = noise.new_tensor([self.persistence * self.decay**factor for factor in range(count)])
        gains = (1 - self.memory) * roots
        # A state's variance over that of its innovation.
        variance_ratio = gains.square() / (1 - roots.square())
        shock_var = 1 / (1 + variance_ratio)
        shocks = streams.fork("shocks").normal(periods, count) * shock_var.sqrt()
        # Matrix products would round differently from one batch size to another.
        columns = self._columns(streams.fork("loadings"))
        if self.transient:
            noise += streams.fork("transient").normal(periods, 1) * self.transient**0.5 * columns.pop()[:, None]
        projected_noise = torch.stack([(noise * column[:, None]).mean(-1) for column in columns], -1)
        spread = (variance_ratio * (shock_var + noise_var / self.n_series)).sqrt()
        start = streams.fork("start").normal(1, count) * spread
        factors = recur(torch.cat([start, (shocks + projected_noise) * gains], 1), roots, fused=streams.fused)
        current, common = factors[:, :-1] + shocks, torch.zeros_like(noise)
        for factor, column in enumerate(columns):
            common += current[..., factor, None] * column[:, None]
        complete = noise.add_(common)
        truth = {
            "factors": factors[:, sample],
            "next_state": factors[:, self.n_periods],
            "transition": roots.diag().expand(len(streams), -1, -1),
            "loadings": torch.stack(columns, -1),
            "innovation_var": (shock_var.sum() + noise_var + self.transient).expand(len(streams)),
            "current": current[:, sample],
            "common": common[:, sample],
        }
        if self.holdout:
            truth["future"] = complete[:, self.n_periods :]
        if not self.missing:
            return Simulation(complete[:, sample], truth)
        hidden = streams.fork("missing").uniform(self.n_periods, self.n_series) < self.missing
        data = complete[:, sample].masked_fill(hidden, torch.nan)
        return Simulation(data, truth | {"complete": complete[:, sample]})

    def _columns(self, streams: Streams) -> list[Tensor]:
        """Draw the columns (batch, series) of C, and then the transient shock's, by Gram and Schmidt."""
        columns: list[Tensor] = []
        for column in streams.normal(self._n_columns, self.n_series).unbind(1):
            for earlier in columns:
                column = column - earlier * (earlier * column).mean(-1, keepdim=True)
            columns.append(column / column.square().mean(-1, keepdim=True).sqrt())
        return columns
