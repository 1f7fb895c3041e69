"""Where a panel came from and what happened to it, and the wording of messages about it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd


class Cells(NamedTuple):
    """Where one series stood in its file. Rows and columns count from 1, one of each per period."""

    file: str
    periods: pd.Index
    rows: np.ndarray
    columns: np.ndarray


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
        if cells is None or period not in cells.periods:
            return ""
        position = cells.periods.get_loc(period)
        return f"{cells.file}, row {cells.rows[position]}, column {cells.columns[position]}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"


def quoted(text: object) -> str:
    """Show a user's text on one line, cut short if it is long."""
    shown = str(text)
    return repr(shown if len(shown) <= 60 else f"{shown[:30]}...{shown[-27:]}")


def listed(names: Iterable[object], most: int = 4) -> str:
    shown = list(names)
    return ", ".join(map(quoted, shown[:most])) + f" and {len(shown) - most:,} more" * (len(shown) > most)
