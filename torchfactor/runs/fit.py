"""`task=fit`: fit any model to a file, or to a batch of files."""

from typing import Any

import pandas as pd

from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.options import require_int
from torchfactor.data.panel import Panel, PanelBatch
from torchfactor.runs.build import accepts, build_named
from torchfactor.runs.names import safe_name
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run
from torchfactor.runs.spreadsheets import write_csv
from torchfactor.runs.terminal import say

_MOST_PANELS_SHOWN = 4
_FORECASTS = ("forecast", "forecast_standard_errors", "forecast_lower", "forecast_upper")


def fit(run: Run) -> None:
    """Write the saved fit, its tables as CSV files, and a report with its figures."""
    horizon, target = run.config["horizon"], run.config["target"]
    require_int("horizon", horizon, 0)
    panel, model = _data_and_model(run)
    if target is not None and not hasattr(model, "_from_panel"):
        raise OptionError(f"target={target} would have no effect: {type(model).__name__} fits every series")
    arguments = model._from_panel(panel, target) if hasattr(model, "_from_panel") else (panel,)
    extra: dict[str, Any] = {"checkpoint": run.out / "checkpoint"} if accepts(model.fit, "checkpoint") else {}
    result = run.fit(model, *arguments, **extra)
    if horizon and not hasattr(result, "forecast"):
        raise OptionError(f"horizon={horizon} needs a model with dynamics, but {type(model).__name__} has none")
    summary = result.summary()
    say(summary)
    sections = [Section("Summary", panel.describe(), summary.facts, summary.tables)]
    if result.batched:
        names = [str(name) for name in getattr(panel, "names", None) or range(len(result))]
        tables, more = _batch(result.to("cpu"), names, horizon)  # Tables are made a panel at a time.
    else:
        tables = _tables(result, horizon)
        more = [Section("Figures", figures=_figures(result)), Section("Tables", tables=_narrow(tables))]
    result.save(run.out / "fit.safetensors")
    for name in set(_FORECASTS) - set(tables):  # An earlier command may have had a horizon.
        (run.out / f"{name}.csv").unlink(missing_ok=True)
    for name, table in tables.items():
        write_csv(table, run.out / f"{safe_name(name)}.csv", index=True)
    run.write_report(Report(f"{summary.title} fit", sections + more))


def _data_and_model(run: Run) -> tuple[Any, Any]:
    """Read the data and build the model. The outlier rule spares the periods that the model excludes."""
    node = run.config["model"]
    excludes = isinstance(node, dict) and node.get("exclude") not in (None, [])
    panel = run.read_data(outliers=None) if excludes else run.read_data()
    model = build_named("model", node)
    if not excludes:
        return panel, model
    from torchfactor.runs.outliers import outlier_ranges, screened  # It imports torch, for which errors need not wait.

    ranges = outlier_ranges(run.config["data"])
    if isinstance(panel, Panel):
        return screened(panel, ranges, model), model
    return PanelBatch(screened(member, ranges, model) for member in panel), model


def _tables(result: Any, horizon: int) -> dict[str, pd.DataFrame]:
    tables = result.to_frames()
    if horizon:
        forecast = result.forecast(horizon).to_frames()
        tables |= {"forecast" if name == "mean" else f"forecast_{name}": t for name, t in forecast.items()}
    return tables


def _figures(result: Any) -> dict[str, Any]:
    return {kind.replace("_", " ").capitalize(): result.plot(kind) for kind in result.plot_kinds}


def _narrow(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Leave tables as large as the panel, and those under a former name, to their CSV files."""
    former = {name for name in tables if name.endswith("standard_errors")}
    former &= {name.replace("factor_errors", "standard_errors") for name in tables if name.endswith("factor_errors")}
    return {name: table for name, table in tables.items() if min(table.shape) <= 24 and name not in former}


def _batch(result: Any, names: list[str], horizon: int) -> tuple[dict[str, pd.DataFrame], list[Section]]:
    """Stack the panels' tables under their names, and list how each panel fared."""
    problems = result.problems()
    if len(problems) == len(names):
        raise DataError(f"no panel could be fitted; {names[0]}: {problems[0]}")
    for member, problem in problems.items():
        say(f"not fitted: {names[member]}: {problem}")
    sound = [member for member in range(len(names)) if member not in problems]
    parts = [(names[member], _tables(result[member], horizon)) for member in sound]
    tables = {}
    for kind in dict.fromkeys(kind for _, part in parts for kind in part):
        labels, frames = zip(*((name, part[kind]) for name, part in parts if kind in part), strict=True)
        tables[kind] = pd.concat(frames, keys=labels, names=["panel"])
    fared = {"converged": result.converged.tolist(), "iterations": result.n_iter.tolist()}
    fared["failure"] = [problems.get(member) for member in range(len(names))]
    tables["panels"] = pd.DataFrame(fared, pd.Index(names, name="panel"))
    sections = [Section("Panels", tables={"panels": tables["panels"]})]
    for member in sound[:_MOST_PANELS_SHOWN]:
        one = result[member]
        sections.append(Section(f"Panel {names[member]}", facts=one.summary().facts, figures=_figures(one)))
    return tables, sections
