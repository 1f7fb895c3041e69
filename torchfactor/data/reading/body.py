"""Tell the rows of data from the titles, metadata and footers around them."""

import re
import warnings

import numpy as np

from torchfactor.core.errors import DataError, TorchfactorWarning
from torchfactor.data.reading import words
from torchfactor.data.reading.axis import Axis
from torchfactor.data.reading.grid import Grid
from torchfactor.data.reading.numbers import TEXT
from torchfactor.data.reading.options import Options
from torchfactor.data.reading.stamps import part_of_year
from torchfactor.data.source import counted, listed, quoted


def fixed_header(grid: Grid, options: Options) -> int | None:
    """Return the position of the row of names where it is known beforehand: -1 if there is none."""
    if options.header is None:
        return grid.header
    if not options.header:
        return -1
    found = np.flatnonzero(grid.rows == options.header)
    if not len(found):
        raise DataError(f"{grid.file}: header={options.header} names an empty row, or one past the end")
    return int(found[0])


def dated_rows(grid: Grid, axis: Axis, options: Options) -> np.ndarray:
    """Return the positions of the data rows. A row of numbers without a date is never dropped silently."""
    beside = np.ones(grid.shape[1], bool)
    beside[list(axis.columns)] = False
    header = fixed_header(grid, options)
    dated = axis.dated & (np.arange(grid.shape[0]) > (-1 if header is None else header))
    with_values = np.flatnonzero(dated & grid.valued[:, beside].any(1))
    if not len(with_values):
        _refuse_valueless(grid, np.flatnonzero(dated), beside)
    first, last = (_extended(axis, dated, with_values[end], step) for end, step in ((0, -1), (-1, 1)))
    rows = first + np.flatnonzero(dated[first : last + 1])
    numeric, text, filled = grid.numeric & beside, (grid.kind == TEXT) & beside, grid.filled
    series = numeric[rows].any(0)
    numeric &= series
    dropped = []
    for row in np.flatnonzero(~dated & filled.any(1)).tolist():
        label = " ".join(grid.text[row, list(axis.columns)]).strip()
        if row > first and _repeats_header(grid, row, first):
            if row > last and numeric[row:].any():
                raise _second_table(grid, row)
            continue
        if row < first:
            # Names may be numbers, but then they are whole, and no other row of names stands above them.
            below_names = text[:row, series].all(1).any() if header is None else row > header
            named = not (below_names or (grid.numbers(row, numeric[row]) % 1).any())
            is_data = _like_a_date(label) or not (label or named or grid.turned or text[row].any())
            is_data = is_data and (header is None or row > header)
            doubtful = bool(row == first - 1) and not named and label not in words.CODES
        elif row > last:
            doubtful = not any(cell in words.SUMMARY for cell in grid.text[row, text[row]])
            is_data = doubtful and (_like_a_date(label) or not (label or text[row].any()))
        else:
            is_data, doubtful = label not in words.SUMMARY, False
            if not grid.turned and sum(len(cell) > 3 for cell in grid.text[row, text[row] & series]) > 1:
                raise _second_table(grid, row)
        if is_data and numeric[row].any():
            problem = f"{quoted(label)} is not a date" if label else "the date is missing"
            raise grid.error(row, axis.columns[0], f"{problem}, but numbers stand beside it")
        known = label in words.SUMMARY or label in words.METADATA or label in words.DATE
        if doubtful and not (known or grid.turned or text[row].any()) and 2 * numeric[row].sum() > series.sum():
            warnings.warn(
                f"{grid.file}, row {grid.rows[row]} holds numbers but was skipped, as {quoted(label)} is not a date",
                TorchfactorWarning,
                stacklevel=7,
            )
        if row > first and (numeric[row].any() or not grid.turned):
            dropped.append(row)
    _note_rows(grid, dropped)
    return rows


def _second_table(grid: Grid, row: int) -> DataError:
    return grid.error(row, 0, "a second table starts here; give each its own file")


def _refuse_valueless(grid: Grid, rows: np.ndarray, beside: np.ndarray) -> None:
    for row, column in np.argwhere(grid.filled[rows] & beside)[:1]:
        cell = quoted(grid.text[rows[row], column])
        raise grid.error(rows[row], column, f"{cell} is not a number, and nor is any other cell beside the dates")
    raise DataError(f"{grid.file} has dates but no numbers beside them; if they share a cell, set `separator`")


