"""The forecasts of UK inflation of Kapetanios (2002, section 5), on UK-MD."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import DataError, OptionError, TorchfactorWarning
from torchfactor.data.panel import Panel
from torchfactor.data.transform import find_outliers
from torchfactor.evaluation.backtest import Autoregression, Backtest, BacktestResult, Factors, SubsetSearch
from torchfactor.evaluation.forecast_tests import diebold_mariano
from torchfactor.evaluation.unit_root import difference_until_stationary
from torchfactor.models.pca.model import PCA
from torchfactor.models.subspace import Subspace
from torchfactor.plots.backtest import plot_ranked
from torchfactor.runs.backtest.execute import execute
from torchfactor.runs.backtest.report import design_section, write_forecasts
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run
from torchfactor.runs.spreadsheets import write_csv
from torchfactor.runs.studies.forecasts.common import beside, read_study_data

_PUBLISHER = "Goulet Coulombe, Marcellino and Stevanovic (UK-MD)"
_WEIGHTINGS, _BENCHMARK = ("cva", "identity"), "pca"
_TOPS = (50, 100, 300, 625, 650, 3237, 12950)
_SIGNIFICANCE = 0.1
# All models would make millions of rows, so forecasts.csv has this many of each method.
_WRITTEN = 100


@dataclass(frozen=True)
class Screen:
    """Difference each origin's series as its own ADF tests ask, then reject those with an outlier."""

    adf_lags: int
    outliers: float

    def __call__(self, values: Tensor) -> Tensor:
        values = difference_until_stationary(values, self.adf_lags)
        rejected = find_outliers(values.cpu().numpy(), self.outliers).any(1, keepdims=True)
        return values.masked_fill(torch.from_numpy(rejected).to(values.device), torch.nan)


def uk_inflation(
    run: Run,
    target: str,
    categories: Mapping[str, Mapping[str, Any]],
    exercises: Mapping[str, Sequence[str] | None],
    max_size: int,
    adf_lags: int,
    outliers: float,
    published: Mapping[str, Any] | None = None,
) -> Report:
    """Forecast a quarter ahead with every small subset of the categories' factors, by each of three methods."""
    panel, screen = (
        _quarterly(read_study_data(run, ["uk/balanced_uk_md_2024.csv"], _PUBLISHER)),
        Screen(adf_lags, outliers),
    )
    forecasters: dict[str, Any] = {"AR": Autoregression(1)}
    for method in (_BENCHMARK, *_WEIGHTINGS):
        predictors = {}
        for name, category in categories.items():
            count = category["factors"]
            model = PCA(count) if method == _BENCHMARK else Subspace(count, weighting=method)
            predictors[name] = Factors(model, category["series"], prepare=screen)
        forecasters[method] = SubsetSearch(predictors, max_size, lags=1, choose="all")
    sections, rankings, forecasts = [], [], []
    for name, span in exercises.items():
        if span is None:
            continue
        with warnings.catch_warnings():
            # The paper's own rule for categories with more series than periods.
            warnings.filterwarnings("ignore", "Subspace", TorchfactorWarning)
            result = execute(run, Backtest(span[0], span[1]), panel, target, forecasters, name=name)
        ranking, autoregression = _ranking(result)
        rankings.append(ranking.assign(exercise=name))
        leaders = ranking[ranking["rank"] <= _WRITTEN]
        kept = result.forecasts["model"].isin(["AR", *(leaders["method"] + ": " + leaders["model"])])
        forecasts.append(result.forecasts[kept].astype({"model": str}).assign(exercise=name))
        sections += [
            design_section(result, name),
            _findings(name, ranking, autoregression, (published or {}).get(name)),
        ]
    if not rankings:
        raise OptionError("exercises must have at least one pair of first and last origins")
    write_csv(pd.concat(rankings), run.out / "summary.csv", index=False)
    write_forecasts(pd.concat(forecasts), run.out)
    return Report("Subspace factors against principal components for UK inflation", sections, panel.describe())


