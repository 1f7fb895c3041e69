"""The result of a coincident index."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.autoregression import LARGEST_CORRELATION, bounded
from torchfactor.core.errors import OptionError
from torchfactor.core.hessian import covariance, delta_errors
from torchfactor.core.loop import Callback
from torchfactor.core.normal import critical_value
from torchfactor.core.status import Status
from torchfactor.core.trees import repeat, unbatched
from torchfactor.models.coincident.structure import VARIANCE_FLOOR, Structure
from torchfactor.models.coincident.system import Blueprint, Indexes
from torchfactor.models.coincident.tables import index_table, parameter_table, with_errors
from torchfactor.models.common.factor_fit import FactorFit
from torchfactor.models.common.forecast import Forecast
from torchfactor.models.common.inputs import Data, Labels, gather
from torchfactor.models.common.levels.fit import LevelsFit
from torchfactor.models.common.levels.problem import in_type, lengthened
from torchfactor.models.common.panels import over_time
from torchfactor.models.common.summary import frame
from torchfactor.statespace.diffuse.sparse import Moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Internal(NamedTuple):
    """The estimates as the search sees them, for series less `mean` and over `unit`."""

    point: Tensor  # (batch, parameters)
    mean: Tensor  # (batch, series)
    unit: Tensor  # (batch, series)
    effects: Tensor  # (batch, series, 2 + regressors): the level, the mean change, the coefficients
    effect_errors: Tensor

    def reported(self, s: Structure, standardize: bool) -> dict[str, Any]:
        """Return the parameters that are fields of the fit."""
        params, scale = s.params(self.point), torch.ones_like(self.unit) if standardize else self.unit
        loadings, own = params.loadings * scale[..., None, None], params.autoregressions[:, s.n_indexes :]
        growth = self.effects[..., 1] + self.mean / self.unit * self.mean.new_tensor(s.cumulated)
        return {
            "loadings": loadings[..., 0],
            "lagged_loadings": loadings[..., 1:],
            "index_ar": params.autoregressions[:, : s.n_indexes, : max(s.orders[: s.n_indexes])],
            "idiosyncratic_ar": own[..., : max(s.orders[s.n_indexes :])],
            "idiosyncratic_var": params.variances[:, s.n_indexes :] * scale.square(),
            "drift": growth * (1 - own.sum(-1)) * scale,
            "coefficients": self.effects[..., 2:] * scale[..., None],
        }

    def slopes(self, plan: Blueprint) -> Tensor:
        """Return the effects other than the levels, in the system's order."""
        series, terms = zip(*plan.effects[plan.n_levels :], strict=True)
        return self.effects[:, series, terms]


