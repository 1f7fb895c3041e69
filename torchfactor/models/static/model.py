"""The options of the exact static factor model, and its estimation from start to finish."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.errors import OptionError
from torchfactor.core.loop import iterate
from torchfactor.core.options import require_int
from torchfactor.core.trees import where
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.components import variance_floor
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.common.inputs import Labels
from torchfactor.models.common.panels import Panels
from torchfactor.models.static.em import Params, infer, start, step
from torchfactor.models.static.fit import StaticFit


@dataclass(frozen=True)
class StaticFactor(Model[StaticFit]):
    """Independent standard normal factors, and white errors with a variance per series, fitted by EM.

    Attributes:
        n_factors: the number of factors.
    """

    n_factors: int = 1

    _numbers_per_cell: ClassVar[float | None] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_int("n_factors", self.n_factors)

    def _check(self, labels: Labels) -> None:
        if self.n_factors >= len(labels.series[0]):
            raise OptionError(f"n_factors={self.n_factors} must be below the {len(labels.series[0])} series")

    def _min_periods(self, labels: Labels) -> int:
        return self.n_factors + 2

    def _estimate(self, panels: Panels, context: Context) -> StaticFit:
        first, floor = start(panels, self.n_factors), variance_floor(panels)
        if context.carried is not None:
            loadings, noise = context.carried  # NaN where the earlier fit failed.
            first = where(noise.isfinite().all(-1), Params(loadings, torch.maximum(noise, floor)), first)
        outcome = iterate(step, panels, first, max_iter=self.max_iter, tol=self.tol, callback=context.callback)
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
