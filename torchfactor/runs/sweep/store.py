"""A cell's scores on disk: one Parquet file per finished chunk, named after the replications in it.

A chunk has the rows of one estimator after another. A score is null where the metric does not apply to the
estimator, and NaN where the replication failed or the score is undefined.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torchfactor.core.errors import FormatError
from torchfactor.core.files import atomic_path
from torchfactor.runs.plan import Cell

COLUMNS = ("replication", "estimator", "failure")
_NAME = re.compile(r"(\d+)-(\d+)\.parquet")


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


class Store:
    """The chunks of one cell."""

    def __init__(self, out: Path, cell: Cell) -> None:
        self.folder = out / "cells" / cell.name

    def write(self, chunk: Chunk) -> None:
        table = chunk.table().replace_schema_metadata({"torchfactor": json.dumps(chunk.facts)})
        with atomic_path(self.folder / f"{chunk.span.start:09d}-{chunk.span.stop:09d}.parquet") as scratch:
            pq.write_table(
                table, scratch, use_dictionary=["estimator"], write_statistics=False, write_page_checksum=True
            )

    def pieces(self, wanted: range) -> list[tuple[Path, range]]:
        """List, in order, the files that cover the wanted replications, and what each adds.

        Files overlap if two commands with different shards or chunks worked at once. Either copy will do.
        """
        matches = (_NAME.fullmatch(path.name) for path in self.folder.glob("*.parquet"))
        pieces, reached = [], wanted.start
        for first, stop, name in sorted((int(m[1]), int(m[2]), m[0]) for m in matches if m):
            if span := range(max(first, reached), min(stop, wanted.stop)):
                pieces.append((self.folder / name, span))
                reached = span.stop
        return pieces

    def count(self, wanted: range) -> int:
        return sum(len(span) for _, span in self.pieces(wanted))

    def gaps(self, wanted: range) -> list[range]:
        """List the wanted replications that are not stored."""
        spans = [span for _, span in self.pieces(wanted)]
        starts, stops = [wanted.start, *(s.stop for s in spans)], [*(s.start for s in spans), wanted.stop]
        return [gap for gap in map(range, starts, stops) if gap]

    def read(self, wanted: range) -> Iterator[Chunk]:
        for path, span in self.pieces(wanted):
            try:
                with pq.ParquetFile(path, page_checksum_verification=True) as file:
                    chunk = _parse(file.read(use_threads=False), span)
            except (pa.ArrowException, OSError, KeyError, ValueError, TypeError, IndexError) as error:
                raise FormatError(f"{path} is damaged; delete it, and the sweep computes it again") from error
            yield chunk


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
