"""A cell's scores on disk: one Parquet file per finished chunk, named after the replications in it.

A chunk has the rows of one estimator after another. A score is null where the metric does not apply to the
estimator, and NaN where the replication failed or the score is undefined.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torchfactor.runs.parts import Parts
from torchfactor.runs.plan import Cell

COLUMNS = ("replication", "estimator", "failure")


@dataclass(frozen=True, eq=False)
class Scores:
    """How one estimator did on consecutive replications: a value per metric, and why any of them failed."""

    metrics: dict[str, np.ndarray]
    failures: dict[int, str]


@dataclass(frozen=True, eq=False)
class Chunk:
    """Scores by estimator, and facts about how they were computed."""

    span: range
    scores: dict[str, Scores]
    facts: dict[str, Any]

    def table(self) -> pa.Table:
        size, estimators = len(self.span), self.scores.values()
        columns = {
            "replication": pa.array(np.tile(np.arange(self.span.start, self.span.stop), len(estimators))),
            "estimator": pa.array(list(self.scores)).take(np.arange(len(estimators)).repeat(size)),
            "failure": pa.chunked_array(
                pa.array(map(s.failures.get, self.span), pa.string()) if s.failures else pa.nulls(size, pa.string())
                for s in estimators
            ),
        }
        for name in dict.fromkeys(name for scores in estimators for name in scores.metrics):
            columns[name] = pa.chunked_array(
                pa.array(s.metrics[name]) if name in s.metrics else pa.nulls(size, pa.float64()) for s in estimators
            )
        return pa.table(columns)


class Store(Parts):
    """The chunks of one cell."""

    def __init__(self, out: Path, cell: Cell) -> None:
        super().__init__(out / "cells" / cell.name)

    def write(self, chunk: Chunk) -> None:
        table = chunk.table().replace_schema_metadata({"torchfactor": json.dumps(chunk.facts)})
        self.save(chunk.span, table, use_dictionary=["estimator"])

    def read(self, wanted: range) -> Iterator[Chunk]:
        return self.load(wanted, _parse)


def _parse(table: pa.Table, span: range) -> Chunk:
    first = table["replication"][0].as_py()
    size = table["replication"][-1].as_py() + 1 - first
    scores = {}
    for offset in range(span.start - first, len(table), size):
        part = table.slice(offset, len(span))
        names = [name for name in part.column_names if name not in COLUMNS and not part[name].null_count]
        reasons = part["failure"].to_pylist() if part["failure"].null_count < len(part) else []
        failures = {number: reason for number, reason in zip(span, reasons, strict=False) if reason}
        scores[part["estimator"][0].as_py()] = Scores({name: part[name].to_numpy() for name in names}, failures)
    facts = json.loads(table.schema.metadata[b"torchfactor"])
    return Chunk(span, scores, facts | {"seconds": facts["seconds"] * len(span) / size})
