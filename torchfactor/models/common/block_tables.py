"""Tables that say which block each series is in, such as the group lists published with FRED-MD."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import pandas as pd

from torchfactor.core.errors import DataError, OptionError
from torchfactor.data.read import read_cells

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")

_LABEL_HEADER = re.compile(r"(sub[ _-]?)*(group|block)s?(?![a-z])", re.IGNORECASE)
_FLAGS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False, "": False}


@dataclass(frozen=True)
class BlockTable:
    """A table with one row per series. It holds the contents, so that a saved fit does not need the file.

    Attributes:
        source: the file's name, for messages.
        text: the cells, as CSV.
        columns: the columns that hold labels; empty to find them.
        series: the column that names the series; None to take the one that matches the data best.
    """

    source: str
    text: str = field(repr=False)
    columns: tuple[str, ...] = ()
    series: str | None = None

    @classmethod
    def read(cls, path: str | PathLike[str], columns: Sequence[str] = (), series: str | None = None) -> "BlockTable":
        """Read delimited text, or the first sheet of a workbook."""
        file, cells = Path(path), read_cells(path)
        if len(cells) < 2 or cells.shape[1] < 2:
            raise DataError(f"the blocks file {file.name!r} needs a column of series and one of labels")
        return cls(file.name, cells.to_csv(header=False, index=False), tuple(columns), series)

    def labels(self, names: Sequence[str]) -> pd.DataFrame:
        """Return the label columns, with "" for none, indexed by position in `names`; -1 where absent."""
        cells = pd.read_csv(io.StringIO(self.text), header=None, dtype=str, keep_default_na=False)
        cells = cells.fillna("").map(str.strip)
        found = cells.apply(lambda column: _positions(column.tolist(), names))
        header = cells.iloc[0].tolist()
        key = int((found >= 0).sum().argmax()) if self.series is None else self._column(header, self.series)
        if (found[key] < 0).all():
            raise OptionError(f"{self.source} lists none of the data's series, such as {names[0]!r}")
        first = 1
        if found[key].iloc[0] >= 0 and self.series is None and not self.columns:  # No header row.
            header, first = [f"column {number + 1}" for number in range(len(header))], 0
        cells = cells.iloc[first:].set_axis(found[key].iloc[first:].tolist())
        chosen = [self._column(header, name) for name in self.columns]
        chosen = chosen or self._label_columns(cells.drop(columns=key), header)
        table = cells[chosen].set_axis([header[column] for column in chosen], axis=1)
        for position, count in Counter(row[0] for row in dict.fromkeys(table.itertuples(name=None))).items():
            if position >= 0 and count > 1:
                raise OptionError(f"{self.source} lists series {names[position]!r} twice, with different labels")
        return table

    def _column(self, header: list[str], name: str) -> int:
        if name not in header:
            raise OptionError(f"{self.source} has no column {name!r}; it has {', '.join(map(repr, header))}")
        return header.index(name)

    def _label_columns(self, cells: pd.DataFrame, header: list[str]) -> list[int]:
        named = [column for column in cells if _LABEL_HEADER.match(header[column])]
        if named or cells.shape[1] == 1 or memberships(cells) is not None:
            return named or list(cells)
        # Labels are words that several series share, unlike descriptions and transformation codes.
        words = {c: cells[c][pd.to_numeric(cells[c], errors="coerce").isna() & (cells[c] != "")] for c in cells}
        shared = [column for column, text in words.items() if 0 < 2 * text.nunique() <= len(text)]
        if not shared:
            raise OptionError(
                f"no column of {self.source} looks like labels; "
                "name it, as in blocks={'file': ..., 'columns': ['sector']}"
            )
        return shared


def memberships(table: pd.DataFrame) -> pd.DataFrame | None:
    """Return a table of several columns of ones and zeros as booleans, and None for any other table."""
    flags = table.map(lambda cell: _FLAGS.get(cell.lower()))
    return flags.astype(bool) if table.shape[1] > 1 and flags.notna().all(axis=None) else None


def _positions(cells: list[str], names: Sequence[str]) -> list[int]:
    """Find each cell among the names. Publishers vary case and punctuation, so those count only in a tie."""
    exact = {name: position for position, name in enumerate(names)}
    listed = set(cells)
    left = {position: _bare(name) for position, name in enumerate(names) if name not in listed}
    ours, theirs = Counter(left.values()), Counter(_bare(cell) for cell in listed if cell not in exact)
    loose = {bare: position for position, bare in left.items() if bare and ours[bare] == theirs[bare] == 1}
    return [exact.get(cell, loose.get(_bare(cell), -1)) for cell in cells]


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold()) if re.search(r"[^\W\d]", name) else ""
