"""Find the name of each column, and any transformation codes."""

import re

import numpy as np
import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.data.reading import words
from torchfactor.data.reading.axis import Axis
from torchfactor.data.reading.body import fixed_header
from torchfactor.data.reading.grid import Grid, tidy
from torchfactor.data.reading.numbers import NUMBER, TEXT
from torchfactor.data.reading.options import Options
from torchfactor.data.source import listed
from torchfactor.data.transform import Code, as_code


def find_names(grid: Grid, axis: Axis | None, rows: np.ndarray, options: Options) -> tuple[list[str], int]:
    """Return each column's name, "" where it has none, and the position of their row, or -1."""
    series = grid.valued[rows].any(0)
    series[list(axis.columns) if axis else []] = False
    leftmost = int(np.argmax(grid.filled[rows].any(0)))
    series[leftmost] &= series.sum() == 1 or not counts_rows(grid, rows, leftmost)
    header = fixed_header(grid, options)
    if header is None and grid.turned:
        return _names_from_labels(grid, axis, rows[0], series)
    fixed = header is not None
    header = _header_row(grid, axis, rows[0], series) if header is None else header
    if header < 0:
        return [""] * grid.shape[1], -1
    names = _aligned(grid, axis, rows, header, [tidy(cell) for cell in grid.text[header]])
    if _repeats(names, series) and not fixed:
        # Names that repeat under group names, or groups above their members' names.
        hinted = _label(grid, axis, header) in words.DATE
        for upper in (header - 1, header)[: 1 if hinted else 2]:
            if upper >= 0 and upper + 1 < rows[0] and not _is_metadata(grid, axis, 2 * upper + 1 - header):
                groups, members = _filled_forward(grid.text[upper]), grid.text[upper + 1]
                both = [
                    _joined([a, b]) if used else n for a, b, n, used in zip(groups, members, names, series, strict=True)
                ]
                if not _repeats(both, series) and all(groups[series]):
                    return both, header
    return names, header


def find_codes(grid: Grid, first: int, columns: dict[int, str]) -> dict[str, Code]:
    """Read the row of transformation codes above the data, as in FRED-MD and FRED-QD."""
    for row in range(first):
        if any(label in words.CODES for label in grid.text[row, grid.kind[row] == TEXT]) and not any(
            grid.text[row, column] in words.CODES for column in columns
        ):
            if uncoded := [name for column, name in columns.items() if not grid.text[row, column]]:
                grid.notes.append(f"no transformation code for {listed(uncoded)}")
            return {name: _code(grid, row, c, name) for c, name in columns.items() if grid.text[row, c]}
    return {}


def _code(grid: Grid, row: int, column: int, name: str) -> Code:
    is_number = grid.kind[row, column] == NUMBER
    try:
        return as_code(float(grid.numbers(row, column)) if is_number else grid.text[row, column], name)
    except OptionError as error:
        raise grid.error(row, column, str(error)) from None


def _label(grid: Grid, axis: Axis | None, row: int) -> str:
    return grid.text[row, axis.columns[0]] if axis else ""


def _is_metadata(grid: Grid, axis: Axis | None, row: int) -> bool:
    label = _label(grid, axis, row)
    return label in words.METADATA or label in words.CODES or label.endswith(":")


def _header_row(grid: Grid, axis: Axis | None, first: int, series: np.ndarray) -> int:
    """Choose among the rows above the data."""
    filled = grid.filled[:first]
    counts = filled[:, series].sum(1)
    # A title fills one cell, which lies above a series if the dates are not in the first column.
    used = grid.filled[first:].any(0)
    titles = (filled.sum(1) == 1) & filled[:, np.argmax(used)] & (series.sum() > 1)
    candidates = np.flatnonzero((counts > 0) & ~titles)
    if not len(candidates):
        # R names a single series in a row that has no cell for the dates.
        lone = first and used.sum() == 2 and filled[-1].sum() == 1 and grid.rows[first] - grid.rows[first - 1] == 1
        plain = lone and not _is_metadata(grid, axis, first - 1) and _label(grid, axis, first - 1) not in words.DATE
        return first - 1 if plain and grid.separator else -1

    def merit(row: int) -> tuple[bool, bool, bool, bool, int, int, int]:
        label = _label(grid, axis, row)
        most = 2 * counts[row] > series.sum()
        hinted = most and (label in words.DATE or label in words.IDENTIFIER)
        fitting = not filled[row, ~used].any() or grid.separator != " "
        worded = (grid.kind[row, series] != NUMBER).any()
        apart = row == first - 1 and row > 0 and (grid.rows[row] - grid.rows[row - 1] > 1 or not filled[row - 1].any())
        return hinted and worded, not _is_metadata(grid, axis, row), fitting, hinted, counts[row], apart, -row

    best = max(candidates.tolist(), key=merit)
    return -1 if _label(grid, axis, best) in words.CODES else best


