"""A fitted dynamic factor model, and what can be done with one."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.kernels.backend import use_fused
from torchfactor.core.linalg import diagonal, unpack
from torchfactor.core.loop import Callback
from torchfactor.core.normal import critical_value
from torchfactor.core.options import require_flag, require_int, require_real
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import concatenate, repeat, unbatched
from torchfactor.models.common.apply import matched, with_data
from torchfactor.models.common.base import Context
from torchfactor.models.common.factor_fit import FactorPaths
from torchfactor.models.common.fit import delivered
from torchfactor.models.common.forecast import Forecast, check_forecast
from torchfactor.models.common.inputs import Data, Input
from torchfactor.models.common.likelihood_fit import LikelihoodFit
from torchfactor.models.common.panels import Sample, over_time
from torchfactor.models.common.summary import frame
from torchfactor.models.dynamic import news
from torchfactor.models.dynamic.bootstrap import Bands, percentiles, resample
from torchfactor.models.dynamic.calibration import Moments, multiples, without_bias
from torchfactor.models.dynamic.links import pick
from torchfactor.models.dynamic.predict import expected_cells, predict_rows
from torchfactor.models.dynamic.problem import Estimate, Params, aggregate, flag_off_grid, weight_matrix
from torchfactor.models.dynamic.responses import respond
from torchfactor.models.dynamic.rotation import normalise
from torchfactor.models.dynamic.routes import smooth
from torchfactor.models.dynamic.structure import GLOBAL, Structure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DynamicFit(LikelihoodFit):
    """A fitted `DynamicFactor`, with r factors in all. The state lists them lag by lag, the latest first.

    Within each block the factors are rotated to orthonormal second moments and orthogonal loadings of falling
    size. Parameters are on the scale on which the model saw the data.

    Attributes:
        idiosyncratic_ar: (series,) the errors' AR coefficients; zero if they are white.
        transition: (r, r * lags).
        state_cov: (r, r).
        initial_mean: (r * lags,) of the first state: that of the first row, unless a lower-frequency series
            reaches further back than the lags do; the state then starts as much earlier.
        initial_cov: (r * lags, r * lags).
        latent: (time, lower-frequency series) their unseen values at the frequency of the rows.
        presample: (periods, r + lower-frequency series) `factors` and `latent` before the first row.
        structure: the blocks and the aggregation weights.
    """

    idiosyncratic_ar: Tensor
    transition: Tensor
    state_cov: Tensor
    initial_mean: Tensor
    initial_cov: Tensor
    latent: Tensor = over_time()
    presample: Tensor
    structure: Structure

    @property
    def factor_names(self) -> list[str]:
        return self.structure.factor_names()

    def forecast(
        self,
        steps: int,
        level: float = 0.95,
        *,
        backcasts: int = 0,
        parameter_uncertainty: bool = False,
        draws: int = 100,
        seed: int = 0,
    ) -> Forecast:
        """Forecast all series.

        Args:
            steps: periods after each panel's last row.
            level: the intervals' probability.
            backcasts: also give this many of the last rows, whose missing cells get intervals too. In a batch,
                rows before a shorter panel's start are NaN.
            parameter_uncertainty: widen the intervals and standard errors by the error in the parameters, means
                and scales, which are otherwise taken as known. The point forecasts stay the same.
            draws: the panels that are simulated and refitted for that, for each panel.
            seed: of their random numbers.
        """
        fits = self.as_batch()
        require_int("backcasts", backcasts, 0, int(fits.sample.lengths.max()))
        check_forecast(steps, level, backcasts)
        require_flag("parameter_uncertainty", parameter_uncertainty)
        require_int("draws", draws, 2)
        moments = fits._predicted(fits.sample, fits._params(), steps, backcasts)
        forecast = replace(Forecast.gaussian(fits.sample, *moments, level), backcasts=backcasts)
        if parameter_uncertainty:
            size = slice_size(
                draws * (fits.sample.data.shape[1] + steps) * len(self.series), self.status.device, "memory"
            )
            parts = (fits[first : first + size] for first in range(0, len(fits), size))
            found = concatenate([part._multiples(steps, backcasts, level, draws, seed) for part in parts])
            known = forecast.standard_errors
            errors, margin = ((known * multiple).masked_fill(known == 0, 0) for multiple in found)
            forecast = replace(
                forecast, standard_errors=errors, lower=forecast.mean - margin, upper=forecast.mean + margin
            )
        return self._like_self(forecast)

    def apply(self, data: Data) -> "DynamicFit":
        """Smooth other data of the same series at these parameters, means and scales.

        The fit of one panel serves a whole batch; a batch of fits needs as many panels.
        """
        new, fits = matched(self, data)
        fits, fused = with_data(fits, new), self._fused
        sample, status = flag_off_grid(fits.sample, fits.status, self.structure)
        common = Context(self.model, sample, fused, None).common(fits.n_iter, status)
        result = assemble(smooth(sample, fits._params(), self.structure, fused), self.structure, common, rotate=False)
        return delivered(replace(result, floored=fits.floored), new.batched)

    def refit(self, data: Data, *, callback: Callback | None = None, **options: Any) -> "DynamicFit":
        """Run EM on other data of the same series, from these parameters. `options` are those of the iteration."""
        if unknown := set(options) - {"max_iter", "tol", "accelerate"}:
            raise TypeError(f"refit can change max_iter, tol and accelerate, but not {unknown.pop()}")
        iterating = replace(self, model=replace(self.model, method="em", **options))
        return super(DynamicFit, iterating).refit(data, callback=callback)

    def news(self, data: Data, target: Hashable, period: Any, *, level: float = 0.95) -> news.News:
        """Split the change in one cell's estimate, from this fit's data to a newer vintage, by its causes.

        Args:
            data: the newer vintage.
            target: the series.
            period: a row's label or, if the rows are dates, a longer period such as "2016Q4", which stands for
                its last row. It may lie after the data.
            level: the probability of the new estimate's interval.
        """
        new, fits = matched(self, news.with_same_series(data, self.series))
        found = news.decompose(fits.sample, new, fits._params(), self.structure, target, period, level)
        return found if new.batched else unbatched(found)

    def impulse_responses(self, steps: int = 24, *, cumulative: bool = False) -> Tensor:
        """Return the series' responses (steps + 1, series, r), in their units, to unit shocks in Cholesky order."""
        fits = self.as_batch()
        return self._like_self(respond(fits._params(), fits.sample.scale, self.structure, steps, cumulative))

    def bootstrap(
        self, draws: int = 200, *, steps: int = 24, cumulative: bool = False, level: float = 0.9, seed: int = 0
    ) -> Bands:
        """Return percentile bands from panels simulated with the data's gaps, and refitted as one batch."""
        require_int("draws", draws, 2)
        require_real("level", level, 0, 1, strict=True)
        fits = self.as_batch()
        estimate = fits.impulse_responses(steps, cumulative=cumulative)
        panels = resample(fits._params(), fits._estimation_sample(), self.structure, draws, seed)
        refits = self._refitted(panels)
        # A factor whose loadings sum to about zero would flip between resamples under the usual rule of signs.
        loadings = refits.loadings * (refits.sample.scale / fits.sample.scale.repeat_interleave(draws, 0))[..., None]
        signs = (loadings * panels.carried.loadings).sum(1, keepdim=True).sign()
        responses = refits.impulse_responses(steps, cumulative=cumulative) * signs[:, None]
        ends = (*percentiles(responses, draws, level), *percentiles(loadings * signs, draws, level))
        n_failed = refits.failed.view(-1, draws).sum(1)
        return self._like_self(Bands(estimate, *ends, n_failed, level, self.series, tuple(self.factor_names)))

    def _predicted(self, sample: Sample, params: Params, steps: int, backcasts: int) -> tuple[Tensor, Tensor]:
        """Return means and variances (batch, backcasts + steps, series) on the model's scale."""
        data, first = pad(sample.standardized(), (0, 0, 0, steps), value=torch.nan), sample.lengths - backcasts
        moments = predict_rows(data, params, self.structure, first.clamp_min(0), backcasts + steps, self._fused)
        if not backcasts:
            return moments
        rows = torch.arange(backcasts + steps, device=first.device) + first.clamp_max(0)[:, None]
        mean, variance = (pick(x, rows.clamp_min(0)).masked_fill(rows[..., None] < 0, torch.nan) for x in moments)
        return mean, variance

    def _refitted(self, resamples: Input) -> "DynamicFit":
        start = resamples.carried if self.model.method == "em" else None
        return self.model._fit_quietly(replace(resamples, carried=start), self.backend, None)

    def _multiples(self, steps: int, backcasts: int, level: float, draws: int, seed: int) -> tuple[Tensor, Tensor]:
        """Return `calibration.multiples` for a batch."""

        def moments(sample: Sample, params: Params) -> Moments:
            mean, variance = self._predicted(sample, params, steps, backcasts)
            return Moments(sample.restore(mean), variance.clamp_min(0).sqrt() * sample.scale[:, None])

        params = without_bias(self._params(), self.structure, self.sample.lengths, self.model.standardize)
        panels = resample(params, self.sample, self.structure, draws, seed)
        unused = self._estimation_sample().data.isnan().repeat_interleave(draws, 0)
        refits = self._refitted(replace(panels, data=panels.data.masked_fill(unused, torch.nan)))
        true = moments(replace(repeat(self.sample, draws), data=panels.data), panels.carried)
        return multiples(true, moments(replace(refits.sample, data=panels.data), refits._params()), draws, level)

    def _lined_up(self, data: Data | Input) -> Input:
        """Keep the fit's transformations too, and with them its aggregation weights."""
        new = super()._lined_up(data)
        return replace(new, labels=replace(new.labels, differences=self.sample.labels.differences))

    @property
    def _fused(self) -> bool:
        # The fit may have moved to a device that has no kernels.
        return use_fused(self.backend, self.status.device)

    def _like_self(self, tree: Any) -> Any:
        return tree if self.batched else unbatched(tree)

    def _params(self) -> Params:
        errors = (self.idiosyncratic_var, self.idiosyncratic_ar)
        return Params(self.loadings, *errors, self.transition, self.state_cov, self.initial_mean, self.initial_cov)

    def _warm_start(self) -> Params:
        return self._params()

    def _factor_paths(self) -> FactorPaths:
        blocks = [(None if b.name == GLOBAL else b.name, b.n_factors, b.members) for b in self.structure.blocks]
        return FactorPaths.in_blocks(self.factors, blocks, len(self.series))

    def _path(self) -> Tensor:
        return torch.cat([self.presample, torch.cat([self.factors, self.latent], -1)], -2)

    def _common_component(self) -> Tensor:
        if not self.structure.slow:
            return super()._common_component()
        common = self._path()[..., : self.structure.n_factors] @ self.loadings.mT
        return aggregate(common, weight_matrix(self.structure, common))[..., -self.factors.shape[-2] :, :]

    def _expected(self) -> Tensor:
        if self.structure.plain:
            return self.fitted
        fits = self.as_batch()
        cells = self._like_self(
            expected_cells(fits.sample.standardized(), fits._params(), fits._path(), self.structure)
        )
        return self._within_sample(self.sample.restore(cells))

    def _frames(self) -> dict[str, pd.DataFrame]:
        frames, names = super()._frames(), self.factor_names
        if self.structure.autoregressive:
            frames["series"]["idiosyncratic_ar"] = self.idiosyncratic_ar.cpu().numpy()
        frames["transition"] = self._highlights()["Transition"]
        return frames | {"state_cov": frame(self.state_cov, names, names)}

    def _facts(self) -> dict[str, object]:
        facts = super()._facts() | {"errors": self.model.idiosyncratic}
        if self.structure.slow:
            facts["lower-frequency series"] = len(self.structure.slow)
        return facts

    def _highlights(self) -> dict[str, pd.DataFrame]:
        lagged = [f"{name}, lag {lag + 1}" for lag in range(self.structure.lags) for name in self.factor_names]
        return {"Transition": frame(self.transition, self.factor_names, lagged)}

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        from torchfactor.plots.factors import plot_factors

        def with_bands() -> "Figure":
            paths = (self.factors + side * critical_value() * self.factor_errors for side in (0, -1, 1))
            return plot_factors(*(frame(path, self.periods, self.factor_names) for path in paths))

        return super()._figures() | {"factors": with_bands}


