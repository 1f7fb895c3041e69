"""Merge a sweep's chunks into replications.parquet, and summarise them one column at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchfactor.core.files import atomic_path
from torchfactor.evaluation.averages import RunningMean, median_and_error
from torchfactor.runs.plan import Cell
from torchfactor.runs.sweep.options import split_comparison
from torchfactor.runs.sweep.store import COLUMNS, Store

SUMMARY = ("estimator", "metric", "mean", "median", "mcse", "n", "n_failed", "median_mcse")
_GROUP_ROWS = 2**15
_SIGNS: dict[str, np.ufunc] = {"/": np.divide, "-": np.subtract, "<": np.less, ">": np.greater}


@dataclass(eq=False)
class CellResults:
    """What is stored for one cell.

    Attributes:
        metrics: each estimator's metrics.
        failures: for each estimator, the reason of each failed replication.
        places: the devices that computed it, each with the estimators that took each path.
        rows: its part of the summary.
    """

    cell: Cell
    done: int = 0
    seconds: float = 0.0
    metrics: dict[str, dict[str, None]] = field(default_factory=dict)
    failures: dict[str, dict[int, str]] = field(default_factory=dict)
    places: dict[tuple[str, str | None], dict[str, None]] = field(default_factory=dict)
    rows: list[dict[str, Any]] = field(default_factory=list)


def key_table(cells: Sequence[Cell]) -> pd.DataFrame:
    """Return a row of swept keys per cell. A column of mixed kinds, such as 2 and "icp2", becomes text."""
    columns = {}
    for key in dict.fromkeys(key for cell in cells for key in cell.keys):
        values = [cell.keys.get(key) for cell in cells]
        kinds = set(map(type, values))
        uniform = len(kinds) == 1 or kinds == {int, float}
        columns[key] = values if uniform else ["" if value is None else str(value) for value in values]
    return pd.DataFrame(columns, index=range(len(cells)))


def merge(out: Path, cells: Sequence[Cell]) -> list[CellResults]:
    """Write replications.parquet, unless nothing is stored, and return each cell's results."""
    results, keys = [CellResults(cell) for cell in cells], key_table(cells)
    stores = [Store(out, cell) for cell in cells]
    spans = [range(cell.config["replications"]) for cell in cells]
    samples = [next(store.read(span), None) for store, span in zip(stores, spans, strict=True)]
    if not any(samples):
        return results
    metrics = {name: None for chunk in samples if chunk for s in chunk.scores.values() for name in s.metrics}
    key_columns = pa.Table.from_pandas(keys, preserve_index=False)
    kinds = dict(zip(COLUMNS, (pa.int64(), pa.string(), pa.string()), strict=True))
    schema = pa.schema([*key_columns.schema, *kinds.items(), *((name, pa.float64()) for name in metrics)])
    groups: list[list[int]] = [[] for _ in cells]
    with atomic_path(out / "replications.parquet") as scratch:
        with pq.ParquetWriter(scratch, schema, use_dictionary=[*keys, "estimator"]) as writer:
            written = 0
            for number, found in enumerate(results):
                for table in _batches(stores[number], spans[number], found):
                    own = {key: pa.repeat(key_columns[key][number], len(table)) for key in keys}
                    own |= dict(zip(table.column_names, table.columns, strict=True))
                    columns = [own[f.name] if f.name in own else pa.nulls(len(table), f.type) for f in schema]
                    writer.write_table(pa.table(columns, schema), row_group_size=len(table))
                    groups[number].append(written)
                    written += 1
        with pq.ParquetFile(scratch, read_dictionary=["estimator"]) as file:
            for found, own_groups in zip(results, groups, strict=True):
                _summarise(found, _Columns(file, own_groups), metrics)
    return results


def summary_table(results: Sequence[CellResults]) -> pd.DataFrame:
    """Return the swept keys and `SUMMARY`, indexed by the number of the cell."""
    numbers = [number for number, found in enumerate(results) for _ in found.rows]
    table = key_table([found.cell for found in results]).loc[numbers]
    rows = [row for found in results for row in found.rows]
    return table.assign(**{name: [row[name] for row in rows] for name in SUMMARY})


def _batches(store: Store, span: range, found: CellResults) -> Iterator[pa.Table]:
    """Yield a cell's rows by replication, then estimator, so that their order does not depend on the chunks."""
    pending: list[pa.Table] = []
    for chunk in store.read(span):
        found.done, found.seconds = found.done + len(chunk.span), found.seconds + chunk.facts["seconds"]
        for name, scores in chunk.scores.items():
            found.metrics.setdefault(name, {}).update(dict.fromkeys(scores.metrics))
            found.failures.setdefault(name, {}).update(scores.failures)
            found.places.setdefault((chunk.facts["device"], chunk.facts["backends"][name]), {})[name] = None
        table = chunk.table()
        pending.append(table.take(np.arange(len(table)).reshape(len(chunk.scores), -1).T.ravel()))
        if sum(map(len, pending)) >= _GROUP_ROWS:
            yield pa.concat_tables(pending, promote_options="default")
            pending = []
    if pending:
        yield pa.concat_tables(pending, promote_options="default")


@dataclass(frozen=True)
class _Columns:
    """Reads one estimator's scores in one cell."""

    file: pq.ParquetFile
    groups: list[int]

    def __call__(self, estimator: str, metric: str) -> np.ndarray:
        parts = []
        for group in self.groups:
            table = self.file.read_row_group(group, ["estimator", metric], use_threads=False)
            names = table["estimator"].combine_chunks()
            code = names.dictionary.index(estimator).as_py()
            parts.append(table[metric].to_numpy()[names.indices.to_numpy() == code])
        return np.concatenate(parts)


def _summarise(found: CellResults, column: _Columns, stored: dict[str, None]) -> None:
    for estimator, metrics in found.metrics.items():
        for metric in (metric for metric in metrics if metric in stored):
            found.rows.append(_row(estimator, metric, column(estimator, metric), len(found.failures[estimator])))
    for label, metrics in (found.cell.config["comparisons"] or {}).items():
        left, sign, right = split_comparison(label)
        for metric in metrics or ():
            if all(metric in found.metrics.get(name, ()) for name in (left, right)):
                paired = _pair(column(left, metric), sign, column(right, metric))
                found.rows.append(_row(label, metric, paired, len(found.failures[left] | found.failures[right])))


def _pair(left: np.ndarray, sign: str, right: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.isnan(left) | np.isnan(right), np.nan, _SIGNS[sign](left, right))


def _row(estimator: str, metric: str, values: np.ndarray, failed: int) -> dict[str, Any]:
    average = RunningMean.of(values)
    median, error = median_and_error(values)
    numbers = (average.mean, median, average.standard_error, average.count, failed, error)
    return dict(zip(SUMMARY, (estimator, metric, *numbers), strict=True))