def _quarterly(panel: Panel) -> Panel:
    """Sum the months of each quarter, which turns monthly changes into quarterly ones."""
    frame = panel.frame
    if not isinstance(frame.index, pd.PeriodIndex):
        raise DataError("this study needs dated monthly or quarterly data")
    months = 3 if frame.index.freqstr == "M" else 1
    return replace(panel, frame=frame.groupby(frame.index.asfreq("Q")).sum(min_count=months).dropna(how="all"))


def _ranking(result: BacktestResult) -> tuple[pd.DataFrame, float]:
    """Rank each method's models by RMSFE, and test each against the principal-components model of its rank."""
    table = result.forecasts.assign(error=lambda rows: rows["forecast"] - rows["actual"])
    errors = table.pivot(index="model", columns="origin", values="error").dropna(axis=1)
    rmsfe = np.sqrt((errors**2).mean(axis=1)).sort_values(kind="stable")
    errors, names = errors.loc[rmsfe.index].to_numpy(), rmsfe.index.astype(str).str.partition(": ")
    methods, subsets = names.get_level_values(0), names.get_level_values(2)
    if not errors.size or len({int((methods == method).sum()) for method in (_BENCHMARK, *_WEIGHTINGS)}) > 1:
        raise DataError(f"the three methods share no origin; {result.failures['reason'].iloc[0]}")
    parts = []
    for method in (_BENCHMARK, *_WEIGHTINGS):
        own, pair = errors[methods == method], errors[methods == _BENCHMARK]
        plain, corrected = (diebold_mariano(own, pair, correction=flag) for flag in (False, True))
        columns = {"method": method, "rank": np.arange(1, len(own) + 1), "model": subsets[methods == method]}
        columns |= {
            "n": own.shape[1],
            "rmsfe": rmsfe.to_numpy()[methods == method],
            "dm_statistic": corrected.statistic,
        }
        parts.append(pd.DataFrame(columns | {"dm_p_value": corrected.p_value, "uncorrected_p_value": plain.p_value}))
    return pd.concat(parts, ignore_index=True), float(rmsfe["AR"])


def _findings(name: str, ranking: pd.DataFrame, autoregression: float, published: dict[str, Any] | None) -> Section:
    wide = ranking.pivot(index="rank", columns="method")
    flags = {}
    for method in _WEIGHTINGS:
        ahead = wide["rmsfe", method] < wide["rmsfe", _BENCHMARK]
        plain, corrected = (wide[key, method] < _SIGNIFICANCE for key in ("uncorrected_p_value", "dm_p_value"))
        flags[f"{method} wins"] = ahead
        flags[f"{method} wins significantly"] = ahead & plain
        flags[f"{method} wins significantly, corrected"] = ahead & corrected
        flags[f"{method} loses significantly"] = ~ahead & plain
    tops = [f"top {count}" for count in _TOPS]
    shares = pd.DataFrame({top: 100 * pd.DataFrame(flags).head(n).mean() for top, n in zip(tops, _TOPS, strict=True)})
    relative = wide["rmsfe"][[_BENCHMARK, *_WEIGHTINGS]] / autoregression
    ranks = sorted({1, min(100, len(wide)), min(625, len(wide)), len(wide) // 2})
    return Section(
        f"{name}: {len(wide):,} models for each method",
        "Each method's models are ranked by RMSFE, and paired with the principal-components model of the same rank. "
        "The first table gives per cent of the pairs; significance is by the two-sided Diebold-Mariano test at 10 "
        "per cent. The ranks use the evaluation period, so they say nothing of what a forecaster could have chosen.",
        tables={
            f"{name}_pairs": beside(shares.rename_axis("per cent"), published, tops),
            f"{name}_rmsfe_relative_to_ar": relative.loc[ranks],
            f"{name}_best_models": ranking.loc[ranking["rank"] <= 3, ["method", "rank", "model", "rmsfe"]].set_index(
                "method"
            ),
        },
        figures={"All models": plot_ranked(relative, "rank", "RMSFE relative to an AR(1)", log="x", mark=1)},
    )
