"""Cut a grid into dated series."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchfactor.core.errors import DataError
from torchfactor.data.frequency import WORDS
from torchfactor.data.reading import words
from torchfactor.data.reading.across import warn_of_total, without_surroundings
from torchfactor.data.reading.axis import Axis, orient, other_axes
from torchfactor.data.reading.body import dated_rows, undated_rows
from torchfactor.data.reading.grid import Grid
from torchfactor.data.reading.long import Keys, find_keys
from torchfactor.data.reading.names import counts_rows, find_codes, find_names
from torchfactor.data.reading.numbers import TEXT
from torchfactor.data.reading.options import Options
from torchfactor.data.reading.periods import Periods, by_group, resolve
from torchfactor.data.reading.stamps import PER_YEAR, parse_stamp, part_of_year
from torchfactor.data.reading.values import read_values
from torchfactor.data.source import Cells, listed, quoted
from torchfactor.data.transform import Code


@dataclass(frozen=True, eq=False)
class Series:
    """One series as its file has it. `letter` and `cells.ordinals` are as in `Periods`."""

    name: str
    letter: str
    values: np.ndarray
    cells: Cells


@dataclass(frozen=True, eq=False)
class Table:
    """A file's series, and the names of those that the options left unread."""

    series: list[Series] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    codes: dict[str, Code] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def holds_series(grid: Grid, options: Options) -> int:
    """Rate a sheet: 2 with dated numbers, 1 with other numbers, 0 with neither."""
    if grid.numeric.any(1).sum() < 1 or grid.numeric.sum() < 2:
        return 0
    try:
        grid, axis = orient(grid, options)
    except DataError:
        return 2
    if axis and np.delete(grid.numeric[axis.dated], axis.columns, 1).any(1).sum() > 1:
        return 2
    return 1


def read_table(grid: Grid, options: Options) -> Table:
    """Find the layout of a grid, and read its series."""
    if not grid.filled.any():
        raise DataError(f"{grid.file} is empty")
    grid, axis = orient(grid.take(columns=grid.filled.any(0)) if grid.separator is None else grid, options)
    if grid.turned:
        grid, axis = without_surroundings(grid, axis)
    rows = dated_rows(grid, axis, options) if axis else undated_rows(grid, options)
    _refuse_ragged(grid, rows)
    names, header = find_names(grid, axis, rows, options)
    _refuse_spare_names(grid, rows, names, header)
    keys = None if grid.turned else find_keys(grid, axis, rows, names, options)
    columns = _series_columns(grid, axis, rows, names, keys, options)
    _refuse_repeated_names(grid, header, columns, options)
    groups = keys.groups if keys else np.zeros(len(rows), int)
    titles = [_title(key, name, len(columns)) for key in (keys.names if keys else [""]) for name in columns.values()]
    wanted: Any = np.array([options.wants(title) for title in titles]).reshape(-1, len(columns))
    table = Table(unread=[t for t, kept in zip(titles, wanted.flat, strict=True) if not kept], notes=grid.notes)
    if not wanted.any():
        return table
    read = wanted.any(1)[groups]
    kept = {c: name for (c, name), used in zip(columns.items(), wanted.any(0), strict=True) if used}
    if axis and not keys:
        _refuse_second_axis(grid, axis, rows, columns, kept, options)
    table.codes.update({} if keys else find_codes(grid, rows[0], kept))
    rows, groups = rows[read], groups[read]
    values = read_values(grid.take(rows, list(columns)), wanted[groups], list(columns.values()), options)
    if grid.turned:
        warn_of_total(grid.file, titles, values)
    if axis:
        periods = resolve(grid, axis, rows, groups, options)
        _refuse_repeated_dates(grid, axis, rows, groups, periods, keys)
    else:
        periods = Periods(np.full(len(rows), "N"), np.arange(len(rows)))
    skipped: set[str] = set()
    for group, choices in _by_group(groups, periods, options):
        for position, column in enumerate(columns):
            if wanted[group, position]:
                # Agencies list a series' years, quarters and months one below the other.
                observed = [k for k, members in choices.items() if np.isfinite(values[members, position]).any()]
                letter = (observed or list(choices))[0]
                skipped.update(observed[1:])
                members = choices[letter]
                cells = Cells(grid.file, periods.ordinals[members], *grid.places(rows[members], column))
                title = titles[group * len(columns) + position]
                table.series.append(Series(title, letter, values[members, position], cells))
    if not table.series:
        found = " and ".join(WORDS.get(letter, "undated") for letter in np.unique(periods.letters))
        raise DataError(f"{grid.file} has {found} rows, but none of frequency={options.frequency}")
    if len(table.series) < wanted.sum():
        grid.notes.append(f"skipped {wanted.sum() - len(table.series):,} series without {WORDS[letter]} rows")
    if skipped:
        lower = " and ".join(WORDS[letter] for letter in WORDS if letter in skipped)
        grid.notes.append(f"skipped {lower} values of series that have a higher frequency too (see `frequency`)")
    return _folded(table, grid.file)


