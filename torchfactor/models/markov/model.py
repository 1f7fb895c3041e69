"""Hamilton's (1989) switching-mean model by maximum likelihood."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import torch

from torchfactor.core.errors import LimitError
from torchfactor.core.loop import Callback
from torchfactor.core.maximise import Maximum, maximise
from torchfactor.core.options import require_flag, require_int
from torchfactor.core.trees import put, repeat, take, tree_map
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.dating import warn_if_periods_skipped
from torchfactor.models.common.inputs import Data, Input, Labels
from torchfactor.models.common.panels import Panels
from torchfactor.models.markov import fused
from torchfactor.models.markov.diagnosis import coincide, warn_if_degenerate
from torchfactor.models.markov.fit import MarkovFit, as_columns
from torchfactor.models.markov.likelihood import Params, Problem, decode, em_step, encode, objective
from torchfactor.models.markov.starts import start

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
        switching_variance: give each regime variances of its own.
    """

    n_regimes: int = 2
    n_starts: int = 12
    seed: int = 0
    switching_variance: bool = field(default=False, kw_only=True)

    _numbers_per_cell: ClassVar[float | None] = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_int("n_regimes", self.n_regimes, 2, _MOST_REGIMES)
        require_int("n_starts", self.n_starts, 1, _MOST_STARTS)
        require_int("seed", self.seed, 0)
        require_flag("switching_variance", self.switching_variance)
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
        if (self.n_regimes + (self.n_regimes if self.switching_variance else 1)) * series > _MOST_PARAMETERS:
            raise LimitError(
                f"{series:,} series that switch together are past the limit of {_MOST_PARAMETERS:,} parameters; "
                "to fit each alone, give them the shape (batch, time, 1)"
            )

    def _min_periods(self, labels: Labels) -> int:
        return 2 * self.n_regimes + 1

    def _fit(self, given: Input, backend: str, callback: Callback | None) -> MarkovFit:
        warn_if_periods_skipped(given.labels)
        fit = super()._fit(given, backend, callback)
        if not fit.batched:
            warn_if_degenerate(fit)
        return fit

    def _climb(self, problem: Problem, starts: Params, em_steps: int, callback: Callback | None) -> Maximum:
        """Take some EM steps from starts that lead with (batch, starts), and then climb to the maximum."""
        batch, count = starts.means.shape[:2]
        size = sum(part[0, 0].numel() for part in starts)
        guess = (self.n_regimes / problem.panels.lengths.to(starts.means.dtype))[:, None].expand(-1, size).diag_embed()
        if problem.panels.fused:
            return fused.climb(problem, starts, guess, em_steps, self.max_iter, self.tol, callback)
        copies, params = repeat(problem, count), tree_map(lambda part: part.flatten(0, 1), starts)
        for _ in range(em_steps):
            params = em_step(copies, params)
        function, points = partial(objective, self.n_regimes), encode(copies.floor, params).view(batch, count, -1)
        return maximise(function, problem, points, guess, max_iter=self.max_iter, tol=self.tol, callback=callback)

    def _search(self, problem: Problem, callback: Callback | None = None) -> Maximum:
        starts = start(problem.panels, self.n_regimes, self.n_starts, self.seed, self.switching_variance)
        return self._climb(problem, starts, _EM_STEPS, callback)

    def _resume(self, problem: Problem, earlier: Params, callback: Callback | None) -> Maximum:
        """Climb from earlier estimates, and search afresh where that fails or merges two regimes."""
        means, variances, transition = earlier
        earlier = Params(means, variances.maximum(2 * problem.floor), transition.clamp_min(_LEAST_STARTING_PROBABILITY))
        best = self._climb(problem, tree_map(lambda part: part[:, None], earlier), 0, callback)
        stuck = (~best.value.isfinite() | coincide(decode(problem, best.point, self.n_regimes))).nonzero()[:, 0]
        if len(stuck):
            put(best, stuck, self._search(take(problem, stuck)))
        return best

    def _estimate(self, panels: Panels, context: Context) -> MarkovFit:
        # The estimates follow any change of units, so the search always sees standardised series.
        centre = panels.values.sum(1, keepdim=True) / panels.counts[:, None]
        centred = (panels.values - centre) * panels.observed
        spread = (centred.square().sum(1, keepdim=True) / panels.counts[:, None]).sqrt()
        panels = replace(panels, values=centred / spread, squares=panels.counts)

        problem = Problem.of(panels, self.switching_variance)
        origin, unit = context.sample.restore(centre), spread * context.sample.scale[:, None]
        shift = (panels.counts * spread[:, 0].log()).sum(-1)
        callback = context.callback
        shown = callback and (lambda seen: callback(replace(seen, objective=seen.objective - shift)))
        if context.carried is None:
            best = self._search(problem, shown)
        else:
            means, variances, transition = context.carried
            best = self._resume(problem, Params((means - origin) / unit, variances / unit.square(), transition), shown)

        means, variances, transition = decode(problem, best.point, self.n_regimes)
        order = means[..., 0].argsort(descending=True, stable=True)[..., None]
        means, transition = (
            means.take_along_dim(order, 1),
            transition.take_along_dim(order, 1).take_along_dim(order.mT, 2),
        )
        if self.switching_variance:
            variances = variances.take_along_dim(order, 1)
        filtered, smoothed, loglik = fused.regimes(problem.data, Params(means, variances, transition), panels.fused)
        return MarkovFit(
            **context.common(best.n_iter, best.status),
            probabilities=smoothed,
            filtered=filtered,
            means=context.sample.restore(centre + spread * means),
            variances=(variances * unit.square()).squeeze(1),
            transition=transition,
            loglik=loglik - shift,
        )