def _extended(axis: Axis, dated: np.ndarray, row: int, step: int) -> int:
    """Move outwards over periods without values, but not on to a date that is a title or a footer."""

    def shape(position: int) -> str:
        return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", axis.labels[position]))

    while 0 <= row + step < len(dated) and dated[row + step] and shape(row + step) == shape(row):
        row += step
    return row


def _like_a_date(label: str) -> bool:
    if label in words.SUMMARY or label in words.METADATA or label in words.ROW_NUMBER:
        return False
    numbered = re.search(r"\d\d", label) and len(re.findall(r"[^\W\d]{3,}", label)) < 2
    return bool(numbered or part_of_year(label))


def _repeats_header(grid: Grid, row: int, first: int) -> bool:
    return bool((grid.text[max(0, first - 20) : first] == grid.text[row]).all(1).any())


def _note_rows(grid: Grid, rows: list[int]) -> None:
    if rows:
        labels = [grid.text[row, np.argmax(grid.kind[row] > 0)] for row in rows[:2]] + [""] * len(rows[2:])
        noun = "undated column" if grid.turned else "row"
        grid.notes.append(f"skipped {counted(len(rows), noun)} among or after the data ({listed(labels, 2)})")


def undated_rows(grid: Grid, options: Options) -> np.ndarray:
    """Return the positions of the data rows of a table without dates. Empty ones among them are periods."""
    numeric, text, filled = grid.numeric, grid.kind == TEXT, grid.filled
    candidates = np.flatnonzero(numeric.any(1))
    header = fixed_header(grid, options)
    if header is None:
        header = _undated_header(grid, candidates) if len(candidates) else -1
    candidates = candidates[candidates > header]
    if not len(candidates):
        raise DataError(f"{grid.file} holds no rows of numbers; if its cells run together, set `separator`")
    first, last = candidates[0], candidates[-1]
    while first - 1 > header and not text[first - 1].any() and (header >= 0 or filled[first - 1].any()):
        first -= 1
    while last > candidates[0] and any(
        c in words.SUMMARY or c in words.METADATA for c in grid.text[last, text[last]][:1]
    ):
        last = candidates[candidates < last][-1]
    # In a single column, text after the numbers could as well be a spoilt value as a footer.
    while last + 1 < grid.shape[0] and (
        (grid.valued[last + 1].any() and not text[last + 1].any())
        or (grid.shape[1] == 1 and text[last + 1, 0] and grid.text[last + 1, 0] not in words.METADATA)
    ):
        last += 1
    _note_rows(grid, list(last + 1 + np.flatnonzero(filled[last + 1 :].any(1))))
    return np.arange(first, last + 1)


def _undated_header(grid: Grid, candidates: np.ndarray) -> int:
    """Return the position of the last row above the data, or -1."""
    middle = candidates[len(candidates) // 2]
    series = grid.numeric[candidates].mean(0) >= 0.2
    series = series if series.any() else grid.numeric.any(0)
    worded = ((grid.kind[:middle] == TEXT) & series).sum(1)
    unnumbered = ~(grid.numeric[:middle] & series).any(1)
    complete = (2 * worded > series.sum()) | (unnumbered & grid.filled[:middle, series].all(1))
    full = [row for row in np.flatnonzero(complete) if worded[row] or row < candidates[0] == 1]
    if full:
        return int(full[0])
    top = candidates[0]
    numbers = grid.numbers(top, grid.numeric[top])
    if len(numbers) > 1 and not (numbers % 1).any() and (np.diff(numbers) > 0).all():
        fractional = (np.nan_to_num(grid.numbers(candidates[1:], slice(None))) % 1 > 0).any(1)
        counting = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
        if counting and (fractional.any() or len(numbers) > 3):
            return int(top)
        if len(numbers) > 2 and len(fractional) and fractional.all():
            raise grid.error(top, 0, f"this row may hold names or data; set `header` to {grid.rows[top]} or to false")
    return int(top) - 1