def assemble(found: Estimate, structure: Structure, common: dict[str, Any], *, rotate: bool) -> DynamicFit:
    """Make the result, at the reported rotation or at that of the parameters."""
    params, path, second, size = found.params, found.path, found.second, structure.n_factors
    presample = path.shape[1] - second.shape[1]
    factors, early = path[:, presample:, :size], path[:, :presample]
    if rotate:
        lengths, fused = common["sample"].lengths, common["backend"] == "fused"
        params, forward, factors, errors = normalise(params, factors, second, lengths, structure, fused)
        if presample:
            early = torch.cat([early[..., :size] @ forward.mT, early[..., size:]], -1)
    else:
        errors = (diagonal(unpack(second)) - factors.square()).clamp_min(0).sqrt()
    return DynamicFit(
        **common,
        factors=factors.contiguous(),
        loadings=params.loadings,
        loglik=found.loglik,
        standard_errors=errors.contiguous(),
        idiosyncratic_var=params.noise,
        idiosyncratic_ar=params.persistence,
        floored=found.floored,
        transition=params.transition,
        state_cov=params.state_cov,
        initial_mean=params.initial_mean,
        initial_cov=params.initial_cov,
        latent=path[:, presample:, size:].contiguous(),
        presample=early.contiguous(),
        structure=structure,
    )