def _aligned(grid: Grid, axis: Axis | None, rows: np.ndarray, header: int, names: list[str]) -> list[str]:
    """Refuse numbers to the right of the last name, unless the names skip a column of row labels, as R's do."""
    named = max((position for position, name in enumerate(names) if name), default=-1)
    beyond = np.argwhere(grid.numeric[rows, named + 1 :])
    harmless = [
        c for c in range(named + 1, grid.shape[1]) if (axis and c in axis.columns) or counts_rows(grid, rows, c)
    ]
    beyond = beyond[~np.isin(beyond[:, 1] + named + 1, harmless)]
    if not len(beyond):
        return names
    last = grid.numbers(rows, named + 1)
    labelled = (axis and axis.columns[0] == 0 and names[0] not in words.DATE) or counts_rows(grid, rows, 0)
    # Decimal commas in a comma-separated file also add a column, but one of whole numbers.
    split = grid.separator == "," and not (np.nan_to_num(grid.numbers(rows, slice(named, None))) % 1).any()
    if names[0] and labelled and not beyond[:, 1].any() and np.isfinite(last).mean() > 0.5 and not split:
        return ["", *names[:-1]]
    row, column = rows[beyond[0, 0]], named + 1 + beyond[0, 1]
    raise grid.error(
        row,
        column,
        f"this number has no name above it in row {grid.rows[header]}; name its column, quote numbers that "
        "contain the separator, or set `header` or `separator`",
    )


def counts_rows(grid: Grid, rows: np.ndarray, column: int) -> bool:
    """Say whether a column holds 1, 2, 3 and so on, upwards or downwards."""
    numbers = grid.numbers(rows[grid.filled[rows].any(1)], column)
    steps = np.diff(numbers)
    return len(steps) > 1 and numbers.min() in (0, 1) and abs(steps[0]) == 1 and bool((steps == steps[0]).all())


def _names_from_labels(grid: Grid, axis: Axis | None, first: int, series: np.ndarray) -> tuple[list[str], int]:
    """Name the rows of a table whose time runs across, from as few of its label columns as tell them apart."""
    rows = [
        row for row in range(first) if grid.filled[row, series].any() and _label(grid, axis, row) not in words.CODES
    ]
    worded = [row for row in rows if (grid.kind[row, series] != NUMBER).any()]
    parts: list[np.ndarray] = []
    for row in worded or rows:
        cells = grid.text[row] if row == (worded or rows)[-1] else _filled_forward(grid.text[row])
        title = _label(grid, axis, row)
        # Eurostat packs its dimensions into one cell, under a title like "freq,unit,geo\TIME_PERIOD".
        if "\\" in title and all(cell.count(",") == title.count(",") for cell in cells[series]):
            pieces = [[*cell.split(","), *[""] * title.count(",")] for cell in cells]
            parts += [np.array([piece[k] for piece in pieces], object) for k in range(title.count(",") + 1)]
            parts = [part for part in parts if len(set(part[series])) > 1] or parts[-1:]
            return [_joined(list(labels)) for labels in zip(*parts, strict=True)], row
        if not parts or not (title in words.FLAG or title in words.PUBLISHED):
            parts.append(cells)
    if not parts:
        return [""] * grid.shape[1], -1
    chosen = distinguishing([part[series] for part in parts], np.zeros(series.sum(), int)) or [0]
    return [_joined(list(labels)) for labels in zip(*(parts[k] for k in chosen), strict=True)], (worded or rows)[0]


def distinguishing(labels: list[np.ndarray], groups: np.ndarray, least: int = 1) -> list[int]:
    """Choose columns of labels until rows of the same group differ, each telling `least` more rows apart."""
    codes = [pd.factorize(column)[0] for column in labels]
    chosen: list[int] = []
    groups = pd.factorize(groups)[0]
    while codes:
        finer = [refined(groups, code) for code in codes]
        best = int(np.argmax([split.max() for split in finer]))
        if finer[best].max() - groups.max() < least:
            break
        chosen.append(best)
        groups = finer[best]
    return sorted(chosen)


def refined(groups: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Number the distinct pairs, in order of appearance."""
    return pd.factorize(groups * (codes.max() + 1) + codes)[0]


def _repeats(names: list[str], series: np.ndarray) -> bool:
    used = [name for name, wanted in zip(names, series, strict=True) if wanted and name]
    return len(set(used)) < len(used)


def _filled_forward(cells: np.ndarray) -> np.ndarray:
    """Repeat each label over the empty cells after it, as a merged cell shows it."""
    return cells[np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))]


def _joined(labels: list[str]) -> str:
    return ".".join(filter(None, (tidy(re.sub(r"^Unnamed: \d+.*", "", label)) for label in labels)))
