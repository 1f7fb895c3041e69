"""Find the column, or columns, that hold the dates."""

import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfactor.core.errors import DataError, OptionError
from torchfactor.data.reading import words
from torchfactor.data.reading.grid import Grid
from torchfactor.data.reading.numbers import TEXT
from torchfactor.data.reading.options import Options
from torchfactor.data.reading.stamps import FIRST_YEAR, LAST_YEAR, Stamp, parse_stamp, part_of_year

# Rows that may stand above a row of dates.
_TOP = 60
_DAY_STEPS = (1, 3, 7)
_MONTH_STEPS = (28, 29, 30, 31, 89, 90, 91, 92, 365, 366)


@dataclass(frozen=True, eq=False)
class Axis:
    """A time axis down a grid.

    Attributes:
        columns: where it stands.
        labels: per row, in a spelling that `parse_stamp` reads.
        codes: per row, the position of its date in `stamps`, or -1.
        name: the label above it, if that is a word for dates.
    """

    columns: tuple[int, ...]
    labels: np.ndarray
    codes: np.ndarray
    stamps: list[Stamp]
    name: str

    @classmethod
    def of(cls, grid: Grid, columns: tuple[int, ...], labels: np.ndarray) -> "Axis":
        positions, distinct = pd.factorize(labels)
        known: dict[Stamp, int] = {}
        stamps = map(parse_stamp, distinct)
        codes = np.array([known.setdefault(stamp, len(known)) if stamp else -1 for stamp in stamps])
        return cls(columns, labels, codes[positions], list(known), _name(grid, columns[0], words.DATE))

    @property
    def dated(self) -> np.ndarray:
        return self.codes >= 0

    @property
    def distinct(self) -> bool:
        """Whether no date repeats."""
        return len(self.stamps) == self.dated.sum()


def orient(grid: Grid, options: Options) -> tuple[Grid, Axis | None]:
    """Return the grid with time running down, and its time axis if it has one."""
    if options.layout == "across":
        return grid.turn(), find_axis(grid.turn(), options, _TOP)
    down = find_axis(grid, options)
    if options.layout or options.dates is not None or (down and down.name and down.distinct):
        return grid, down
    across = find_axis(grid.turn(), options, _TOP)
    if not across or len(across.stamps) < max(2, across.dated.sum() / 2):
        return grid, down
    if down and down.distinct and across.distinct and min(len(down.stamps), len(across.stamps)) > 2:
        raise DataError(
            f"{grid.file} has dates both down column {grid.columns[down.columns[0]]} and across row "
            f"{grid.rows[across.columns[0]]}; set `layout` to down or across"
        )
    return (grid, down) if down and len(down.stamps) >= len(across.stamps) else (grid.turn(), across)


def find_axis(grid: Grid, options: Options, width: int | None = None) -> Axis | None:
    """Return the axis that the options name, or the likeliest among the first `width` columns."""
    if options.dates is not None:
        return _given_axis(grid, [grid.find_column(wanted, "dates") for wanted in options.dates])

    def merit(axis: Axis) -> tuple[bool, bool, int, bool, bool]:
        published = bool(_name(grid, axis.columns[0], words.PUBLISHED))
        periods = axis.stamps[0].kind in ("Y", "H", "Q", "M")
        return axis.stamps[0].kind != "N", not published, len(axis.stamps), periods, bool(axis.name)

    columns = range(grid.shape[1])[:width]
    return max((axis for column in columns for axis in _axes(grid, column)), key=merit, default=None)


def other_axes(grid: Grid, axis: Axis, columns: list[int]) -> Iterator[Axis]:
    """Yield those of these columns that date their rows as a time axis would: each date once."""
    for column in columns:
        if not _name(grid, column, words.PUBLISHED):
            found = (other for other in _axes(grid, column) if not set(other.columns) & set(axis.columns))
            yield from (other for other in found if len(other.stamps) > 1 and other.distinct)


def _given_axis(grid: Grid, columns: list[int]) -> Axis | None:
    if not columns:
        return None
    if len(columns) > 3:
        raise OptionError("dates names at most three columns: year, period and day")
    axes = [_joined(grid, *columns)] if len(columns) > 1 else _axes(grid, columns[0], given=True)
    for axis in axes:
        if axis.stamps:
            return axis
    row = int(np.argmax(np.cumsum(grid.filled[:, columns[0]]) == 2))
    raise grid.error(row, columns[0], f"`dates` names this column, but {grid.text[row, columns[0]]!r} is no date")


