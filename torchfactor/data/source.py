"""Where a panel came from and what happened to it, and the wording of messages about it."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np


class Cells(NamedTuple):
    """Where one series stood in its file. Rows and columns count from 1, one of each per period."""

    file: str
    ordinals: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def place(self, position: int) -> str:
        return f"{self.file}, row {self.rows[position]}, column {self.columns[position]}"


@dataclass(frozen=True, eq=False)
class Source:
    name: str = ""
    notes: tuple[str, ...] = ()
    cells: Mapping[Hashable, Cells] = field(default_factory=dict)

    def noting(self, *notes: str) -> "Source":
        return replace(self, notes=(*self.notes, *notes))

    def locate(self, period: Hashable, series: Hashable) -> str:
        """Name a cell's file, row and column, or return "" if they are not known."""
        cells = self.cells.get(series)
        if cells is None:
            return ""
        found = np.flatnonzero(cells.ordinals == getattr(period, "ordinal", period))
        return cells.place(found[0]) if len(found) else ""


def matches(name: object, pattern: object) -> bool:
    """Compare a name with another or with a pattern. Brackets are common in names, so only * and ? are wild."""
    return fnmatchcase(str(name), unicodedata.normalize("NFC", str(pattern)).replace("[", "[[]"))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"


def quoted(text: object) -> str:
    """Show a user's text on one line, cut short if it is long."""
    shown = str(text)
    return repr(shown if len(shown) <= 60 else f"{shown[:30]}...{shown[-27:]}")


def listed(names: Iterable[object], most: int = 4) -> str:
    shown = list(names)
    return ", ".join(map(quoted, shown[:most])) + f" and {len(shown) - most:,} more" * (len(shown) > most)
