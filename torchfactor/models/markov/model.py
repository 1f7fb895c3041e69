"""Hamilton's (1989) switching-mean model by maximum likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import LimitError
from torchfactor.core.loop import Callback
from torchfactor.core.maximise import maximise
from torchfactor.core.options import require_int
from torchfactor.core.trees import repeat
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.dating import warn_if_periods_skipped
from torchfactor.models.common.fit import Fit
from torchfactor.models.common.inputs import Data, Input, Labels
from torchfactor.models.common.panels import Panels, over_time
from torchfactor.models.common.summary import frame
from torchfactor.models.markov import chain
from torchfactor.models.markov.likelihood import Params, decode, em_step, encode, infer, objective, start, stationary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_REGIMES, _MOST_STARTS, _MOST_PARAMETERS = 16, 1_000, 2_000
_EM_STEPS = 10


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


@dataclass(frozen=True)
class MarkovSwitching(Model[MarkovFit]):
    """Series whose means switch together with a hidden Markov chain, plus independent normal errors.

    A start is finished when its next step promises less than `tol` in log likelihood.

    Attributes:
        n_regimes: the number of regimes.
        n_starts: starting points, of which the highest maximum is kept.
        seed: of the starting points.
    """

    n_regimes: int = 2
    n_starts: int = 12
    seed: int = 0

    _numbers_per_cell: ClassVar[float | None] = 64

    def __post_init__(self) -> None:
        super().__post_init__()
        require_int("n_regimes", self.n_regimes, 2, _MOST_REGIMES)
        require_int("n_starts", self.n_starts, 1, _MOST_STARTS)
        require_int("seed", self.seed, 0)
        for name in ("n_regimes", "n_starts"):  # Torch refuses NumPy's integers in some shapes.
            object.__setattr__(self, name, int(getattr(self, name)))

    def fit(
        self,
        data: Data,
        *,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = torch.float64,
        backend: str = "auto",
        callback: Callback | None = None,
    ) -> MarkovFit:
        """Estimate the model as `Model.fit` does. A single series may also have the shape (time,)."""
        if isinstance(data, list | tuple) and data and all(isinstance(item, Real) for item in data):
            data = np.array(data, dtype=float)
        columns = [_as_column(item) for item in data] if isinstance(data, list | tuple) else _as_column(data)
        return super().fit(columns, device=device, dtype=dtype, backend=backend, callback=callback)

    def _check(self, labels: Labels) -> None:
        series = len(labels.series[0])
        if (self.n_regimes + 1) * series > _MOST_PARAMETERS:
            raise LimitError(
                f"{series:,} series that switch together are past the limit of {_MOST_PARAMETERS:,} parameters; "
                "to fit each alone, give them the shape (batch, time, 1)"
            )

    def _min_periods(self, labels: Labels) -> int:
        return 2 * self.n_regimes + 1

    @staticmethod
    def _kernels_agree(device: torch.device) -> bool:
        return chain.agrees(device)

    def _fit(self, given: Input, backend: str, callback: Callback | None) -> MarkovFit:
        warn_if_periods_skipped(given.labels)
        return super()._fit(given, backend, callback)

    def _estimate(self, panels: Panels, context: Context) -> MarkovFit:
        # The estimates follow any change of units, so the search always sees standardised series.
        centre = panels.values.sum(1, keepdim=True) / panels.counts[:, None]
        centred = (panels.values - centre) * panels.observed
        spread = (centred.square().sum(1, keepdim=True) / panels.counts[:, None]).sqrt()
        panels = replace(panels, values=centred / spread, squares=panels.counts)

        copies, params = repeat(panels, self.n_starts), start(panels, self.n_regimes, self.n_starts, self.seed)
        for _ in range(_EM_STEPS):
            params = em_step(copies, params)
        starts = encode(copies, params).unflatten(0, (-1, self.n_starts))
        guess = torch.diag_embed(torch.ones_like(starts[:, 0]) * self.n_regimes / panels.lengths[:, None])
        shift = (panels.counts * spread[:, 0].log()).sum(-1)
        callback = context.callback
        best = maximise(
            partial(objective, self.n_regimes),
            panels,
            starts,
            guess,
            max_iter=self.max_iter,
            tol=self.tol,
            callback=callback and (lambda seen: callback(replace(seen, objective=seen.objective - shift))),
        )

        means, variances, transition = decode(panels, best.point, self.n_regimes)
        order = means[..., 0].argsort(descending=True, stable=True)[..., None]
        means, transition = (
            means.take_along_dim(order, 1),
            transition.take_along_dim(order, 1).take_along_dim(order.mT, 2),
        )
        regimes = infer(panels, Params(means, variances, transition))
        return MarkovFit(
            **context.common(best.n_iter, best.status),
            probabilities=regimes.smoothed,
            filtered=regimes.filtered,
            means=context.sample.restore(centre + spread * means),
            variances=variances * (spread[:, 0] * context.sample.scale).square(),
            transition=transition,
            loglik=regimes.loglik - shift,
        )


def _as_column(item: Any) -> Any:
    return item[:, None] if isinstance(item, Tensor | np.ndarray) and item.ndim == 1 else item
