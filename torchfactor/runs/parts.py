"""Resumable work on disk: a Parquet file for each finished span of replications or of origins."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from torchfactor.core.errors import FormatError
from torchfactor.core.files import atomic_path

T = TypeVar("T")
_NAME = re.compile(r"(\d+)-(\d+)\.parquet")


@dataclass(frozen=True)
class Parts:
    """The parts in one folder, each named after its span."""

    folder: Path

    def save(self, span: range, table: pa.Table, **options: Any) -> None:
        with atomic_path(self.folder / f"{span.start:09d}-{span.stop:09d}.parquet") as scratch:
            pq.write_table(table, scratch, write_statistics=False, write_page_checksum=True, **options)

    def pieces(self, wanted: range) -> list[tuple[Path, range]]:
        """List, in order, the files that cover the wanted span, and what each adds.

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
        """List the wanted spans that are not stored."""
        spans = [span for _, span in self.pieces(wanted)]
        starts, stops = [wanted.start, *(s.stop for s in spans)], [*(s.start for s in spans), wanted.stop]
        return [gap for gap in map(range, starts, stops) if gap]

    def load(self, wanted: range, parse: Callable[[pa.Table, range], T]) -> Iterator[T]:
        """Yield `parse(table, span)` for each piece."""
        for path, span in self.pieces(wanted):
            try:
                with pq.ParquetFile(path, page_checksum_verification=True) as file:
                    part = parse(file.read(use_threads=False), span)
            except (pa.ArrowException, OSError, LookupError, ValueError, TypeError) as error:
                raise FormatError(f"{path} is damaged; delete it, and the run computes it again") from error
            yield part
