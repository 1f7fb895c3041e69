"""The ways to forecast. Each is a frozen set of options, and sees only a batch of origins."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from torchfactor.core.errors import OptionError
from torchfactor.core.options import require_choice, require_int, require_real
from torchfactor.core.rows import last_true, pick_rows
from torchfactor.evaluation.backtest import subsets
from torchfactor.evaluation.backtest.equations import CRITERIA, Moments, Solutions, best, forecast_directly, with_lags
from torchfactor.evaluation.backtest.origins import Cells, Origins, Prediction, require_model
from torchfactor.evaluation.backtest.predictors import Sources, freeze_sources, gather_predictors
from torchfactor.evaluation.backtest.projections import has_dynamics, project
from torchfactor.models.common.fit import Fit

_MOST_LAGS = 1000


class Forecaster(ABC):
    @abstractmethod
    def _forecast(self, origins: Origins, cells: Cells) -> Prediction:
        """Forecast the wanted cells; the others may hold anything."""


def _regress(
    origins: Origins, cells: Cells, sources: Sources, lags: int, predictor_lags: int, criterion: str | None
) -> Prediction:
    solve = partial(with_lags, lags=lags, predictor_lags=predictor_lags, criterion=criterion)
    predictors = gather_predictors(sources, origins, cells.columns)
    return forecast_directly(origins, cells, predictors, (lags, predictor_lags), solve)


@dataclass(frozen=True)
class MeanForecast(Forecaster):
    """The mean of the target in the window."""

    def _forecast(self, origins: Origins, cells: Cells) -> Prediction:
        return _regress(origins, cells, (), 0, 0, None)


@dataclass(frozen=True)
class Autoregression(Forecaster):
    """A direct regression, one for each horizon, on a constant and the target's latest values.

    Attributes:
        lags: how many of them.
        criterion: "aic" or "bic" chooses from 0 to `lags`, at each origin and for each horizon.
    """

    lags: int = 4
    criterion: str | None = None

    def __post_init__(self) -> None:
        require_int("lags", self.lags, 0, _MOST_LAGS)
        require_choice("criterion", self.criterion, (None, *CRITERIA))

    def _forecast(self, origins: Origins, cells: Cells) -> Prediction:
        return _regress(origins, cells, (), self.lags, 0, self.criterion)


@dataclass(frozen=True)
class FactorRegression(Forecaster):
    """An `Autoregression` with the latest values of factors, or of other series, added (Stock and Watson 2002).

    Attributes:
        predictors: a model, `Factors`, a name or pattern of series, or a list of those.
        lags: the target's own values.
        predictor_lags: the values of each predictor; 1 is the latest alone.
        criterion: "aic" or "bic" chooses both numbers, up to those given.
    """

    predictors: Any
    lags: int = 4
    predictor_lags: int = 1
    criterion: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "predictors", freeze_sources(self.predictors))
        require_int("lags", self.lags, 0, _MOST_LAGS)
        require_int("predictor_lags", self.predictor_lags, 1, _MOST_LAGS)
        require_choice("criterion", self.criterion, (None, *CRITERIA))

    def _forecast(self, origins: Origins, cells: Cells) -> Prediction:
        return _regress(origins, cells, self.predictors, self.lags, self.predictor_lags, self.criterion)


@dataclass(frozen=True)
class SubsetSearch(Forecaster):
    """Direct regressions on the target's own lags and the latest values of every subset of the predictors.

    Attributes:
        predictors: as in `FactorRegression`. A mapping gives its keys to the models' factors as names.
        max_size: the most predictors in a subset; the least is one.
        lags: the target's own values, in every equation.
        choose: "aic" or "bic" takes the best subset at each origin, "mean" averages all their forecasts, and
            "all" reports each subset as a model of its own.
    """

    predictors: Any
    max_size: int = 4
    lags: int = 1
    choose: str = "bic"

    def __post_init__(self) -> None:
        object.__setattr__(self, "predictors", freeze_sources(self.predictors))
        require_int("max_size", self.max_size)
        require_int("lags", self.lags, 0, _MOST_LAGS)
        require_choice("choose", self.choose, (*CRITERIA, "mean", "all"))

    def _forecast(self, origins: Origins, cells: Cells) -> Prediction:
        predictors = gather_predictors(self.predictors, origins, cells.columns)
        if not predictors.names:  # Every model failed at every origin.
            return _regress(origins, cells, self.predictors, self.lags, 1, None)
        count = subsets.count_subsets(len(predictors.names), self.max_size)
        names = subsets.subset_names(predictors.names, self.max_size) if self.choose == "all" else ("",)
        return forecast_directly(origins, cells, predictors, (self.lags, 1), self._solve, names, 2 * count)

    def _solve(self, moments: Moments) -> Solutions:
        found = subsets.search(moments, self.lags, self.max_size)
        if self.choose in CRITERIA:
            return best(found, moments.n_rows, self.choose)
        if self.choose == "all":
            return found
        # A subset with a predictor that adds nothing, such as an unused factor, only repeats a smaller one.
        sizes = subsets.subset_sizes(moments.gram.shape[-1] - self.lags, self.max_size).to(found.size.device)
        real = found.size - sizes == (found.size - sizes).amax(1, keepdim=True)
        mean = (found.forecast * real).sum(1, keepdim=True) / real.sum(1, keepdim=True)
        return Solutions(mean, torch.full_like(mean, torch.nan), mean, found.size.amax(1, keepdim=True))


@dataclass(frozen=True)
class ModelForecast(Forecaster):
    """A model's own backcasts, nowcasts and forecasts. One without dynamics can only fill a ragged edge.

    Attributes:
        model: a model, or the fit of one panel, whose parameters then stay fixed at every origin.
        series: names or patterns of the series to fit it to, the targets among them; None for all.
    """

    model: Any
    series: Any = None

    def __post_init__(self) -> None:
        require_model("ModelForecast", self.model)

    def _forecast(self, origins: Origins, cells: Cells) -> Prediction:
        names = self.model.sample.labels.series[0] if isinstance(self.model, Fit) else self.series
        columns = origins.axes.find(names, "series")
        if absent := [column for column in cells.columns.tolist() if column not in columns]:
            raise OptionError(f"the target {origins.axes.series[absent[0]]!r} is not among the model's series")
        return project(origins.fit(self.model, self.series), origins, cells)


@dataclass(frozen=True)
class WeightedSum(Forecaster):
    """The weighted sum of forecasts of the target's components. Those already published enter as they are.

    Attributes:
        weights: by the name of each component.
        forecaster: one for all components, or a mapping with one for each.
    """

    weights: Mapping[Any, float]
    forecaster: Any

    def __post_init__(self) -> None:
        if not isinstance(self.weights, Mapping) or not self.weights:
            raise OptionError(f"weights must map the components' names to numbers, not {self.weights!r}")
        given = self.forecaster
        each = given if isinstance(given, Mapping) else dict.fromkeys(self.weights, given)
        if odd := set(each) ^ set(self.weights):
            raise OptionError(f"component {odd.pop()!r} needs both a weight and a forecaster")
        for name, weight in self.weights.items():
            require_real(f"the weight of {name!r}", weight)
        object.__setattr__(self, "weights", dict(self.weights))
        object.__setattr__(self, "forecaster", {name: as_forecaster(name, each[name]) for name in each})

    def _forecast(self, origins: Origins, cells: Cells) -> Prediction:
        if len(cells.columns) > 1:
            raise OptionError(f"a WeightedSum forecasts one target, not {len(cells.columns)}")
        total = origins.now.values.new_zeros(cells.rows.shape)
        reasons, axes = origins.no_reasons(1), origins.axes
        for name, weight in self.weights.items():
            column = axes.find(name, "weights").tolist()
            if len(column) > 1 or axes.ratios[column[0]] != axes.ratios[int(cells.columns)]:
                raise OptionError(f"component {name!r} must be one series, of the target's frequency")
            published = origins.now.published[..., column]
            wanted = cells.wanted & (cells.rows > last_true(~published.isnan())[..., None])
            part = self.forecaster[name]._forecast(origins, Cells(cells.columns.new_tensor(column), cells.rows, wanted))
            if len(part.variants) > 1:
                raise OptionError(f"component {name!r} needs one forecast, not one for each subset")
            total += weight * part.values[..., 0, 0].where(wanted, pick_rows(published, cells.rows.mT).mT)
            reasons = np.where((reasons == "") & (part.reasons != ""), f"{name}: " + part.reasons, reasons)
        return Prediction(torch.nn.functional.pad(total[..., None, None], (0, 2), value=torch.nan), reasons)


@dataclass(frozen=True)
class _Plain(Forecaster):
    """A bare model: its own forecast if it has dynamics, and otherwise a regression on its factors."""

    model: Any

    def _forecast(self, origins: Origins, cells: Cells) -> Prediction:
        kind = ModelForecast if has_dynamics(origins.fit(self.model)) else FactorRegression
        return kind(self.model)._forecast(origins, cells)


def as_forecaster(name: Any, given: Any) -> Forecaster:
    """Accept a forecaster, or a model or a fit in its place."""
    if isinstance(given, Forecaster):
        return given
    require_model(f"{name!r}, unless it is a forecaster,", given)
    return _Plain(given)