class Earlier(NamedTuple):
    """Parameters from another sample."""

    point: Tensor
    mean: Tensor
    unit: Tensor
    effects: Tensor  # those other than the levels
    cov: Tensor | None  # of `point`
    fixed: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoincidentFit(LevelsFit, FactorFit):
    """A fitted `CoincidentIndex`. Regressors are not among its series.

    `factors` are the indexes: zero before the first row, without drift, and with shocks of unit variance.
    Values, aggregates and their errors are (time, series) in the data's units. Parameters are on the scale that
    `standardize` chose, and are padded with zeros where orders differ.

    Attributes:
        factor_errors: (time, indexes).
        factor_changes: (time, indexes) from the row before.
        factor_change_errors: (time, indexes).
        lagged_loadings: (series, indexes, loading_lags).
        index_ar: (indexes, order).
        idiosyncratic_ar: (series, order).
        idiosyncratic_var: (series,) of the shocks.
        drift: (series,) the constant in the autoregression of the idiosyncratic changes.
        coefficients: (series, regressors).
    """

    factor_errors: Tensor = over_time()
    factor_changes: Tensor = over_time()
    factor_change_errors: Tensor = over_time()
    lagged_loadings: Tensor
    index_ar: Tensor
    idiosyncratic_ar: Tensor
    idiosyncratic_var: Tensor
    drift: Tensor
    coefficients: Tensor
    _internal: Internal

    @property
    def series(self) -> pd.Index:
        return self._structure.names

    @property
    def factor_names(self) -> list[str]:
        return list(self._structure.index_names)

    @property
    def filtered_factors(self) -> Tensor:
        """(time, indexes) given the data up to each row."""
        return self._within_sample(self._filtered["factors"].reshape(self.factors.shape))

    @cached_property
    def fitted(self) -> Tensor:
        """(time, series): `values` without the idiosyncratic shocks. Indexes before the first row count as zero."""
        s, (_, mean, unit, effects, _) = self._structure, self._internal
        cumulated = self.status.new_tensor(s.cumulated, dtype=torch.bool)
        loadings = torch.cat([self.loadings[..., None], self.lagged_loadings], -1)
        loadings = loadings if self.model.standardize else loadings / unit[..., None, None]
        rows = torch.arange(1, self.factors.shape[-2] + 1, device=unit.device)[:, None]
        total = effects[..., None, :, 0] + effects[..., None, :, 1] * rows.masked_fill(cumulated, 1)
        total = total + self.sample.data[..., s.regressors].nan_to_num(0.0) @ effects[..., 2:].mT
        for lag, weights in enumerate(loadings.unbind(-1)):
            levels, changes = (
                torch.nn.functional.pad(path, (0, 0, lag, 0))[..., : len(rows), :] @ weights.mT
                for path in (self.factors, self.factor_changes)
            )
            total = total + changes.where(cumulated, levels)
        return total * unit[..., None, :] + mean[..., None, :]

    @cached_property
    def imputed(self) -> Tensor:
        """(time, series): the data, with `aggregates` in their missing cells."""
        data = self.sample.data[..., self._structure.columns]
        return data.where(~data.isnan(), self.aggregates)

    @cached_property
    def r_squared(self) -> Tensor:
        """(series,): the share of the variance of each series' changes that the model gives to the indexes."""
        s = self._structure
        parts = s.change_variances(s.params(self.as_batch()._internal.point))
        return (1 - parts[..., -1] / parts.sum(-1)).reshape(self.drift.shape)

    @cached_property
    def parameter_errors(self) -> dict[str, Tensor]:
        """Standard errors by the name of the parameters' field, from the Hessian of the log likelihood.

        They are NaN for fixed parameters, for those on a bound, and where the Hessian is not definite.
        """
        s, standardize = self._structure, self.model.standardize
        internal = in_type(self.as_batch()._internal, torch.float64)
        copies, estimates = repeat(internal, internal.point.shape[1]), internal.reported(s, standardize)

        def flat(point: Tensor) -> Tensor:
            return torch.cat([x.flatten(1) for x in copies._replace(point=point).reported(s, standardize).values()], 1)

        parts = delta_errors(flat, internal.point, self._covariance).split(
            [x[0].numel() for x in estimates.values()], 1
        )
        errors = {name: part.view(x.shape) for (name, x), part in zip(estimates.items(), parts, strict=True)}
        # The effects are asymptotically independent of the other parameters.
        linear = internal._replace(mean=0 * internal.mean, effects=internal.effect_errors).reported(s, standardize)
        errors |= {name: errors[name].hypot(linear[name]) for name in ("drift", "coefficients")}
        _, angles, deviations = s.unpack(internal.point)
        edge = (bounded(angles).abs() > LARGEST_CORRELATION - 1e-6).any(-1, keepdim=True)
        errors["index_ar"].masked_fill_(edge[:, : s.n_indexes], torch.nan)
        errors["idiosyncratic_ar"].masked_fill_(edge[:, s.n_indexes :], torch.nan)
        errors["idiosyncratic_var"].masked_fill_(deviations.square() < VARIANCE_FLOOR, torch.nan)
        errors = in_type(errors, self.values.dtype)
        return errors if self.batched else unbatched(errors)

    def forecast(
        self, steps: int, level: float = 0.95, *, aggregated: bool = False, regressors: Any = None, backcasts: int = 0
    ) -> Forecast:
        """Continue `values`, or with `aggregated` the `aggregates`, for some rows after the last.

        `backcasts` puts that many of each panel's own last rows in front; NaN where one of a batch has fewer.
        A model with regressors needs their future values, as a DataFrame or as ([batch,] steps, regressors).
        A DataFrame with periods like the fit's is aligned by them.
        """
        return self._forecast(steps, level, aggregated, backcasts, regressors=regressors)

    def apply(self, data: Data) -> Self:
        """Smooth other data of the same series with these parameters fixed; only the levels are found anew."""
        return self._resume(gather(data, self.status.device, self.values.dtype), True, None)

    def refit(self, data: Data, *, callback: Callback | None = None) -> Self:
        """Estimate the model on other data of the same series, from these parameters alone."""
        return self._resume(gather(data, self.status.device, self.values.dtype), False, callback)

    @cached_property
    def _structure(self) -> Structure:
        return self.model._structure(self.sample.labels)

    @cached_property
    def _covariance(self) -> Tensor:
        """(batch, parameters, parameters) of the free parameters."""
        fits = self.as_batch()
        point = fits._internal.point.double()
        if self._borrowed:
            return point.new_full((*point.shape, point.shape[1]), torch.nan)
        problem = fits._estimation_problem()
        return covariance(problem.blueprint.objective, problem.system, point)

    def _with_statistics_of(self, estimated: Self) -> Self:
        internal = self._internal._replace(effect_errors=estimated._internal.effect_errors)
        return replace(super()._with_statistics_of(estimated), _internal=internal)

    def _handover(self, fits: Self, labels: Labels, fixed: bool) -> Earlier:
        cov = None if fixed else self._covariance.expand(len(fits), -1, -1)
        return Earlier(*fits._internal[:3], fits._internal.slopes(Blueprint(self._structure)), cov, fixed)

    def _problem(self, steps: int, **future: Any) -> Indexes:
        s, data = self._structure, lengthened(self.sample.data, steps)
        if steps and (s.regressors or future["regressors"] is not None):
            rows = self.sample.lengths[:, None, None] + torch.arange(steps, device=data.device)[:, None]
            known = self._future_regressors(future["regressors"], steps).expand(len(data), -1, -1)
            data[..., s.regressors] = data[..., s.regressors].scatter(1, rows.expand_as(known), known)
        internal, problem = in_type(self._internal, torch.float64), Indexes(s, data, self.sample.lengths + steps)
        problem.build(internal.mean, internal.unit, self.model.likelihood == "diffuse", self.backend == "fused")
        problem.at(internal.point, internal.slopes(problem.blueprint) if self.held else None)
        return problem

    def _future_regressors(self, given: Any, steps: int) -> Tensor:
        names = self._structure.regressor_names
        if isinstance(given, pd.DataFrame) and names.isin(given.columns).all():
            given = given[names]
        periods, wanted = self.sample.labels.periods, f"{steps} finite future values"
        dated = isinstance(given, pd.DataFrame) and isinstance(periods[0], pd.PeriodIndex) and len(periods) == 1
        if dated and given.index.dtype == periods[0].dtype and given.index.is_unique:
            future = pd.period_range(periods[0][-1] + 1, periods=steps)
            given, wanted = given.reindex(future), f"{wanted}, {future[0]} to {future[-1]},"
        if isinstance(given, pd.DataFrame | Tensor | np.ndarray) and len(names):
            values = gather(given, self.status.device, torch.float64).data
            if values.shape[1:] == (steps, len(names)) and len(values) in (1, len(self)) and values.isfinite().all():
                return values
        raise OptionError(f"regressors must give {wanted} for each of {names.tolist()}")

    def _outputs(self) -> Labels:
        labels, s = self.sample.labels, self._structure
        return Labels(labels.periods, tuple(names[s.columns] for names in labels.series), tuple(s.ratios))

    def _other_rows(self, rows: Moments) -> dict[str, Tensor]:
        count = self._structure.n_indexes
        return {"factors": rows.mean[..., -2 * count : -count]}

    def _explain(self, status: Status, culprit: int) -> str | None:
        s, name = self._structure, self.sample.labels.series[0].tolist()[culprit]
        if status == Status.TOO_SHORT:
            needed = 1 if self.held else s.fewest_observations(s.columns.index(culprit))
            return f"{status.describe()}, which needs {needed} observations of {name!r}"
        if status == Status.COLLINEAR and culprit in s.regressors:
            return f"regressor {name!r} is collinear with the level, the drift or other regressors of a series"
        if status == Status.COLLINEAR:
            return f"series {name!r} is collinear with a straight line and the series before it; drop it"
        return None

    def _frames(self) -> dict[str, pd.DataFrame]:
        paths = ("factors", "factor_errors", "factor_changes", "factor_change_errors", "filtered_factors")
        frames = {name: frame(getattr(self, name), self.periods, self.factor_names) for name in paths}
        for name, table in (("parameter", parameter_table), ("index_parameter", index_table)):
            frames[f"{name}s"] = table(self._structure, vars(self))
            frames[f"{name}_errors"] = table(self._structure, self.parameter_errors)
        return super()._frames() | self._level_frames() | frames

    def _facts(self) -> dict[str, object]:
        forms = (f"ZAR({order}), theta {theta:g}" if theta else f"AR({order})" for order, theta in self.model.indexes)
        facts = {"series": len(self.series), "indexes": "; ".join(forms), "likelihood": self.model.likelihood}
        return facts | self._likelihood_facts()

    def _highlights(self) -> dict[str, pd.DataFrame]:
        tables = {
            title: with_errors(table(self._structure, vars(self)), table(self._structure, self.parameter_errors))
            for title, table in (("parameters (standard errors)", parameter_table), ("indexes", index_table))
        }
        tests = self.innovation_tests().to_frames()["innovation_tests"][["n", "ljung_box_p", "jarque_bera_p"]]
        return {title: table for title, table in tables.items() if not table.empty} | {"innovations": tests}

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        from torchfactor.plots.factors import plot_factors

        def indexes() -> "Figure":
            names = [*self.factor_names, *(f"change of {name}" for name in self.factor_names)]
            paths = frame(torch.cat([self.factors, self.factor_changes], 1), self.periods, names)
            errors = frame(torch.cat([self.factor_errors, self.factor_change_errors], 1), self.periods, names)
            return plot_factors(paths, paths - critical_value() * errors, paths + critical_value() * errors)

        s = self._structure
        levels, others = self._level_figures(s.columns, s.conversions), super()._figures() | {"factors": indexes}
        return levels | others if max(s.ratios) > 1 else others | levels