def _name(grid: Grid, column: int, among: words.Words) -> str:
    """Return a label above the column's numbers that is one of these words."""
    top = grid.kind[:_TOP, column]
    return next((label for label in grid.text[:_TOP, column][top == TEXT] if label in among), "")


def _axes(grid: Grid, column: int, given: bool = False) -> Iterator[Axis]:
    """Yield the ways in which one column can be read as dates."""
    text, kind = grid.text[:, column], grid.kind[:, column]
    values = grid.numbers(slice(None), column)
    numeric = np.isfinite(values)
    written = pd.unique(text[kind == TEXT])
    probe = written[:: max(1, len(written) // 40)]
    if any(map(parse_stamp, probe)):
        axis = Axis.of(grid, (column,), np.where(numeric & (np.floor(values) != values), "?", text))
        dated = np.flatnonzero(axis.dated)
        worded = kind[dated[0] : dated[-1] + 1] == TEXT
        count = (kind[dated] == TEXT).sum()
        # Plain years may stand among the labels, but one date above numbers is the name of a column.
        if 2 * count > worded.sum() and 5 * count > numeric.sum() and (count > 1 or axis.name):
            yield axis
    if not numeric.any():
        return
    named = given or bool(_name(grid, column, words.DATE))
    if not named and np.median(values[numeric]) < FIRST_YEAR and column > 1:
        yield from _steps(grid, column, values, given)
        return
    for spelling in _spellings(values[numeric], text[numeric], column < 2):
        if spelling.valid.mean() < 0.8 or (spelling.valid.mean() < 1 and not (named or spelling.valid.sum() > 9)):
            continue
        likely = given or (named and not spelling.doubtful) or _orderly(spelling)
        # Even one or two years are dates, if quarters or months stand beside them.
        few_years = spelling.label is str and np.ptp(spelling.ordinals) <= 1
        if not (likely or few_years):
            continue
        labels = text.copy()
        rows = np.flatnonzero(numeric)
        labels[rows[~spelling.valid]] = "?"
        labels[rows[spelling.valid]] = [spelling.label(int(n)) for n in spelling.ordinals[spelling.valid]]
        axis = Axis.of(grid, (column,), labels)
        if axis.stamps and spelling.label is str and not given:
            axis = _with_parts(grid, axis)
        if axis.stamps and (likely or len(axis.columns) > 1):
            yield axis
            return
    yield from _steps(grid, column, values, given)


def _steps(grid: Grid, column: int, values: np.ndarray, given: bool) -> Iterator[Axis]:
    """Read a column such as t = 1, 2, 3, which orders the rows without dating them."""
    numeric = np.isfinite(values)
    steps = np.unique(values[numeric])
    if (steps % 1).any() or len(steps) < 2 or np.abs(steps).max() > 1e15 or np.median(np.diff(steps)) != 1:
        return
    moves = np.abs(np.diff(values[numeric]))
    if given or (_name(grid, column, words.STEP) and (moves <= 1).mean() >= 0.5):
        labels = grid.text[:, column].copy()
        labels[numeric] = [f"step {int(value)}" for value in values[numeric]]
        yield Axis.of(grid, (column,), labels)


class _Spelling(NamedTuple):
    """One way to read numbers as dates."""

    valid: np.ndarray
    ordinals: np.ndarray
    label: Callable[[int], str]
    steps: tuple[int, ...]  # Between the ordinals of neighbouring rows, in a real calendar.
    doubtful: bool = False  # Even under a label such as "time", only regular steps make these dates.


def _orderly(spelling: _Spelling) -> bool:
    moves = np.abs(np.diff(spelling.ordinals[spelling.valid]))
    moves = moves[moves > 0]
    return len(moves) > 1 and np.isin(moves, spelling.steps).mean() >= 0.7


def _spellings(values: np.ndarray, text: np.ndarray, leading: bool) -> Iterator[_Spelling]:
    def is_year(years: np.ndarray) -> np.ndarray:
        return (years >= FIRST_YEAR) & (years <= LAST_YEAR)

    def parts(years: np.ndarray, part: np.ndarray, count: int, form: str, doubtful: bool = False) -> _Spelling:
        valid = is_year(years) & (np.abs(part - np.rint(part)) < 0.07) & (part > 0.9) & (part < count + 0.1)
        ordinals = years * count + np.rint(part) - 1
        return _Spelling(valid, ordinals, lambda n: form.format(n // count, n % count + 1), (1, 3), doubtful)

    def days(valid: np.ndarray, ordinals: np.ndarray, steps: tuple[int, ...]) -> _Spelling:
        valid = valid & (ordinals > 500_000) & (ordinals < 900_000)
        return _Spelling(valid, ordinals, lambda n: datetime.date.fromordinal(n).isoformat(), steps)

    whole, floor = values % 1 == 0, np.floor(values)
    yield _Spelling(whole & is_year(values), values, str, (1,))
    if not whole.all():
        yield parts(floor, values % 1 * 10, 4, "{}:{}")  # 1959.1 to 1959.4
        yield parts(floor, values % 1 * 100, 12, "{}:{:02}")  # 1959.01 to 1959.12
        yield parts(floor, values % 1 * 12 + 1, 12, "{}-{:02}")  # 1959.25
        yield parts(np.rint(values % 1 * 10_000), floor, 12, "{}-{:02}", doubtful=True)  # 01.1959
    yield parts(values // 100, values % 100, 12, "{}:{:02}")  # 195901
    if len(values) > 4 and (values % 10 <= 4).all():
        yield parts(values // 10, values % 10, 4, "{}Q{}", doubtful=True)  # 19591
    if is_year(np.median(values) // 10_000):  # 19590131
        compact = pd.to_datetime(pd.Series(text), format="%Y%m%d", errors="coerce").to_numpy("datetime64[D]")
        yield days(~np.isnat(compact), compact.astype(float) + 719_163, _DAY_STEPS + _MONTH_STEPS)
    steps = _MONTH_STEPS + _DAY_STEPS * bool(leading and values.min() > 20_000)
    serials = days((values > 60) & (values < 80_000), floor + 693_594, steps)  # A spreadsheet's serial numbers.
    yield serials._replace(doubtful=bool(values.min() < 10_000))
    for per_day in (86_400, 86_400_000):  # Unix time, in seconds or milliseconds.
        unix = days(values % per_day == 0, values // per_day + 719_163, _DAY_STEPS + _MONTH_STEPS)
        yield unix._replace(doubtful=True)


def _with_parts(grid: Grid, years: Axis) -> Axis:
    """Add to a column of years the quarter or month, and the day, that stand in other columns."""
    column, rows = years.columns[0], np.flatnonzero(years.dated)
    if years.distinct and grid.shape[0] - rows[0] < 2 * len(rows) - 1:
        return years
    near = sorted(range(grid.shape[1]), key=lambda other: (abs(other - column), -other))[1:12]
    for other in near:
        cells = grid.text[rows, other]
        numbers = grid.numbers(rows, other)
        named = any(_name(grid, other, among) for among in (words.STEP, words.HALF))
        if np.isfinite(numbers).mean() > 0.8:
            steps = np.isin(numbers, np.arange(1, 54 if named else 13)).mean() > 0.8
            fits = steps and (named or (abs(other - column) == 1 and _cycles(grid, years, other)))
        else:
            labels = pd.unique(cells)[:60]
            fits = 2 * sum(part_of_year(label) is not None for label in labels) > len(labels)
        if fits and not _name(grid, other, words.DAY):
            day = [third for third in near if _name(grid, third, words.DAY)][:1]
            return _joined(grid, column, other, *day)
    return years


def _cycles(grid: Grid, years: Axis, column: int) -> bool:
    """Say whether small numbers beside the years run through the parts of a year, as opposed to naming series."""
    named = any(len(label) > 1 for label in grid.text[: np.argmax(years.dated), column])
    if _name(grid, column, words.NUMERIC_KEY) or (named and years.dated.sum() < 8):
        return False
    numbers = grid.numbers(slice(int(np.argmax(years.dated)), None), column)
    numbers = numbers[numbers <= 12]
    moves = np.abs(np.diff(numbers))
    return numbers.max() in (4, 10, 12) and np.isin(moves[moves > 0], (1, 3, 9, 11)).mean() > 0.7


def _joined(grid: Grid, year: int, part: int, day: int | None = None) -> Axis:
    """Spell out dates that stand in several columns. A year may stand only beside its first period."""
    letters = {"Q": words.QUARTER, "M": words.MONTH, "W": words.WEEK, "H": words.HALF}
    letter = next((key for key, among in letters.items() if _name(grid, part, among)), ":")
    labels, current = grid.text[:, year].copy(), ""
    for row, (years, within) in enumerate(zip(grid.text[:, year], grid.text[:, part], strict=True)):
        current = years.removesuffix(".0") or current
        within = within.removesuffix(".0")
        if day is not None and within:
            labels[row] = f"{current}-{within}-{grid.text[row, day].removesuffix('.0')}"
        elif within:
            labels[row] = f"{current}{letter if within.isdecimal() else ' '}{within}"
    return Axis.of(grid, (year, part) if day is None else (year, part, day), labels)
