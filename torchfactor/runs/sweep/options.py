"""Checks of a sweep's own keys, made before anything runs."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from torchfactor.core.errors import OptionError
from torchfactor.core.options import require_choice, require_flag, require_int, require_real
from torchfactor.runs.plan import Cell

STATISTICS = ("mean", "median")


def check_sweep(cells: Sequence[Cell]) -> None:
    """Refuse impossible settings."""
    for config in (cell.config for cell in cells):
        require_int("replications", config["replications"], 1, 10**9 - 1)
        require_int("shards", config["shards"], 1, 100_000)
        if config["shard"] is not None:
            require_int("shard", config["shard"], 0, config["shards"] - 1)
        if config["chunk_size"] is not None:
            require_int("chunk_size", config["chunk_size"])
        if config["target_se"] is not None:
            require_real("target_se", config["target_se"], 0, strict=True)
        require_flag("dry_run", config["dry_run"])
        require_flag("timing", config["timing"])
        require_choice("statistic", config["statistic"], STATISTICS)
        if not config["estimators"]:
            raise OptionError("a sweep needs at least one estimator")
        if config["show"] is not None and not isinstance(config["show"], list):
            raise OptionError(f"show must be a list of metrics, as in show=[trace_r2], not {config['show']!r}")
    comparisons = cells[0].config["comparisons"] or {}
    if not isinstance(comparisons, dict) or not all(isinstance(m, list | None) for m in comparisons.values()):
        raise OptionError('comparisons must map labels such as "a / b" to lists of metrics')
    for label in comparisons:
        split_comparison(label)
    if cells[0].config["published"] is not None:
        _check_published(cells[0].config["published"])


def split_comparison(label: str) -> tuple[str, str, str]:
    """Return the left estimator, the sign and the right estimator."""
    for sign in (" / ", " - ", " < ", " > ", "/"):
        left, found, right = str(label).partition(sign)
        if found:
            return left, sign.strip(), right
    raise OptionError(f'a comparison reads "a / b", "a - b", "a < b" or "a > b", not {label!r}')


def _check_published(published: Any) -> None:
    if not isinstance(published, dict) or not all(isinstance(published.get(k), list) for k in ("columns", "rows")):
        raise OptionError("published needs the lists columns and rows")
    allowed = {"estimator", "metric", "statistic", "scale", "tolerance"}
    for column in published["columns"]:
        if not isinstance(column, dict) or not {"estimator", "metric"} <= set(column) <= allowed:
            raise OptionError(
                f"a column of published has estimator, metric and perhaps statistic, scale or tolerance, not {column!r}"
            )
        require_choice("a published column's statistic", column.get("statistic", "mean"), STATISTICS)
    keys = len(published.get("keys") or ())
    for row in published["rows"]:
        if not isinstance(row, list) or len(row) != keys + len(published["columns"]):
            raise OptionError(f"a row of published needs its {keys} keys and a value per column, not {row!r}")
        for entry in row[keys:]:
            numbers = entry if isinstance(entry, list) and len(entry) == 2 else [entry]
            if entry is not None and not all(isinstance(number, Real) for number in numbers):
                raise OptionError(f"a published value is a number, [number, tolerance] or null, not {entry!r}")
