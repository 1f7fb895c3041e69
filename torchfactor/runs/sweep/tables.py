"""A sweep's tables for reading, and their Markdown and LaTeX forms."""

import math
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchfactor.runs.report import as_text
from torchfactor.runs.sweep.results import SUMMARY, CellResults, key_table

ERRORS = {"mean": "mcse", "median": "median_mcse"}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}


def with_error(value: float, error: float) -> str:
    """Write a value and its standard error, both to the error's second digit."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if not math.isfinite(error):
        return f"{value:.4g}"
    if error <= 1e-12 * abs(value) or error == 0:
        return f"{value:.4g} (0)"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ({error:.{decimals}f})" if decimals <= 7 else f"{value:.4g} ({error:.1e})"


def swept_keys(summary: pd.DataFrame) -> list[str]:
    return list(summary.columns[: -len(SUMMARY)])


def spread(summary: pd.DataFrame, across: str, statistic: str) -> pd.DataFrame:
    """Give each estimator, or each metric, a column of values with their errors."""
    keys = swept_keys(summary)
    labels = [*keys, "estimator"] if across == "metric" or not keys else keys
    across = across if keys else "metric"
    rows: dict[tuple[Any, ...], dict[str, str]] = {}
    for row in summary.to_dict("records"):
        text = with_error(row[statistic], row[ERRORS[statistic]])
        rows.setdefault(tuple(row[label] for label in labels), {})[row[across]] = text
    index = pd.MultiIndex.from_tuples(list(rows), names=short_names(labels))
    return pd.DataFrame(list(rows.values()), index if len(labels) > 1 else index.get_level_values(0)).fillna("")


def short_names(keys: Sequence[str]) -> list[str]:
    """Drop the groups from dotted keys, where that leaves them distinct."""
    ends = [key.rpartition(".")[2] for key in keys]
    return [end if ends.count(end) == 1 else key for key, end in zip(keys, ends, strict=True)]


def beside_published(results: Sequence[CellResults], published: dict[str, Any]) -> pd.DataFrame:
    """Return ours, the published value and the difference, for every published value that was computed."""
    keys, names, rows = key_table([found.cell for found in results]), published.get("keys") or [], []
    for number, found in enumerate(results):
        ours = {(row["estimator"], row["metric"]): row for row in found.rows}
        known = found.cell.identity | found.cell.keys
        for entry in (row for row in published["rows"] if row[: len(names)] == [known.get(k) for k in names]):
            for column, value in zip(published["columns"], entry[len(names) :], strict=True):
                row = ours.get((column["estimator"], column["metric"]))
                if row is None or value is None:
                    continue
                value, tolerance = value if isinstance(value, list) else (value, column.get("tolerance"))
                statistic, scale = column.get("statistic", "mean"), column.get("scale", 1)
                difference = scale * row[statistic] - value
                rows.append(
                    {key: keys[key][number] for key in keys}
                    | {"estimator": row["estimator"], "metric": row["metric"], "statistic": statistic}
                    | {"ours": scale * row[statistic], "mcse": scale * row[ERRORS[statistic]]}
                    | {"published": value, "difference": difference, "tolerance": tolerance}
                    | {"within": None if tolerance is None else bool(abs(difference) <= tolerance)}
                )
    return pd.DataFrame(rows)


def published_for_reading(table: pd.DataFrame) -> pd.DataFrame:
    labels = list(table.columns[: table.columns.get_loc("statistic") + 1])
    shown = table.set_index(labels).rename_axis(short_names(labels))
    shown["ours"] = list(map(with_error, shown["ours"], shown.pop("mcse")))
    shown["difference"] = [f"{value:+.2g}" if abs(value) < 10 else f"{value:+.0f}" for value in shown["difference"]]
    shown["within"] = [{True: "yes", False: "NO"}.get(flag, "") for flag in shown["within"]]
    return shown if shown["tolerance"].notna().any() else shown.drop(columns=["tolerance", "within"])


def failure_table(results: Sequence[CellResults]) -> pd.DataFrame:
    """List every failed replication."""
    keys = key_table([found.cell for found in results])
    rows = [
        (number, estimator, replication, reason)
        for number, found in enumerate(results)
        for estimator, failures in found.failures.items()
        for replication, reason in failures.items()
    ]
    table = pd.DataFrame(rows, columns=["cell", "estimator", "replication", "failure"])
    return pd.concat([keys.loc[table["cell"]].reset_index(drop=True), table], axis=1)


def to_markdown(table: pd.DataFrame) -> str:
    header, rows = as_text(table)
    rule = ["---"] * (len(header) - table.shape[1]) + ["--:"] * table.shape[1]

    def escaped(texts: list[str]) -> list[str]:
        # An underscore inside a word is no emphasis, and reads better bare.
        return [re.sub(r"[\\`*|<>\[\]$&~]|\b_|_\b", r"\\\g<0>", " ".join(text.split())) for text in texts]

    return "".join(f"| {' | '.join(line)} |\n" for line in (escaped(header), rule, *map(escaped, rows)))


def to_latex(table: pd.DataFrame) -> str:
    """Write a tabular environment with the rules of booktabs."""
    header, rows = as_text(table)

    def line(texts: list[str]) -> str:
        cells = (re.sub(r"[\\~^<>|\[\]*&%$#_{}]", lambda m: _LATEX.get(m[0], f"\\{m[0]}"), text) for text in texts)
        return " ".join(" & ".join(cells).split()) + r" \\"

    columns = "l" * (len(header) - table.shape[1]) + "r" * table.shape[1]
    body = [r"\toprule", line(header), r"\midrule", *map(line, rows), r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}", ""])
