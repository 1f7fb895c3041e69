"""The out-of-sample comparison of Camacho and Lopez-Buenache (2021, section 4.2), on FRED-QD."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.evaluation.backtest import Autoregression, Backtest, FactorRegression
from torchfactor.plots.backtest import plot_ranked
from torchfactor.runs.backtest.execute import execute
from torchfactor.runs.backtest.report import design_section, write_forecasts
from torchfactor.runs.files import data_file
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run
from torchfactor.runs.studies.forecasts.common import beside, read_study_data

_PUBLISHER = "the Federal Reserve Bank of St. Louis (FRED-QD)"
_HORIZONS = (1, 4)


def all_series(
    run: Run,
    models: Mapping[str, Any],
    start: str,
    end: str,
    lags: int,
    predictor_lags: int,
    outliers: float | None,
    headline: Sequence[str],
    chunk_size: int | None = None,
    published: dict[str, Any] | None = None,
) -> Report:
    """Forecast every series from each model's factors; the first two models are the benchmark and its rival."""
    panel = read_study_data(run, ["fred/qd_2020Q3.csv"], _PUBLISHER)
    categories = pd.read_csv(data_file("fred/qd_groups.csv", _PUBLISHER)).set_index("fred")["group"]
    forecasters: dict[str, Any] = {
        name: FactorRegression(model, lags, predictor_lags) for name, model in models.items() if model is not None
    }
    if len(forecasters) < 2:
        raise OptionError("this study compares at least two models")
    (benchmark, rival, *_), forecasters["AR"] = forecasters, Autoregression(lags)
    backtest = Backtest(start, end, _HORIZONS, outliers=outliers, screen_releases=True)
    result = execute(run, backtest, panel, "*", forecasters, chunk_size=chunk_size)
    write_forecasts(result.forecasts, run.out)

    summary = result.summary()
    msfe = summary.pivot(index="target", columns=["model", "horizon"], values="rmsfe") ** 2
    pairs = [(name, benchmark) for name in result.models[1:]] + [(rival, name) for name in result.models[2:]]
    ratios = pd.concat({f"{one} / {other}": msfe[one] / msfe[other] for one, other in pairs}, axis=1)
    wins = 100 * (ratios < 1).sum() / ratios.count()
    tests = summary[(summary["model"] == rival) & (summary["dm_p_value"] < 0.1)]
    side = (tests["dm_statistic"] < 0).map({True: rival, False: benchmark}).rename("favours")
    chief = ratios[f"{rival} / {benchmark}"]
    category = categories.reindex(chief.index).fillna("not classified").rename("category")
    findings = Section(
        f"{rival} against {benchmark}",
        "Ratios are of mean squared forecast errors, and columns are quarters ahead. A series wins where its "
        "ratio is below one. Rejections count the series whose Diebold-Mariano test rejects at 10 per cent.",
        tables={
            "per_cent_of_series_won": beside(wins.unstack(sort=False).rename_axis("ratio"), published, _HORIZONS),
            "median_ratio": ratios.median().unstack(sort=False).rename_axis("ratio"),
            "rejections": pd.crosstab(side, tests["horizon"]),
            "median_ratio_by_category": chief.groupby(category).median(),
            "headline_series": chief.reindex(headline).dropna(how="all"),
        },
        figures={
            "Every series": plot_ranked(
                chief.rename(columns="{} ahead".format), "series, ranked", f"MSFE, {rival} / {benchmark}", mark=1
            )
        },
    )
    sections = [design_section(result), findings, Section("All scores", tables={"summary": summary})]
    return Report("Group factors against common factors on FRED-QD", sections, panel.describe())
