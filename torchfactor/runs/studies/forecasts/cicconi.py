"""The forecasts of manufacturing growth of Cicconi (2008, section 5.2), with countries in place of sectors."""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchfactor.core.errors import OptionError, TorchfactorWarning
from torchfactor.core.options import require_real
from torchfactor.data.calendar import Calendar
from torchfactor.data.panel import Panel
from torchfactor.evaluation.backtest import (
    Autoregression,
    Backtest,
    FactorRegression,
    Factors,
    MeanForecast,
    WeightedSum,
)
from torchfactor.models.block import BlockFactor
from torchfactor.models.pca.model import PCA
from torchfactor.models.static.model import StaticFactor
from torchfactor.plots.backtest import plot_scores
from torchfactor.runs.backtest.execute import execute
from torchfactor.runs.backtest.report import design_section, write_forecasts
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run
from torchfactor.runs.studies.forecasts.common import beside, read_study_data

_FILES = ("euro/eurostat_ip_manufacturing_by_country.csv", "euro/ec_industry_survey_monthly.csv")
_TOTAL = "total"
# The Commission's codes: recent production, order books, export orders, stocks, production expectations.
_QUESTIONS, _CONFIDENCE = ("1", "2", "3", "4", "5"), "COF"
_OBSERVED = {"BEXP": "5", "BLEV": "1", "ICI": _CONFIDENCE}
_CALENDAR = Calendar({"growth *": (3, 2, 2), "survey *": (1, 1, 0)}, ("beginning", "middle", "end"))
_HORIZONS = range(-2, 7)

_DIRECT_ON_AGGREGATES, _DIRECT_ON_PARTS = ["BEXP", "BLEV", "ICI", "IBCI"], ["CHIE", "PCI", "DGRI"]
_AGGREGATED = ["BEXPs", "BLEVs", "ICIs", "IBCIs", "HIEs"]
_AVERAGES = {
    "univariate": ["BEXP", "BLEV", "BEXPs", "BLEVs"],
    "multivariate": ["ICI", "IBCI", *_DIRECT_ON_PARTS, "ICIs", "IBCIs", "HIEs"],
    "aggregate data": _DIRECT_ON_AGGREGATES,
    "sectoral data": _DIRECT_ON_PARTS,
    "direct": _DIRECT_ON_AGGREGATES + _DIRECT_ON_PARTS,
    "aggregated": _AGGREGATED,
}


def manufacturing(
    run: Run,
    weights: Mapping[str, float],
    start: str,
    end: str,
    window: int,
    lags: int,
    predictor_lags: int,
    criterion: str,
    published: Mapping[str, Any] | None = None,
) -> Report:
    """Forecast the weighted mean of the countries' annual growth rates, directly and country by country."""
    source = read_study_data(run, _FILES, "Eurostat and the European Commission (DG ECFIN)")
    shares = _shares(weights)
    backtest = Backtest(start, end, _HORIZONS, window=window, calendar=_CALENDAR)
    forecasters = _forecasters(shares, lags, predictor_lags, criterion)
    with warnings.catch_warnings():
        # Balances are bounded, and the paper takes them as they are.
        warnings.filterwarnings("ignore", ".* assumes stationary series", TorchfactorWarning)
        result = execute(run, backtest, _panel(source, shares), f"growth {_TOTAL}", forecasters)
    write_forecasts(result.forecasts, run.out)

    summary, tables, curves = result.summary(), {}, []
    for name in _CALENDAR.rounds or ():
        scores = summary[summary["round"] == name].pivot(index="model", columns="horizon", values="relative_msfe")
        means = pd.DataFrame({kind: scores.loc[models].mean() for kind, models in _AVERAGES.items()}).T
        table = pd.concat([scores.loc[result.models[1:]], means]).rename_axis("model")
        tables[f"relative_msfe_{name}"] = beside(table, (published or {}).get(str(name)), _HORIZONS)
        shown = table.loc[["AR", "CHIE", "direct", "HIEs", "aggregated"]]
        curves.append(shown.stack().rename("relative_msfe").reset_index().assign(round=name))
    findings = Section(
        "MSFE relative to constant growth",
        "Columns count months from the one in which the forecast is made. BEXP and BLEV use the balances of "
        "production expectations and of recent production, ICI the confidence indicator, IBCI the first factor of "
        "the five balances, and CHIE, PCI and DGRI the common factor of all countries' balances by the block model, "
        "principal components and quasi maximum likelihood. A final s marks a sum of the countries' forecasts, each "
        "of which adds the country's own indicator. The last rows average the models of one kind.",
        tables=tables,
        figures={"By round": plot_scores(pd.concat(curves), "manufacturing", "constant growth")},
    )
    scores = Section("All scores", tables={"summary": summary, "summary_against_ar": result.summary(benchmark="AR")})
    return Report("Survey indicators and manufacturing growth", [design_section(result), findings, scores])


def _shares(weights: Mapping[str, float]) -> pd.Series:
    kept = {country: weight for country, weight in weights.items() if weight is not None}
    if len(kept) < 2:
        raise OptionError("weights must name at least two countries")
    for country, weight in kept.items():
        require_real(f"the weight of {country}", weight, 0, strict=True)
    return pd.Series(kept) / sum(kept.values())


def _panel(source: Panel, shares: pd.Series) -> Panel:
    """Name each country's growth and balances, and add their weighted means."""
    growth = source.select(shares.index).transformed("pc1", outliers=None).frame
    kinds = {"growth {}": growth}
    for question in (*_QUESTIONS, _CONFIDENCE):
        balances = source.select([f"INDU.{country}.TOT.{question}.BS.M" for country in shares.index]).frame
        kinds[f"survey {{}} {question}"] = balances.set_axis(shares.index, axis=1)
    parts = [table.assign(**{_TOTAL: table @ shares}).rename(columns=name.format) for name, table in kinds.items()]
    return Panel(pd.concat(parts, axis=1))


def _forecasters(shares: pd.Series, lags: int, predictor_lags: int, criterion: str) -> dict[str, Any]:
    def balances(*places: str) -> list[str]:
        return [f"survey {place} {question}" for place in places for question in _QUESTIONS]

    def indicator(name: str, place: str) -> Any:
        return Factors(StaticFactor(), balances(place)) if name == "IBCI" else f"survey {place} {_OBSERVED[name]}"

    def equation(*predictors: Any) -> FactorRegression:
        return FactorRegression(list(predictors), lags, predictor_lags, criterion)

    def summed(equations: list[FactorRegression]) -> WeightedSum:
        names = [f"growth {country}" for country in countries]
        return WeightedSum(dict(zip(names, shares, strict=True)), dict(zip(names, equations, strict=True)))

    countries = shares.index.tolist()
    block = BlockFactor([country for country in countries for _ in _QUESTIONS], stopping="angle")
    everything = balances(*countries)
    found: dict[str, Any] = {"constant": MeanForecast(), "AR": Autoregression(lags, criterion)}
    found |= {name: equation(indicator(name, _TOTAL)) for name in _DIRECT_ON_AGGREGATES}
    for name, model in zip(_DIRECT_ON_PARTS, (block, PCA(), StaticFactor()), strict=True):
        found[name] = equation(Factors(model, everything, blocks=[]))
    for name in _DIRECT_ON_AGGREGATES:
        found[f"{name}s"] = summed([equation(indicator(name, _TOTAL), indicator(name, place)) for place in countries])
    return found | {"HIEs": summed([equation(Factors(block, everything, blocks=[place])) for place in countries])}
