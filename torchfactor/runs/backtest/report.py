"""The tables and figures of a backtest's report."""

from pathlib import Path

import pandas as pd

from torchfactor.evaluation.backtest.result import BacktestResult
from torchfactor.plots.backtest import plot_ranked
from torchfactor.runs.report import Section
from torchfactor.runs.spreadsheets import write_csv

_MOST_TARGETS_DRAWN, _MOST_CURVES = 3, 8


def write_forecasts(forecasts: pd.DataFrame, out: Path) -> None:
    """Write forecasts.csv. Categories are checked for formulas once each, not once a row."""
    write_csv(forecasts.astype({"origin": "category", "period": "category"}), out / "forecasts.csv", index=False)


def design_section(result: BacktestResult, title: str = "Design") -> Section:
    """Say how the backtest was run, and list what failed."""
    options, forecasts = result.backtest, result.forecasts
    origins, every = forecasts["origin"], options.refit_every
    facts: dict[str, object] = {
        "origins": f"{origins.nunique():,}, from {origins.iloc[0]} to {origins.iloc[-1]}",
        "rounds": ", ".join(map(str, forecasts["round"].cat.categories)),
        "horizons": ", ".join(map(str, options.horizons)),
        "window": f"rolling, {options.window} rows" if options.window else "expanding",
        "parameters": {None: "fixed at the first origin", 1: "re-estimated"}.get(every, f"fixed for {every} origins"),
        "outliers": f"{options.outliers:g} interquartile ranges, at each origin" if options.outliers else "kept",
        "forecasts": f"{len(forecasts):,}",
        "failures": len(result.failures),
    }
    text = "Models are compared only on the forecasts that they all made." * bool(len(result.failures))
    stem = "failures" if title == "Design" else f"{title} failures".lower()
    return Section(title, text, facts, {stem: result.failures})


def score_sections(result: BacktestResult, benchmark: str | None) -> list[Section]:
    """Tabulate the scores, and draw the first targets."""
    summary, name = result.summary(benchmark=benchmark), benchmark or result.models[0]
    tables, figures = {"summary": summary}, {}
    if "month" in result.forecasts:
        keys = [key for key in ("horizon", "round") if key in summary]
        tables["summary_by_month"] = result.summary([*keys, "month"], benchmark)
    if len(result.targets) > _MOST_TARGETS_DRAWN or len(result.models) > _MOST_CURVES:
        figures["Relative MSFE, ranked"] = plot_ranked(_ranked(summary, result, name), "rank", "relative MSFE", mark=1)
    text = (
        f"An error is the forecast less the actual value. Relative scores refer to {name}; a negative Diebold-Mariano "
        f"statistic favours the model over it. Intervals aim to cover {result.backtest.level:.1%}."
    )
    sections = [Section("Scores", text, tables=tables, figures=figures)]
    for target in result.forecasts["target"].unique().sort_values()[:_MOST_TARGETS_DRAWN]:
        figures = {
            kind.capitalize(): result.plot(kind, target=target, benchmark=benchmark) for kind in result.plot_kinds
        }
        sections.append(Section(str(target), figures=figures))
    return sections


def _ranked(summary: pd.DataFrame, result: BacktestResult, benchmark: str) -> pd.DataFrame:
    """Give each model a curve over targets and horizons or, with very many models, each forecaster one over its own."""
    rivals = summary[summary["model"] != benchmark]
    curves = rivals["model"] if len(result.models) <= _MOST_CURVES else rivals["model"].str.partition(": ")[0]
    shown = list(rivals["relative_msfe"].groupby(curves, sort=False))[:_MOST_CURVES]
    return pd.DataFrame({name: values.reset_index(drop=True) for name, values in shown})
