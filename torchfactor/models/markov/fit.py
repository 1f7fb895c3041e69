"""The result of a Markov-switching model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.kernels.backend import use_fused
from torchfactor.models.common.apply import matched, with_data
from torchfactor.models.common.fit import Fit, delivered
from torchfactor.models.common.inputs import Data, Input
from torchfactor.models.common.panels import Panels, over_time
from torchfactor.models.common.summary import frame
from torchfactor.models.markov import chain
from torchfactor.models.markov.likelihood import Params, infer, stationary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkovFit(Fit):
    """A fitted `MarkovSwitching`. Regimes count from 0, in falling order of the first series' mean.

    Attributes:
        probabilities: (time, regimes) given the whole sample.
        filtered: (time, regimes) given the data up to each period.
        means: (regimes, series) in the data's units.
        variances: (series,) in the data's units.
        transition: (regimes, regimes) probabilities of moving from the row's regime to the column's.
        loglik: the log likelihood of the data as the model saw them.
    """

    probabilities: Tensor = over_time()
    filtered: Tensor = over_time()
    means: Tensor
    variances: Tensor
    transition: Tensor
    loglik: Tensor

    @property
    def durations(self) -> Tensor:
        """(regimes,): the expected length of a spell, in periods."""
        return 1 / (1 - self.transition.diagonal(dim1=-2, dim2=-1))

    def apply(self, data: Data) -> Self:
        """Infer the regimes of other data of the same series, at these parameters.

        The fit of one panel serves a whole batch; a batch of fits needs as many panels.
        """
        given, fits = matched(self, data)
        # Centring keeps the sums of squares from cancelling where a series lies far from zero.
        centre, spread = fits.means.mean(1, keepdim=True), fits.variances.sqrt()[:, None]
        fused = use_fused(self.backend, self.status.device, chain.agrees)
        panels = Panels.of((given.data - centre) / spread, given.lengths, fused)
        found = infer(panels, Params((fits.means - centre) / spread, torch.ones_like(fits.variances), fits.transition))
        loglik = found.loglik - (panels.counts * (spread[:, 0] / fits.sample.scale).log()).sum(-1)
        fits = replace(with_data(fits, given), probabilities=found.smoothed, filtered=found.filtered, loglik=loglik)
        return delivered(fits, given.batched)

    def _lined_up(self, data: Data) -> Input:
        return super()._lined_up(as_columns(data))

    def _warm_start(self) -> Params:
        return Params(self.means, self.variances, self.transition)

    def _finite(self) -> Tensor:
        return (self.loglik + self.probabilities.sum((-2, -1))).isfinite()

    @property
    def _names(self) -> list[str]:
        return [f"regime {number}" for number in range(self.transition.shape[-1])]

    def _frames(self) -> dict[str, pd.DataFrame]:
        paths = {name: frame(getattr(self, name), self.periods, self._names) for name in ("probabilities", "filtered")}
        return paths | self._highlights()

    def _facts(self) -> dict[str, object]:
        return {"regimes": len(self.transition), "log likelihood": float(self.loglik)}

    def _highlights(self) -> dict[str, pd.DataFrame]:
        shares = stationary(self.transition[None])[0][0]
        moments = torch.cat([self.means, self.variances[None]]).T
        return {
            "series": frame(moments, self.series, [*(f"mean in {name}" for name in self._names), "variance"]),
            "regimes": frame(torch.stack([shares, self.durations], 1), self._names, ["long-run share", "duration"]),
            "transition": frame(self.transition, self._names, [f"to {name}" for name in self._names]),
        }

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        from torchfactor.plots.markov import plot_probabilities

        def draw(name: str) -> "Figure":
            table = self._frames()[name]
            # Of two regimes, the one mirrors the other.
            return plot_probabilities(table.iloc[:, 1:] if table.shape[1] == 2 else table)

        return {name: partial(draw, name) for name in ("probabilities", "filtered")}


def as_columns(data: Any) -> Any:
    """Make a panel of each single series: a list of numbers, or an array of shape (time,)."""
    if not isinstance(data, list | tuple):
        return data[:, None] if isinstance(data, Tensor | np.ndarray) and data.ndim == 1 else data
    if data and all(isinstance(item, Real) for item in data):
        return np.array(data, dtype=float)[:, None]
    return [as_columns(item) for item in data]
