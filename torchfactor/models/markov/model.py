"""Hamilton's (1989) switching-mean model by maximum likelihood."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import LimitError
from torchfactor.core.loop import Callback
from torchfactor.core.maximise import maximise
from torchfactor.core.options import require_int
from torchfactor.core.trees import repeat
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.components import variance_floor
from torchfactor.models.common.dating import warn_if_periods_skipped
from torchfactor.models.common.inputs import Data, Input, Labels
from torchfactor.models.common.panels import Panels
from torchfactor.models.markov import chain
from torchfactor.models.markov.fit import MarkovFit, as_columns
from torchfactor.models.markov.likelihood import Params, decode, em_step, encode, infer, objective, start

_MOST_REGIMES, _MOST_STARTS, _MOST_PARAMETERS = 16, 1_000, 2_000
_EM_STEPS = 10
# The gradient vanishes at a probability of zero, so a search that began there could not leave it.
_LEAST_STARTING_PROBABILITY = 1e-3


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
        return super().fit(as_columns(data), device=device, dtype=dtype, backend=backend, callback=callback)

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

    def _starts(self, panels: Panels) -> Tensor:
        """Return starting points (batch, starts, parameters), each improved by EM steps."""
        copies, params = repeat(panels, self.n_starts), start(panels, self.n_regimes, self.n_starts, self.seed)
        for _ in range(_EM_STEPS):
            params = em_step(copies, params)
        return encode(copies, params).unflatten(0, (-1, self.n_starts))

    def _estimate(self, panels: Panels, context: Context) -> MarkovFit:
        # The estimates follow any change of units, so the search always sees standardised series.
        centre = panels.values.sum(1, keepdim=True) / panels.counts[:, None]
        centred = (panels.values - centre) * panels.observed
        spread = (centred.square().sum(1, keepdim=True) / panels.counts[:, None]).sqrt()
        panels = replace(panels, values=centred / spread, squares=panels.counts)

        origin, unit = context.sample.restore(centre), spread * context.sample.scale[:, None]
        if context.carried is None:
            starts = self._starts(panels)
        else:
            means, variances, transition = context.carried
            variances = (variances / unit[:, 0].square()).maximum(2 * variance_floor(panels))
            earlier = Params((means - origin) / unit, variances, transition.clamp_min(_LEAST_STARTING_PROBABILITY))
            starts = encode(panels, earlier)[:, None]
            if (failed := starts.isnan().any(-1, keepdim=True)).any():  # The search passes over starts of NaN.
                starts = self._starts(panels).where(failed, pad(starts, (0, 0, 0, self.n_starts - 1), value=torch.nan))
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
            variances=variances * unit[:, 0].square(),
            transition=transition,
            loglik=regimes.loglik - shift,
        )