def _title(key: str, name: str, n_columns: int) -> str:
    return name if not key else key if n_columns == 1 else f"{key}.{name}"


def _refuse_ragged(grid: Grid, rows: np.ndarray) -> None:
    """Between spaces an empty cell cannot be seen, so a short row could be short anywhere."""
    if grid.separator == " " and not grid.turned:
        counts = grid.filled[rows].sum(1)
        for row in np.flatnonzero(counts != np.median(counts).round())[:1]:
            raise grid.error(
                rows[row], 0, f"this row has {counts[row]} cells between spaces, unlike the others; write NA in gaps"
            )


def _refuse_spare_names(grid: Grid, rows: np.ndarray, names: list[str], header: int) -> None:
    """Between spaces, a name of two words would push each later name onto the wrong column."""
    width = int(grid.filled[rows].sum(1).max())
    if grid.separator == " " and not grid.turned and any(names[width:]):
        raise grid.error(
            header,
            width,
            f"there are more names than the {width} cells of a row; put quotes around names that contain spaces",
        )


def _refuse_second_axis(
    grid: Grid, axis: Axis, rows: np.ndarray, series: dict[int, str], kept: dict[int, str], options: Options
) -> None:
    """Refuse tables side by side, as terminals export them: one table's dates would be given to the other's values."""
    if options.dates is not None and (options.values is not None or options.series is not None):
        return
    named = {column for column, name in series.items() if name != grid.unnamed(column)}
    ours, spare = axis.columns[0], [c for c in range(max(series)) if c not in named and c not in axis.columns]
    for other in other_axes(grid, axis, spare):
        theirs = other.columns[0]
        if not any(min(ours, theirs) < column < max(ours, theirs) for column in series):
            continue
        beside = [column for column in kept if theirs < column and not theirs < ours < column]
        for row in rows[other.dated[rows] & grid.numeric[rows][:, beside].any(1)]:
            if other.stamps[other.codes[row]] != axis.stamps[axis.codes[row]]:
                raise grid.error(
                    row,
                    theirs,
                    f"the date {quoted(grid.text[row, theirs])} differs from that in {grid.place(row, ours)}, so "
                    "tables may stand side by side; give each its own file, or choose one with `dates` and `values`",
                )


def _series_columns(
    grid: Grid, axis: Axis | None, rows: np.ndarray, names: list[str], keys: Keys | None, options: Options
) -> dict[int, str]:
    """Name the columns that hold series, and note the others."""
    taken = {*(axis.columns if axis else ()), *(keys.columns if keys else ())}
    filled = grid.filled[rows].any(0)
    free = [c for c in range(grid.shape[1]) if c not in taken and (filled[c] or names[c])]
    titles = {column: names[column] or grid.unnamed(column) for column in free}
    valued = [column for column in free if names[column] in words.VALUE]
    if options.values is not None:
        chosen = [grid.find_column(wanted, "values") for wanted in options.values]
    elif len(valued) == 1 and (keys or words.folded(names[valued[0]]) == "obs value"):
        chosen = valued
    else:
        chosen = [
            column
            for column in free
            if (not keys and (options.drops(titles[column]) or titles[column] in (options.series or ())))
            or _is_series(grid, axis, rows, column, names, options)
        ]
    if not chosen:
        raise DataError(f"{grid.file} has no column of numbers besides its dates and labels; see `values`")
    if dropped := [titles[column] for column in free if column not in chosen]:
        reason = "as labels, flags or row numbers" if options.values is None else "as asked"
        grid.notes.append(f"dropped {listed(dropped)} {reason}")
    return {column: names[column] or grid.unnamed(column) for column in chosen}


