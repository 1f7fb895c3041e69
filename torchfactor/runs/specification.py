"""A nowcast's specification: a table in the layout of the New York Fed's, with one row per series."""

import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import pandas as pd

from torchfactor.core.errors import DataError
from torchfactor.data.read import read_cells

_BLOCK_COLUMN = re.compile(r"block\s*\d*[\s_-]*(.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Specification:
    """The series in a model, with each one's transformation and frequency, and each block's series."""

    series: list[str]
    codes: dict[str, str]
    frequencies: dict[str, str]
    blocks: dict[str, list[str]]


def read_specification(path: str | PathLike[str]) -> Specification:
    """Read the columns `SeriesID` and, where present, `Model`, `Frequency`, `Transformation` and `Block...`."""
    cells, name = read_cells(path), Path(path).name
    table = cells.iloc[1:].set_axis(cells.iloc[0].tolist(), axis=1).drop(columns="", errors="ignore")
    if table.columns.has_duplicates:
        raise DataError(f"{name} has two columns named {table.columns[table.columns.duplicated()][0]!r}")
    columns = {title.lower(): title for title in table.columns}
    if "seriesid" not in columns:
        raise DataError(f"the specification {name!r} needs a column SeriesID; it has {', '.join(table.columns)}")
    table = table[table[columns["seriesid"]] != ""].set_index(columns["seriesid"])
    if table.index.has_duplicates:
        raise DataError(f"{name} lists series {table.index[table.index.duplicated()][0]!r} twice")

    def flags(column: str) -> pd.Series:
        numbers = pd.to_numeric(table[column].replace("", "0"), errors="coerce")
        if len(odd := table[column][~numbers.isin([0, 1])]):
            raise DataError(f"{name}: column {column!r} must hold 0 or 1, but has {odd.iloc[0]!r} for {odd.index[0]}")
        return numbers == 1

    def entries(key: str) -> dict[str, str]:
        return {series: text for series, text in table[columns[key]].items() if text} if key in columns else {}

    table = table[flags(columns["model"])] if "model" in columns else table
    if table.shape[0] == 0:
        raise DataError(f"{name} puts no series in the model")
    matches = {column: _BLOCK_COLUMN.match(column) for column in table.columns}
    blocks = {match[1] or column: list(table.index[flags(column)]) for column, match in matches.items() if match}
    frequencies = {series: text.upper() for series, text in entries("frequency").items()}
    return Specification(list(table.index), entries("transformation"), frequencies, blocks)
