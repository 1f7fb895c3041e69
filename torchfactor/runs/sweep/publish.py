"""Turn what a sweep has stored into its summary, tables and report."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchfactor.core.errors import OptionError, TorchfactorWarning
from torchfactor.core.files import write_text
from torchfactor.core.options import require_choice
from torchfactor.runs.folder import locked, note, read_record
from torchfactor.runs.names import safe_name
from torchfactor.runs.plan import Plan
from torchfactor.runs.report import Report, Section, aligned, write_html
from torchfactor.runs.run import about_run
from torchfactor.runs.spreadsheets import write_csv
from torchfactor.runs.sweep import tables
from torchfactor.runs.sweep.results import CellResults, merge, summary_table
from torchfactor.runs.terminal import duration, say

FORMATS = ("csv", "markdown", "latex")
_MOST_PRINTED_METRICS, _MOST_PRINTED_FAILURES = 6, 10


def report(plan: Plan) -> None:
    """`task=report`: publish a sweep as far as it has come, and export its tables."""
    formats = plan.config["formats"]
    formats = formats if isinstance(formats, list) else [formats]
    for name in formats:
        require_choice("formats", name, FORMATS)
    if not publish(plan.out, sweep_record(plan), formats=formats):
        raise OptionError(f"{plan.out} has no finished replications yet")


def sweep_record(plan: Plan) -> dict[str, Any]:
    """Read the record of the sweep that a command names in `out`."""
    if plan.config["out"] is None:
        raise OptionError(f"task={plan.task} needs the folder of a sweep: add out=FOLDER")
    record = read_record(plan.out)
    if "replications" not in record["cells"][0].config:
        raise OptionError(f"{plan.out} holds a run of task={record['task']}, not a sweep; open its report.html")
    return record


def publish(
    out: Path, record: dict[str, Any], errors: Mapping[str, str] | None = None, formats: Sequence[str] = ()
) -> list[CellResults]:
    """Write and print a sweep's results, and return them; with nothing stored, do nothing."""
    config = record["cells"][0].config
    with locked(out, "report"):
        results = merge(out, record["cells"])
        summary = summary_table(results)
        if summary.empty:
            return []
        write_csv(summary, out / "summary.csv", index=False)
        _warn_of_unknown_names(summary, config)
        metrics = list(summary["metric"].unique())
        leading = [name for name in config["show"] or metrics if name in metrics] or metrics
        sections = [_published(out, results, config["published"])] if config["published"] else []
        sections += [_metric(summary, m, config, m in leading) for m in dict.fromkeys(leading + metrics)]
        failures = _failures(out, results, errors or {})
        facts, places = _coverage(results, summary), _places(results)
        about = about_run(record["command"], config, places, record["versions"])
        reading = (
            f"{config['statistic'].capitalize()}s over replications, with Monte Carlo standard errors in brackets."
        )
        overview = Section("Overview", f"{reading} Bars reach two standard errors each way.", facts)
        page = [overview, *sections, failures, about]
        write_html(
            Report(config["title"] or "Monte Carlo sweep", page, config["description"] or ""), out / "report.html"
        )
        note(out, computed_on=places)
        exported = {name: table for section in sections for name, table in section.tables.items()}
        _export(out / "tables", exported, formats)
    say(f"\n{reading}" + (f" The metric is {leading[0]}." if len(leading) == 1 else ""))
    across = "estimator" if len(leading) == 1 else "metric"
    for first in range(0, len(leading), _MOST_PRINTED_METRICS):
        part = summary[summary["metric"].isin(leading[first : first + _MOST_PRINTED_METRICS])]
        say(f"\n{aligned(tables.spread(part, across, config['statistic']))}")
    if "published" in exported:
        say(f"\n{sections[0].title}\n{aligned(exported['published'])}\n{sections[0].text}")
    if "by cause" in failures.tables:
        say(f"\n{aligned(failures.tables['by cause'].head(_MOST_PRINTED_FAILURES))}\nAll are in {out / 'failures.csv'}")
    say("\n" + "\n".join(f"{name.capitalize()}: {value}" for name, value in facts.items()))
    say(f"Computed on {'; '.join(places)}")
    say(f"Report: {out / 'report.html'}" + (f"\nTables: {out / 'tables'}" if formats else ""))
    return results


def _warn_of_unknown_names(summary: pd.DataFrame, config: dict[str, Any]) -> None:
    """Tell of what was asked for and has no rows. Only a run shows which metrics there are."""
    found = set(zip(summary["estimator"], summary["metric"], strict=True))
    asked = [(label, metric) for label, metrics in (config["comparisons"] or {}).items() for metric in metrics or ()]
    absent = [f"{label}: {metric}" for label, metric in asked if (label, metric) not in found]
    absent += [str(name) for name in config["show"] or () if name not in set(summary["metric"])]
    if absent:
        warnings.warn(f"there are no results for {'; '.join(absent)}", TorchfactorWarning, stacklevel=2)


