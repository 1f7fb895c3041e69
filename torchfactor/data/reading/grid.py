"""A file's cells, each with its kind, its value and its place."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.limits import check_file_cells
from torchfactor.data.reading.numbers import EMPTY, MARK, NUMBER, classify
from torchfactor.data.reading.options import Options
from torchfactor.data.source import quoted

Position = int | np.integer


@dataclass(frozen=True, eq=False)
class Grid:
    """A rectangle of cells. Once turned, its rows are the file's columns.

    Attributes:
        file: the name that messages give it.
        text: each cell, trimmed.
        kind: EMPTY, MARK, NUMBER or TEXT.
        point: each number's value if the decimal mark is a point, or NaN.
        comma: the same for a decimal comma.
        rows: each row's number in the file, from 1.
        columns: each column's.
        separator: of a text file.
        header: the position of the row of names, where the format fixes it.
        notes: what was dropped or assumed so far. Grids made from this one share the list.
    """

    file: str
    text: np.ndarray
    kind: np.ndarray
    point: np.ndarray
    comma: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    separator: str | None = None
    header: int | None = None
    turned: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        file: str,
        cells: Sequence[Sequence[str]] | np.ndarray,
        options: Options,
        rows: Sequence[int] | None = None,
        **about: Any,
    ) -> "Grid":
        """Classify rows of trimmed cells, which may differ in length."""
        height, width = len(cells), max(map(len, cells), default=0)
        check_file_cells(file, height, width)
        text = np.full((height, width), "", object)
        for position, row in enumerate(cells):
            text[position, : len(row)] = row
        numbers = np.arange(1, height + 1) if rows is None else np.array(rows, int)
        return cls(file, text, *classify(text, options.missing or ()), numbers, np.arange(1, width + 1), **about)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.text.shape

    @property
    def filled(self) -> np.ndarray:
        return self.kind != EMPTY

    @property
    def numeric(self) -> np.ndarray:
        return self.kind == NUMBER

    @property
    def valued(self) -> np.ndarray:
        """Whether each cell holds a number or a mark in place of one."""
        return (self.kind == NUMBER) | (self.kind == MARK)

    def numbers(self, rows: Any, columns: Any) -> np.ndarray:
        """Return values before the decimal mark is known: good for whole numbers and for guesses."""
        point = self.point[rows, columns]
        return np.where(np.isnan(point), self.comma[rows, columns], point)

    def take(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Grid":
        parts = {name: getattr(self, name)[rows][:, columns] for name in ("text", "kind", "point", "comma")}
        return replace(self, rows=self.rows[rows], columns=self.columns[columns], **parts)

    def turn(self) -> "Grid":
        parts = {name: getattr(self, name).T for name in ("text", "kind", "point", "comma")}
        return replace(self, rows=self.columns, columns=self.rows, turned=not self.turned, header=None, **parts)

    def places(self, rows: np.ndarray, column: Position) -> tuple[np.ndarray, np.ndarray]:
        """Return the file's row and column numbers for cells of one column."""
        along, fixed = self.rows[rows], np.broadcast_to(self.columns[column], len(rows))
        return (fixed, along) if self.turned else (along, fixed)

    def place(self, row: Position, column: Position) -> str:
        rows, columns = self.places(np.array([row]), column)
        return f"row {rows[0]}, column {columns[0]}"

    def error(self, row: Position, column: Position, message: str) -> DataError:
        return DataError(f"{self.file}, {self.place(row, column)}: {message}")

    def unnamed(self, column: int) -> str:
        """Return the name for a column that has none."""
        return f"{'row' if self.turned else 'column'} {self.columns[column]}"

    def find_column(self, wanted: object, option: str) -> int:
        """Return the position of a column given by its number or by a name near its top."""
        if isinstance(wanted, int):
            found = np.flatnonzero(self.columns == wanted)
        else:
            name = tidy(str(wanted)).casefold()
            top = np.vectorize(lambda cell: tidy(cell).casefold() == name, otypes=[bool])(self.text[:100])
            found = np.nonzero(top)[1]
        if not len(found):
            raise OptionError(f"{option}: {self.file} has no {'row' if self.turned else 'column'} {quoted(wanted)}")
        return int(found[0])


def tidy(label: str) -> str:
    """Give a name one spelling: composed accents, single spaces and no invisible characters."""
    spaced = " ".join(unicodedata.normalize("NFC", label).split())
    return "".join(c for c in spaced if c.isprintable() or c in "\u200c\u200d")
