"""Write tables as CSV files in which text stays text."""

import os
import re
from typing import Any

import pandas as pd

from torchfactor.core.files import atomic_path

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?( \([\d.e+-]+\))?", re.IGNORECASE)


def _escaped(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(value, tuple):
        return tuple(map(_escaped, value))
    if isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def has_row_labels(table: pd.DataFrame) -> bool:
    """Say whether a table's index is more than an unnamed count of its rows."""
    return any(name is not None for name in table.index.names) or not isinstance(table.index, pd.RangeIndex)


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str], *, index: bool | None = None) -> None:
    """Write a table in one step, with its row labels if it has any. Text that starts like a formula is quoted."""
    index = has_row_labels(table) if index is None else index
    safe = table.copy(deep=False)
    for position, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            safe.isetitem(position, table.iloc[:, position].map(_escaped))
    for axis in ("index", "columns"):
        labels = getattr(table, axis)
        labels = labels.map(_escaped) if labels.dtype.kind == "O" and len(labels) else labels
        setattr(safe, axis, labels.set_names([_escaped(name) for name in labels.names]))
    with atomic_path(path) as scratch:
        safe.to_csv(scratch, index=index, lineterminator="\n", encoding="utf-8")
