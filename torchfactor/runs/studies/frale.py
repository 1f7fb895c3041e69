"""The three models of Frale (2008, section 4.1) on euro area GDP."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.data.panel import Panel
from torchfactor.models.coincident import CoincidentIndex
from torchfactor.models.common.levels.fit import LevelsFit
from torchfactor.models.disaggregation import Disaggregation
from torchfactor.plots.levels import plot_estimates
from torchfactor.runs.files import data_file
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run

FILES = ("euro/BM14_M.csv", "euro/BM14_Q.csv")
PUBLISHER = "Banbura and Modugno (2014), and distributed with the R package dfms"


def monthly_gdp(
    run: Run,
    adl: Disaggregation,
    single_index: CoincidentIndex,
    two_indexes: CoincidentIndex,
    target: str,
    surveys: Sequence[str],
) -> Report:
    """Fit the ADL model and the two indexes to all series, and the single index to the hard data alone."""
    panel = run.read_data(path=run.config["data"]["path"] or [str(data_file(name, PUBLISHER)) for name in FILES])
    if not isinstance(panel, Panel):
        raise OptionError("this study fits one panel, but data.path names a batch")
    hard, balances = panel.select(drop=surveys), panel.frame[list(surveys)]
    cumulated = replace(panel, frame=panel.frame.assign(**balances.cumsum()))
    fits = {
        "ADL": run.fit(adl, *adl._from_panel(cumulated, target), name="adl"),
        "single index": run.fit(single_index, hard, name="single_index"),
        "two indexes": run.fit(two_indexes, panel, name="two_indexes"),
    }
    frames = {name: fit.to_frames() for name, fit in fits.items()}
    values, errors = (
        pd.DataFrame({name: tables[kind][target] for name, tables in frames.items()})
        for kind in ("values", "standard_errors")
    )
    published = panel.frame[target].dropna()
    totals = values.rolling(panel.ratios[target]).sum().loc[published.index]
    growth = 100 * values.pct_change()
    comparison = pd.DataFrame(
        {
            "mean standard error, %": (100 * errors / values).loc[: published.index[-1]].mean(),
            "deviation of monthly growth, %": growth.std(),
            "correlation of growth with two indexes": growth.corrwith(growth["two indexes"]),
            "largest relative gap to a quarter": (totals.div(published, axis=0) - 1).abs().max(),
        }
    ).rename_axis("model")
    recent = slice(-24, None)
    overview = Section(
        "Monthly GDP",
        "Bands cover 95 per cent, given the autoregressive coefficients, loadings and variances.",
        tables={"comparison": comparison.T, "monthly_gdp": values, "monthly_gdp_errors": errors},
        figures={
            "The last two years": plot_estimates(values.iloc[recent], errors.iloc[recent], target),
            "The whole sample": plot_estimates(values, errors, target),
        },
    )
    sections = [_section(run, name, fit, frames[name]) for name, fit in fits.items()]
    return Report("Monthly GDP of the euro area", [overview, *sections], panel.describe())


def _section(run: Run, title: str, fit: LevelsFit, frames: dict[str, Any]) -> Section:
    stem, summary = title.lower().replace(" ", "_"), fit.summary()
    fit.save(run.out / f"{stem}.safetensors")
    tables = {f"{stem}_{name.split()[0]}": table for name, table in summary.tables.items()}
    tables[f"{stem}_innovations"] = frames["innovation_tests"]
    figures = {
        kind.capitalize(): fit.plot(kind) for kind in ("values", "filtered", "factors") if kind in fit.plot_kinds
    }
    return Section(title[0].upper() + title[1:], facts=summary.facts, tables=tables, figures=figures)
