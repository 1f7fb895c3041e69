"""Long tables: one row per series and period."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchfactor.core.errors import DataError
from torchfactor.data.reading import words
from torchfactor.data.reading.axis import Axis
from torchfactor.data.reading.grid import Grid, tidy
from torchfactor.data.reading.names import distinguishing, refined
from torchfactor.data.reading.numbers import TEXT
from torchfactor.data.reading.options import Options
from torchfactor.data.source import quoted


@dataclass(frozen=True, eq=False)
class Keys:
    """What says which series a row belongs to.

    Attributes:
        columns: the columns that do.
        groups: per data row, a position in `names`.
    """

    columns: list[int]
    groups: np.ndarray
    names: list[str]


def find_keys(grid: Grid, axis: Axis | None, rows: np.ndarray, names: list[str], options: Options) -> Keys | None:
    """Return the keys of a long table, or None for a wide one."""
    asked = options.layout == "long" or options.keys is not None
    if axis is None and asked:
        raise DataError(f"{grid.file}: a long table needs a column of dates; name it with `dates`")
    if axis is None or (options.layout == "down" and not asked):
        return None
    if options.keys is not None:
        columns = [grid.find_column(wanted, "keys") for wanted in options.keys]
    else:
        columns = _detect(grid, axis, rows, names, options)
    if not columns:
        if options.layout == "long":
            raise DataError(f"{grid.file}: no column tells the series apart; name one with `keys`")
        return None
    groups, labels = np.zeros(len(rows), int), []
    for column in columns:
        cells = _labels(grid, rows, column)
        if not all(cells):
            raise grid.error(rows[np.argmin(cells != "")], column, "the label of this row's series is missing")
        labels.append(cells)
        groups = refined(groups, pd.factorize(cells)[0])
    firsts = np.unique(groups, return_index=True)[1]
    keys = Keys(columns, groups, [".".join(cells[first] for cells in labels) for first in firsts])
    if options.keys is None:
        _refuse_misspelt(grid, axis, rows, keys, labels, firsts)
    return keys


def _refuse_misspelt(
    grid: Grid, axis: Axis, rows: np.ndarray, keys: Keys, labels: list[np.ndarray], firsts: np.ndarray
) -> None:
    """Refuse labels like "gdp" and "GDP." that never share a date: they split one series in two."""
    seen: dict[tuple[str, ...], int] = {}
    for group, first in enumerate(firsts):
        spelling = tuple(unicodedata.normalize("NFKC", cells[first]).casefold().rstrip(".") for cells in labels)
        other = seen.setdefault(spelling, group)
        if other != group and not np.intersect1d(*(axis.codes[rows[keys.groups == g]] for g in (group, other))).size:
            column, cells = next(
                pair for pair in zip(keys.columns, labels, strict=True) if pair[1][first] != pair[1][firsts[other]]
            )
            earlier = firsts[other]
            raise grid.error(
                rows[first],
                column,
                f"{quoted(cells[first])} is spelt {quoted(cells[earlier])} in row {grid.rows[rows[earlier]]}; "
                "spell them alike, or set `keys` to read them as two series",
            )


def _labels(grid: Grid, rows: np.ndarray, column: int) -> np.ndarray:
    codes, distinct = pd.factorize(grid.text[rows, column])
    return np.array([tidy(label) for label in distinct], object)[codes]


def _detect(grid: Grid, axis: Axis, rows: np.ndarray, names: list[str], options: Options) -> list[int]:
    kind, dates = grid.kind[rows], axis.codes[rows]
    repeats = len(rows) - len(set(dates.tolist()))
    numeric = grid.numeric[rows].mean(0)
    candidates = {}
    for column, name in enumerate(names):
        if column in axis.columns or name in words.VALUE or name in words.PUBLISHED or name in words.DATE:
            continue
        if (name in words.FLAG and words.folded(name) != "symbol") or (kind[:, column] > 0).mean() < 0.9:
            continue
        worded = (
            (kind[:, column] == TEXT).mean() > 0.2 or not numeric[column] or (name in words.KEY and numeric[column] < 1)
        )
        if worded or (name in words.NUMERIC_KEY and repeats):
            cells = _labels(grid, rows, column)
            if len(set(cells)) <= max(1, len(rows) / 2) or (worded and name in words.KEY and repeats):
                candidates[column] = cells
    hinted = [column for column in candidates if names[column] in words.KEY]
    mixed = len({axis.stamps[code].kind for code in set(dates.tolist())}) > 1
    one_value = any(name in words.VALUE for name in names) or (numeric > 0).sum() <= len(axis.columns) + 1
    varying = [column for column in hinted if len(set(candidates[column])) > 1]
    if not (5 * repeats >= len(rows) or (hinted and one_value) or mixed or options.layout):
        return []
    # A column that settles only a repeat or two is more likely a note beside a row entered twice.
    order = sorted(candidates, key=lambda column: column not in hinted)
    least = max(1, min(3, len(rows) // 4))
    chosen = [order[k] for k in distinguishing([candidates[column] for column in order], dates, least)]
    groups = np.zeros(len(rows), int)
    for column in chosen:
        groups = refined(groups, pd.factorize(candidates[column])[0])
    # Series that never share a date still differ, if their unit or frequency does.
    for column in [*varying, *(order if (mixed or options.layout) and not chosen else ())]:
        finer = refined(groups, pd.factorize(candidates[column])[0])
        if finer.max() > groups.max():
            chosen, groups = [*chosen, column], finer
    naming = [column for column in hinted if words.folded(names[column]) not in _NOT_NAMES]
    return sorted(chosen) or (naming[-1:] if any(name in words.VALUE for name in names) else [])


_NOT_NAMES = ("unit", "units", "unit measure", "freq", "frequency", "s adj", "adjustment")
