"""The options of the exact static factor model, and its estimation from start to finish."""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.errors import OptionError
from torchfactor.core.loop import Callback, iterate
from torchfactor.core.options import require_int
from torchfactor.core.random import Streams
from torchfactor.core.trees import where
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.components import floor_share, sample_components, starting_regression
from torchfactor.models.common.copies import warn_if_factors_copy
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.common.inputs import Labels
from torchfactor.models.common.panels import Moments, Panels, Sample, standardized_panels
from torchfactor.models.common.restarts import best_of_starts, check_restarts, random_factors
from torchfactor.models.static import fused
from torchfactor.models.static.em import Params, infer, start, step
from torchfactor.models.static.fit import StaticFit
from torchfactor.models.static.fused import Estimate

Screened = tuple[Sample, Moments, Panels]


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

    def _kernels_win(self, data: Tensor) -> bool:
        return self.n_factors <= fused.MOST_FACTORS

    def _run(
        self, data: Screened, first: Params, max_iter: int, callback: Callback | None = None
    ) -> tuple[Estimate, Tensor]:
        """Iterate, rotate, and find the factors; also return the log likelihood."""
        sample, moments, panels = data
        if panels.fused and self._kernels_win(sample.data):
            found = fused.run(sample, moments, first, None, max_iter, self.tol, callback)
            return found, found.loglik
        outcome = iterate(step, panels, first, max_iter=max_iter, tol=self.tol, callback=callback)
        loadings, noise = outcome.state
        _, rotation = leading_eigen(loadings.mT @ (loadings / noise[..., None]), self.n_factors, fused=panels.fused)
        params = Params(loadings @ rotation * factor_signs(loadings @ rotation), noise)
        posterior = infer(panels, params)
        return Estimate(
            params, posterior.means, posterior.errors, posterior.loglik, outcome.n_iter, outcome.status
        ), posterior.loglik

    def _random_start(self, data: Screened, streams: Streams) -> Params:
        return Params(*starting_regression(data[2], random_factors(data[2], self.n_factors, streams)))

    def _estimate_screened(self, moments: Moments, context: Context) -> StaticFit:
        sample, count = context.sample, self.n_factors
        floor = floor_share(sample.data.dtype) * moments.squares / moments.counts
        # Variances of NaN, which an earlier fit that failed has too, ask for the usual start.
        loadings, noise = context.carried or (floor.new_zeros(*floor.shape, count), torch.full_like(floor, torch.nan))
        first = Params(loadings, torch.maximum(noise, floor))
        data = functools.cache(lambda: (sample, moments, standardized_panels(sample, moments, context.fused)))
        if context.fused and self._kernels_win(sample.data):
            factors = sample_components(sample, count)[0]
            found = fused.run(sample, moments, first, factors, self.max_iter, self.tol, context.callback)
        else:
            first = where(noise.isfinite().all(-1), first, start(data()[2], count))
            found, _ = self._run(data(), first, self.max_iter, context.callback)
        if self.n_starts > 1 and context.carried is None:
            options = {"n_starts": self.n_starts, "seed": self.seed, "max_iter": self.max_iter}
            found = best_of_starts(self._run, self._random_start, data(), (found, found.loglik), **options)
        return StaticFit(
            **context.common(found.n_iter, found.status),
            factors=found.factors,
            loadings=found.params.loadings,
            loglik=found.loglik,
            idiosyncratic_var=found.params.noise,
            floored=found.params.noise <= floor * (1 + 4 * torch.finfo(floor.dtype).eps),
            standard_errors=found.errors,
        )