def _is_series(
    grid: Grid, axis: Axis | None, rows: np.ndarray, column: int, names: list[str], options: Options
) -> bool:
    name, kind = names[column], grid.kind[rows, column]
    numbers = grid.numbers(rows, column)
    numbers, text = numbers[~np.isnan(numbers)], grid.text[rows, column][kind == TEXT]
    if not axis and options.dates is None:
        varied = len(set(text)) > 1 and len(text) > len(numbers) and name not in words.FLAG
        if (varied or (name in words.DATE and not counts_rows(grid, rows, column))) and not options.drops(name):
            row = rows[np.argmax(kind == TEXT if len(text) else kind > 0)]
            raise grid.error(
                row,
                column,
                f"{quoted(grid.text[row, column])} is not a date, and no other column has dates; set `layout` to "
                "across if each row is a series, or `dates` to false to take the rows in their order",
            )
    if len(text) > len(numbers):
        if name in words.FLAG or sum(parse_stamp(cell) is not None for cell in text[:20]) > len(text[:20]) / 2:
            return False
        # Numbers in a spelling that we do not know must fail, not vanish.
        spoilt = sum(bool(re.match(r"[^\w]{0,2}\d", cell)) for cell in text[:20]) > len(text[:20]) / 2
        return (bool(len(numbers)) or spoilt) and name not in words.KEY and name not in words.DATE
    if not len(numbers):
        return bool(name or kind.all()) and name not in words.FLAG
    if (numbers % 1).any():
        return True
    if axis and (name in words.CALENDAR or name in words.DATE):
        return False
    leading = not grid.filled[rows, :column].any()
    if leading and any(names) and name in words.ROW_NUMBER and len(set(numbers)) == len(numbers):
        consecutive = len(numbers) > 2 and (np.abs(np.diff(numbers)) == 1).all()
        return bool(name) and (not axis or axis.columns[0] < column) and not consecutive
    # Under a name that we do not know, a short run of 1, 2, 3 may be data.
    first = leading and "trend" not in name.lower() and (axis is not None or len(rows) > 15)
    numbering = first or name in words.ROW_NUMBER or name in words.STEP
    return not (numbering and grid.shape[1] > 1 + bool(axis) and counts_rows(grid, rows, column))


def _refuse_repeated_names(grid: Grid, header: int, columns: dict[int, str], options: Options) -> None:
    seen: dict[str, int] = {}
    for column, name in columns.items():
        if seen.setdefault(name, column) != column and options.wants(name):
            earlier = grid.place(header, seen[name])
            raise grid.error(
                header, column, f"the name {quoted(name)} is a duplicate of {earlier}; rename or `drop` it"
            )


def _refuse_repeated_dates(
    grid: Grid, axis: Axis, rows: np.ndarray, groups: np.ndarray, periods: Periods, keys: Keys | None
) -> None:
    parts = np.stack([periods.ordinals, periods.letters.view(np.int32), groups])
    order = np.lexsort(parts)
    repeats = np.flatnonzero(~np.diff(parts[:, order]).any(0))
    if len(repeats):
        at = repeats[np.argmin(order[repeats + 1])]
        earlier, later, column = rows[order[at]], rows[order[at + 1]], axis.columns[0]
        label = quoted(" ".join(grid.text[later, list(axis.columns)]))
        owner = f" of {quoted(keys.names[groups[order[at]]])}" if keys else ""
        same = "date" if axis.codes[earlier] == axis.codes[later] else "period"
        raise grid.error(
            later,
            column,
            f"{label}{owner} is a duplicate of the {same} in {grid.place(earlier, column)}; remove one, or, if "
            "they belong to different series, name the columns that say so with `keys`",
        )


def _by_group(groups: np.ndarray, periods: Periods, options: Options) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
    """Yield each group's rows at each of its frequencies, the highest first."""
    for members in by_group(groups):
        letters = periods.letters[members]
        present = [letter for letter in "NDBWMQHY" if letter in letters and options.frequency in (None, letter)]
        if present:
            yield int(groups[members[0]]), {letter: members[letters == letter] for letter in present}


def _folded(table: Table, file: str) -> Table:
    """Read years down and months or quarters across as the one series that they are."""
    if any(series.letter != "Y" for series in table.series) or len(table.series) > 20:
        return table
    stamps = {series: part_of_year(series.name) for series in table.series}
    for letter in "MQ":
        parts = {stamp.part: series for series, stamp in stamps.items() if stamp and stamp.kind == letter}
        if len(parts) == PER_YEAR[letter]:
            months = 12 // len(parts)
            ordinals = [series.cells.ordinals - 12 + months * part for part, series in parts.items()]
            pieces = [(series.values, series.cells.rows, series.cells.columns) for series in parts.values()]
            values, rows, columns = (np.concatenate(piece) for piece in zip(*pieces, strict=True))
            table.notes.append(f"joined the {WORDS[letter]} columns of each year into one series")
            if others := [series.name for series in table.series if series not in parts.values()]:
                table.notes.append(f"dropped {listed(others)}")
            whole = Series("value", letter, values, Cells(file, np.concatenate(ordinals), rows, columns))
            return Table([whole], table.unread, {}, table.notes)
    return table
