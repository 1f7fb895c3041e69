"""The options of the exact static factor model, and its estimation from start to finish."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.errors import OptionError
from torchfactor.core.loop import Outcome, iterate
from torchfactor.core.options import require_int
from torchfactor.core.random import Streams
from torchfactor.core.trees import where
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.components import starting_regression, variance_floor
from torchfactor.models.common.copies import warn_if_factors_copy
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.common.inputs import Labels
from torchfactor.models.common.panels import Panels
from torchfactor.models.common.restarts import best_of_starts, check_restarts, random_factors
from torchfactor.models.static.em import Params, infer, start, step
from torchfactor.models.static.fit import StaticFit


@dataclass(frozen=True)
class StaticFactor(Model[StaticFit]):
    """Independent standard normal factors, and white errors with a variance per series, fitted by EM.

    Attributes:
        n_factors: the number of factors.
        n_starts: starting points, of which the highest likelihood is kept: principal components, then random ones.
        seed: of the random starts.
    """

    n_factors: int = 1
    _: KW_ONLY
    n_starts: int = 1
    seed: int = 0

    _numbers_per_cell: ClassVar[float | None] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_int("n_factors", self.n_factors)
        check_restarts(self.n_starts, self.seed)

    def _check(self, labels: Labels) -> None:
        if self.n_factors >= len(labels.series[0]):
            raise OptionError(f"n_factors={self.n_factors} must be below the {len(labels.series[0])} series")

    def _min_periods(self, labels: Labels) -> int:
        return self.n_factors + 2

    def _delivered(self, fits: StaticFit, batched: bool) -> StaticFit:
        fits = super()._delivered(fits, batched)
        warn_if_factors_copy(fits)
        return fits

    def _run(self, panels: Panels, first: Params, max_iter: int) -> tuple[Outcome[Params], Tensor]:
        outcome = iterate(step, panels, first, max_iter=max_iter, tol=self.tol)
        return outcome, infer(panels, outcome.state).loglik

    def _random_start(self, panels: Panels, streams: Streams) -> Params:
        return Params(*starting_regression(panels, random_factors(panels, self.n_factors, streams)))

    def _estimate(self, panels: Panels, context: Context) -> StaticFit:
        first, floor = start(panels, self.n_factors), variance_floor(panels)
        if context.carried is not None:
            loadings, noise = context.carried  # NaN where the earlier fit failed.
            first = where(noise.isfinite().all(-1), Params(loadings, torch.maximum(noise, floor)), first)
        outcome = iterate(step, panels, first, max_iter=self.max_iter, tol=self.tol, callback=context.callback)
        if self.n_starts > 1 and context.carried is None:
            usual = outcome, infer(panels, outcome.state).loglik
            outcome = best_of_starts(
                self._run,
                self._random_start,
                panels,
                usual,
                n_starts=self.n_starts,
                seed=self.seed,
                max_iter=self.max_iter,
            )
        loadings, noise = outcome.state
        _, rotation = leading_eigen(loadings.mT @ (loadings / noise[..., None]), self.n_factors, fused=panels.fused)
        loadings = loadings @ rotation
        loadings = loadings * factor_signs(loadings)
        posterior = infer(panels, Params(loadings, noise))
        return StaticFit(
            **context.common(outcome.n_iter, outcome.status),
            factors=posterior.means,
            loadings=loadings,
            loglik=posterior.loglik,
            idiosyncratic_var=noise,
            floored=noise <= floor,
            standard_errors=posterior.errors,
        )