def _metric(summary: pd.DataFrame, metric: str, config: dict[str, Any], plotted: bool) -> Section:
    rows, statistic, figures = summary[summary["metric"] == metric], config["statistic"], {}
    if plotted and rows[statistic].nunique() > 1:
        from torchfactor.plots.sweeps import plot_sweep

        keys = tables.swept_keys(summary)
        points = rows[keys].set_axis(tables.short_names(keys), axis=1)
        paired = rows["estimator"].isin(list(config["comparisons"] or ())).to_numpy()
        for caption, chosen in ((metric, ~paired), ("Paired by replication", paired)):
            part = rows[chosen]
            if part[statistic].notna().any():
                values, errors = part[statistic], part[tables.ERRORS[statistic]]
                figures[caption] = plot_sweep(points[chosen], part["estimator"], values, errors, metric)
    return Section(metric, tables={metric: tables.spread(rows, "estimator", statistic)}, figures=figures)


def _published(out: Path, results: Sequence[CellResults], published: dict[str, Any]) -> Section:
    title, table = (
        f"Beside {published.get('source') or 'the published values'}",
        tables.beside_published(results, published),
    )
    if table.empty:
        return Section(title, "No published value belongs to the cells, estimators and metrics that have run.")
    write_csv(table, out / "published.csv")
    judged = table["within"].dropna()
    text = f"{int(judged.sum())} of {len(judged)} values lie within their tolerance." if len(judged) else ""
    return Section(title, text, tables={"published": tables.published_for_reading(table)})


def _failures(out: Path, results: Sequence[CellResults], errors: Mapping[str, str]) -> Section:
    table, shown = tables.failure_table(results), {}
    write_csv(table, out / "failures.csv")
    if errors:
        shown["jobs that failed"] = pd.DataFrame({"error": errors}).rename_axis("job")
    if len(table):
        causes = table.groupby(["cell", "estimator", "failure"], sort=False)["replication"]
        shown |= {"by cause": causes.agg(failed="size", first="min"), "by replication": table}
    text = "Failed replications are left out of the averages, and never drawn again." if shown else "None."
    return Section("Failures", text, tables=shown)


def _coverage(results: Sequence[CellResults], summary: pd.DataFrame) -> dict[str, str]:
    """Say how much has run, and what the averages leave out."""
    done, wanted = sum(found.done for found in results), sum(f.cell.config["replications"] for f in results)
    cells = f"{len(results)} cells" if len(results) > 1 else "one cell"
    facts = {"replications": f"{done:,} in {cells}, computed in {duration(sum(f.seconds for f in results))}"}
    if done < wanted:
        counts = ", ".join(f"{found.done:,}" for found in results)
        stopping = results[0].cell.config["target_se"]
        name = "partial" if stopping is None else f"with a target standard error of {stopping:g}"
        facts[name] = f"{done:,} of {wanted:,} replications have run; by cell: {counts}"
    failed = sum(len(failures) for found in results for failures in found.failures.values())
    facts["failed fits"] = f"{failed:,}"
    undefined = [results[number].done for number in summary.index] - summary["n"] - summary["n_failed"]
    if undefined.any():
        names = ", ".join(summary["metric"][undefined > 0].unique())
        facts["undefined in some replications"] = f"{names} (summary.csv has the counts)"
    flags = summary[(summary["metric"] == "converged") & (summary["n"] > 0)]
    flags = flags[~flags["estimator"].isin(list(results[0].cell.config["comparisons"] or ()))]
    if unconverged := round(((1 - flags["mean"]) * flags["n"]).sum()):
        facts["not converged"] = f"{unconverged:,} fits, which count in the averages"
    return facts


def _places(results: Sequence[CellResults]) -> list[str]:
    places: dict[tuple[str, str | None], dict[str, None]] = {}
    for found in results:
        for place, estimators in found.places.items():
            places.setdefault(place, {}).update(estimators)
    return [
        f"{device}{f', {backend} path' if backend else ''} ({', '.join(estimators)})"
        for (device, backend), estimators in places.items()
    ]


def _export(folder: Path, named: Mapping[str, pd.DataFrame], formats: Sequence[str]) -> None:
    for name, table in named.items():
        if "csv" in formats:
            write_csv(table, folder / f"{safe_name(name)}.csv")
        if "markdown" in formats:
            write_text(folder / f"{safe_name(name)}.md", tables.to_markdown(table))
        if "latex" in formats:
            write_text(folder / f"{safe_name(name)}.tex", tables.to_latex(table))
