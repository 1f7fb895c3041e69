"""The rolling forecasts and the news of Frale (2008, sections 4.2 and 4.3), on euro area GDP."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import pandas as pd

from torchfactor.data.calendar import Calendar
from torchfactor.evaluation.backtest import Backtest, BacktestResult, ModelForecast
from torchfactor.models.coincident import CoincidentIndex
from torchfactor.models.disaggregation import Disaggregation
from torchfactor.plots.backtest import plot_forecasts
from torchfactor.runs.backtest.execute import execute
from torchfactor.runs.backtest.report import design_section, write_forecasts
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run
from torchfactor.runs.studies.forecasts.common import beside, read_study_data
from torchfactor.runs.studies.frale import FILES, PUBLISHER

# The quarter's value comes in a round of its own, so that it is no part of the other two's news.
_ROUNDS, _STEPS = ("accounts", "production", "surveys"), (1, 2, 3)
_CELLS = [f"month {month}, step {step}" for month in (1, 2, 3) for step in _STEPS]


def rolling_gdp(
    run: Run,
    adl: Disaggregation,
    single_index: CoincidentIndex,
    two_indexes: CoincidentIndex,
    target: str,
    surveys: Sequence[str],
    start: str,
    end: str,
    chunk_size: int | None = None,
    published: Mapping[str, Any] | None = None,
) -> Report:
    """Forecast the next three unpublished quarters, at the whole sample's parameters and at each origin's own."""
    panel = read_study_data(run, FILES, PUBLISHER)
    given, hard = panel.frame.columns.tolist(), panel.select(drop=surveys).frame.columns.tolist()
    sums = panel.frame[list(surveys)].cumsum().add_suffix(" cumulated")
    panel = replace(panel, frame=panel.frame.join(sums))
    models: dict[str, Any] = {"ADL": (adl, [*hard, *sums]), "SW": (single_index, hard), "SW2-ZAR": (two_indexes, given)}
    calendar = Calendar({"*": (3, 2, 2), target: (3, 3, 3)} | dict.fromkeys([*surveys, *sums], (1, 1, 0)), _ROUNDS)
    backtest = Backtest(start, end, range(-1, 3), calendar=calendar)
    # The paper's constant parameters come from the whole sample, so that exercise looks ahead by design.
    fits = {name: run.fit(model, panel.select(series), name=name) for name, (model, series) in models.items()}
    exercises = {
        "held": {name: ModelForecast(fit) for name, fit in fits.items()},
        "re-estimated": {name: ModelForecast(*model) for name, model in models.items()},
    }
    sections, forecasts, summaries = [], [], []
    for name, forecasters in exercises.items():
        result = execute(run, backtest, panel, target, forecasters, name=name, chunk_size=chunk_size)
        forecasts.append(result.forecasts.assign(parameters=name))
        result = replace(result, _table=result._table[result._table["steps"].isin(_STEPS)])
        summaries.append(result.summary(["round", "month", "steps"]).assign(parameters=name))
        design = design_section(result, name.capitalize())
        if name == "held":
            design = replace(design, facts={**design.facts, "parameters": "held at those of the whole sample"})
        sections += [design, _findings(name, result, (published or {}).get(name, {}))]
    write_forecasts(pd.concat(forecasts), run.out)
    sections.append(Section("All scores", tables={"summary": pd.concat(summaries, ignore_index=True)}))
    return Report("Rolling forecasts of euro area GDP", sections, panel.describe())


def _findings(name: str, result: BacktestResult, published: Mapping[str, Any]) -> Section:
    scores = result.summary(["round", "month", "steps"])
    scores = scores[scores["round"] == _ROUNDS[-1]]
    tables = {score: beside(_by_cell(scores, score), published.get(score), _CELLS) for score in ("smape", "mrae")}
    tables["news"] = beside(_by_cell(_news(result.forecasts), "news"), published.get("news"), _CELLS)
    for key, label in (("steps", "step"), ("month", "month")):
        columns, rows = [f"{label} {number}" for number in _STEPS], {}
        for benchmark, model in combinations(result.models, 2):
            tests = result.summary(["round", key], benchmark)
            tests = tests[(tests["round"] == _ROUNDS[-1]) & (tests["model"] == model)]
            rows[f"{model} vs {benchmark}"] = tests["dm_p_value"].set_axis([f"{label} {n}" for n in tests[key]])
        ours = pd.DataFrame(rows).T.rename_axis("pair")
        tables[f"dm_by_{label}"] = beside(ours, published.get(f"dm_by_{label}"), columns)
    latest = result.forecasts.query("round == @_ROUNDS[-1] and month == 3 and steps == 1").astype({"model": str})
    return Section(
        f"{name.capitalize()}: accuracy and news",
        "Step 1 is the first quarter that is not yet published. Scores and Diebold-Mariano p-values are those at "
        "the end of each month of the quarter, and mrae refers to the ADL model. News is the mean size, in per "
        "cent, of the change that a release makes to a forecast. Its month is the one that the latest "
        "production data describe.",
        tables={f"{name}_{kind}": table for kind, table in tables.items()},
        figures={"Nowcasts at the end of the quarter": plot_forecasts(latest, result.models, str(result.targets[0]))},
    )


def _news(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Return the mean absolute percentage change of the forecasts from one round to the next."""
    paths = forecasts.pivot(index=["model", "month", "steps", "origin"], columns="round", values="forecast")
    changes = 100 * paths[list(_ROUNDS)].pct_change(axis=1).abs().iloc[:, 1:]
    news = changes.groupby(["model", "month", "steps"], observed=True).mean().stack().rename("news").reset_index()
    # Production is two months behind the origin.
    news = news.sort_values("round", kind="stable").assign(month=lambda table: table["month"] % 3 + 1)
    return news.assign(model=news["round"].astype(str) + ", " + news["model"].astype(str))


def _by_cell(table: pd.DataFrame, score: str) -> pd.DataFrame:
    cell = "month " + table["month"].astype(str) + ", step " + table["steps"].astype(str)
    wide = table.assign(cell=cell).pivot(index="model", columns="cell", values=score)
    return wide.loc[table["model"].unique()]
