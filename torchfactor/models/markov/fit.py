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
from torch.nn.functional import pad

from torchfactor.core.kernels.backend import use_fused
from torchfactor.core.limits import check_cells
from torchfactor.core.options import require_int
from torchfactor.models.common.apply import matched, with_data
from torchfactor.models.common.fit import Fit, delivered
from torchfactor.models.common.forecast import Forecast, check_forecast
from torchfactor.models.common.inputs import Data, Input
from torchfactor.models.common.panels import over_time
from torchfactor.models.common.summary import frame
from torchfactor.models.markov import fused
from torchfactor.models.markov.likelihood import Params, stationary
from torchfactor.models.markov.prediction import mixture, probabilities_ahead

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkovFit(Fit):
    """A fitted `MarkovSwitching`. Regimes count from 0, in falling order of the first series' mean.

    Attributes:
        probabilities: (time, regimes) given the whole sample.
        filtered: (time, regimes) given the data up to each period.
        means: (regimes, series) in the data's units.
        variances: (series,) in the data's units; (regimes, series) with `switching_variance`.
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

    def forecast_probabilities(self, steps: int = 1) -> Tensor:
        """Return (steps, regimes), the probabilities of the regimes in the periods after the last."""
        check_forecast(steps, 0.5)
        check_cells(self.status.numel(), steps, self.transition.shape[-1])
        return probabilities_ahead(self._last_rows(self.filtered, 1), self.transition, steps)

    def forecast(self, steps: int = 1, level: float = 0.95, *, backcasts: int = 0) -> Forecast:
        """Forecast the periods after the last.

        The intervals have equal tails under the mixture of the regimes' normal distributions, so they need not be
        symmetric. They cover the future regimes and errors, and take the parameters as known.

        Args:
            steps: periods after the last.
            level: the intervals' probability.
            backcasts: how many of the sample's last rows come first. Their observed cells are returned as they are.
        """
        require_int("backcasts", backcasts, 0, int(self.sample.lengths.min()))
        check_forecast(steps, level, backcasts)
        check_cells(self.status.numel(), backcasts + steps, self.means.shape[-2:].numel())
        ahead = probabilities_ahead(self._last_rows(self.filtered, 1), self.transition, steps)
        weights = torch.cat([self._last_rows(self.probabilities, backcasts), ahead], -2)
        mean, errors, lower, upper = mixture(weights, self.means, self._variance_rows, level)
        known = pad(self._last_rows(self.sample.data, backcasts), (0, 0, 0, steps), value=torch.nan)
        unknown = known.isnan() | mean.isnan()
        mean, lower, upper = (part.where(unknown, known) for part in (mean, lower, upper))
        return Forecast(mean, errors * unknown, lower, upper, level, self.sample.labels, backcasts, self.sample.data)

    def apply(self, data: Data) -> Self:
        """Infer the regimes of other data of the same series, at these parameters.

        The fit of one panel serves a whole batch; a batch of fits needs as many panels.
        """
        given, fits = matched(self, data)
        # Centring keeps the sums of squares from cancelling where a series lies far from zero.
        centre, spread = fits.means.mean(1, keepdim=True), fits._variance_rows.mean(1, keepdim=True).sqrt()
        params = Params((fits.means - centre) / spread, fits._variance_rows / spread.square(), fits.transition)
        by_kernel = use_fused(self.backend, self.status.device)
        filtered, smoothed, loglik = fused.regimes((given.data - centre) / spread, params, by_kernel)
        loglik = loglik - ((~given.data.isnan()).sum(1) * (spread[:, 0] / fits.sample.scale).log()).sum(-1)
        fits = replace(with_data(fits, given), probabilities=smoothed, filtered=filtered, loglik=loglik)
        return delivered(fits, given.batched)

    @property
    def _variance_rows(self) -> Tensor:
        """(regimes or 1, series)."""
        return self.variances if self.model.switching_variance else self.variances[..., None, :]

    def _last_rows(self, path: Tensor, count: int) -> Tensor:
        """Return the rows of (time, columns) that end each panel's own sample."""
        rows = self.sample.lengths[..., None] + torch.arange(-count, 0, device=path.device)
        return path.take_along_dim(rows.clamp_min(0)[..., None], -2)

    def _lined_up(self, data: Data) -> Input:
        return super()._lined_up(as_columns(data))

    def _warm_start(self) -> Params:
        return Params(self.means, self._variance_rows, self.transition)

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
        moments = torch.cat([self.means, self._variance_rows]).T
        spreads = [f"variance in {name}" for name in self._names] if self.model.switching_variance else ["variance"]
        return {
            "series": frame(moments, self.series, [*(f"mean in {name}" for name in self._names), *spreads]),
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
