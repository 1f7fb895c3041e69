"""The result of `Subspace`. What is large, or costs a second regression, waits until it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self, TypeVar

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import DataError
from torchfactor.core.limits import check_cells
from torchfactor.core.normal import critical_value
from torchfactor.core.rows import pick_rows
from torchfactor.core.slicing import slice_size
from torchfactor.core.status import Status
from torchfactor.core.trees import in_slices, unbatched
from torchfactor.models.common.apply import matched, with_data
from torchfactor.models.common.factor_fit import FactorFit, FactorPaths
from torchfactor.models.common.fit import delivered
from torchfactor.models.common.forecast import Forecast, check_forecast
from torchfactor.models.common.inputs import Data
from torchfactor.models.common.panels import Panels, over_time
from torchfactor.models.common.summary import frame
from torchfactor.models.subspace.apply import applied_states, fill_gaps
from torchfactor.models.subspace.regression import Method, states
from torchfactor.models.subspace.system import System, impacts, predict, state_after
from torchfactor.models.subspace.uncertainty import factor_errors
from torchfactor.models.subspace.weights import Weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

# A report tabulates D only up to this many series.
_MOST_TABULATED = 500


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SubspaceFit(FactorFit):
    """A fitted `Subspace`: x[t] = C f[t] + D u[t] and f[t+1] = A f[t] + B u[t], with standard white noise u.

    A is `transition`, B `state_impact`, C `loadings` and D `series_impact`, all on the model's scale. The
    factors of a period are a function of the periods before it, so `fitted` holds one-step predictions.

    Attributes:
        transition: (factors, factors).
        next_state: (factors,) the factors of the period after the last. With `equals_pca`, A carries the last
            principal components forward to it.
        state_weights: (factors, past * series) the factors' weights on the past, latest period first.
        singular_values: (factors,); with canonical weights, the canonical correlations.
        n_factors: the number in use. Where a rule chose it, a batch keeps the most that it could choose,
            with zeros beyond each panel's own number.
        order_scores: (most,) the criterion, or the rank test's p-value, for 1, 2, ... factors. It is empty
            where the number was given.
        ridge: the ridge in use.
        canonical: whether canonical weights were used.
        equals_pca: whether the past fits the future perfectly, which makes the factors the principal
            components of the stacked future.
        stable: whether all eigenvalues of A lie inside the unit circle.
    """

    transition: Tensor
    next_state: Tensor
    state_weights: Tensor
    singular_values: Tensor
    n_factors: Tensor
    order_scores: Tensor
    ridge: Tensor
    canonical: Tensor
    equals_pca: Tensor
    stable: Tensor
    # (time, series): the estimates of missing cells on the model's scale, and zero elsewhere.
    _fills: Tensor = over_time()
    # B above D, unless the series are many.
    _kept_impacts: Tensor
    # After `apply`: the completed panels that the estimate was made from, and their lengths.
    _estimated_on: tuple[Tensor, ...] = ()

    @property
    def state_impact(self) -> Tensor:
        """(factors, series): B."""
        return self._impacts[..., : self.factors.shape[-1], :]

    @property
    def series_impact(self) -> Tensor:
        """(series, series): D, the lower triangular root of the innovations' covariance."""
        return self._impacts[..., self.factors.shape[-1] :, :]

    @cached_property
    def eigenvalues(self) -> Tensor:
        """(factors,): the complex eigenvalues of A, by falling modulus."""
        found = torch.linalg.eigvals(self.transition.nan_to_num(0).cpu()).to(self.status.device)
        order = found.abs().argsort(dim=-1, descending=True, stable=True)
        return found.gather(-1, order).masked_fill(self.failed[..., None], torch.nan)

    @cached_property
    def factor_errors(self) -> Tensor:
        """(time, factors): the sampling error of the factors, given the past of each period."""
        method = self._method
        copies = (method.past + method.future) ** 2
        errors = self._in_parts(lambda system, fit: factor_errors(system, fit.ridge, method, fit._completed()), copies)
        return self._within_sample(errors.masked_fill(self.failed[..., None, None], torch.nan))

    standard_errors = property(lambda self: self.factor_errors)  # Its name in older programs.

    def forecast(self, steps: int = 1, level: float = 0.95) -> Forecast:
        """Forecast the periods after the last. The intervals take the weights and the matrices as known."""
        check_forecast(steps, level)
        check_cells(self.status.numel(), steps, self.loadings.shape[-2])
        moments = self._in_parts(
            lambda system, fit: predict(system, self._method, fit.next_state, fit.equals_pca, steps)
        )
        return Forecast.gaussian(self.sample, *moments, level)

    def apply(self, data: Data) -> Self:
        """Find the factors of other data of the same series, at these weights, matrices, means and scales.

        The fit of one panel serves a whole batch; a batch of fits needs as many panels.
        """
        (new, fits), method = matched(self, data), self._method
        needed = method.past + method.future
        if new.data.shape[1] < needed:
            raise DataError(f"the fit needs at least {needed} periods to apply to, not {new.data.shape[1]}")
        old, weights, fits = fits._system(), fits._weights(), with_data(fits, new)
        panels = Panels.of(fits.sample.standardized(), new.lengths)
        completed = fill_gaps(panels, old, weights, method)
        path = applied_states(completed, new.lengths, old, weights, method)
        result = replace(
            fits,
            status=fits.status.masked_fill(new.lengths < needed, Status.TOO_SHORT),
            factors=path[:, :-1] * panels.in_sample(),
            next_state=state_after(path, new.lengths, fits.transition, fits.equals_pca, method),
            _fills=completed - panels.values,
            _estimated_on=(old.values, old.lengths),
        )
        return delivered(result, new.batched)

    def _warm_start(self) -> tuple[System, Weights]:
        return self._system(), self._weights()

    def _factor_paths(self) -> FactorPaths:
        """Date each state by the last period that it uses: the one before, or for principal components its future."""
        _, periods, count = self.factors.shape
        after = self.sample.lengths[:, None, None].expand(-1, 1, count)
        path = pad(self.factors, (0, 0, 0, 1)).scatter(1, after, self.next_state[:, None])
        shift = torch.where(self.equals_pca, 1 - self.model.future, 1)
        rows = torch.arange(periods, device=shift.device) + shift[:, None]
        return FactorPaths(pick_rows(path, rows.masked_fill(rows < self.model.past, -1)[..., None]), [None] * count)

    def _completed(self) -> Tensor:
        return self.sample.standardized().nan_to_num_(0).add_(self._fills)

    def _weights(self) -> Weights:
        matrix = self.state_weights.unflatten(-1, (self._method.past, -1)).flip(-2).flatten(-2).mT
        return Weights(matrix, self.singular_values, self.canonical, self.equals_pca)

    def _system(self) -> System:
        """Return a batch's estimation sample, with its factors."""
        if not self._estimated_on:
            return System(self._completed(), self.sample.lengths, self.factors, self.transition, self.loadings)
        values, lengths = self._estimated_on
        return System(values, lengths, states(values, self._weights().matrix)[:, :-1], self.transition, self.loadings)

    @property
    def _method(self) -> Method:
        return self.model._method

    @cached_property
    def _impacts(self) -> Tensor:
        if self._kept_impacts.shape[-1]:
            return self._kept_impacts
        series = self.loadings.shape[-2]
        check_cells(self.status.numel(), series, series)
        return self._in_parts(lambda system, _: impacts(system, self._method))

    def _in_parts(self, function: Callable[[System, Self], T], copies: int = 1) -> T:
        """Apply a function that needs so many copies of the data, to as many panels at a time as suit."""
        fits = self.as_batch()
        size = slice_size(copies * fits._fills[0].numel(), self.status.device, "small cache")
        whole = in_slices(lambda fit: function(fit._system(), fit), fits, size)
        return whole if self.batched else unbatched(whole)

    def _expected(self) -> Tensor:
        return self._within_sample(self.sample.restore(self._fills))

    def _finite(self) -> Tensor:
        return super()._finite() & (self.transition.sum((-2, -1)) + self.next_state.sum(-1)).isfinite()

    def _cut(self) -> Self:
        count = self.factors.shape[-1] if self.failed else int(self.n_factors)
        return replace(
            self,
            factors=self.factors[:, :count],
            loadings=self.loadings[:, :count],
            transition=self.transition[:count, :count],
            next_state=self.next_state[:count],
            state_weights=self.state_weights[:count],
            singular_values=self.singular_values[:count],
            _kept_impacts=torch.cat([self._kept_impacts[:count], self._kept_impacts[self.factors.shape[-1] :]]),
        )

    def _frames(self) -> dict[str, pd.DataFrame]:
        names = self.factor_names
        frames = super()._frames() | {
            **dict.fromkeys(("factor_errors", "standard_errors"), frame(self.factor_errors, self.periods, names)),
            "transition": frame(self.transition, names, names),
        }
        if len(self.series) <= _MOST_TABULATED:
            frames["state_impact"] = frame(self.state_impact, names, self.series)
            frames["series_impact"] = frame(self.series_impact, self.series, self.series)
        return frames

    def _facts(self) -> dict[str, object]:
        weighting = self.model.weighting
        if self._method.cva and not self.canonical:
            weighting = "identity: too few periods for canonical weights"
        facts = super()._facts() | {
            "past, future": f"{self.model.past}, {self.model.future}",
            "weighting": weighting,
            "ridge": float(self.ridge),
            "largest root of A": f"{self.eigenvalues[0].abs():.4f}" + ("" if self.stable else ", unstable"),
        }
        if self.equals_pca:
            facts["note"] = "the past fits the future perfectly, so this is plain PCA; try ridge='auto'"
        return facts

    def _highlights(self) -> dict[str, pd.DataFrame]:
        names = self.factor_names
        tables = {
            "Singular values": frame(self.singular_values[:, None], names, ["value"]),
            "Transition": frame(self.transition, names, names),
        }
        if len(self.order_scores):
            rule, counts = self.model.n_factors, pd.RangeIndex(1, len(self.order_scores) + 1, name="factors")
            column = "p-value" if rule == "rank" else rule
            tables["Number of factors"] = frame(self.order_scores[:, None], counts, [column])
        return tables

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        from torchfactor.plots.factors import plot_factors

        def with_bands() -> "Figure":
            paths = (self.factors + side * critical_value() * self.factor_errors for side in (0, -1, 1))
            return plot_factors(*(frame(path, self.periods, self.factor_names) for path in paths))

        return super()._figures() | {"factors": with_bands}
