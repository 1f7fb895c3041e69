"""Put series of one or several frequencies on one calendar."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.limits import check_cells
from torchfactor.data.frequency import MONTHS, WORDS
from torchfactor.data.panel import Panel
from torchfactor.data.reading.options import Options
from torchfactor.data.reading.periods import period_end
from torchfactor.data.reading.table import Series, Table
from torchfactor.data.source import Source, counted, listed, matches, quoted

# Day 0, 1 January 1970, was a Thursday.
_WEEKDAYS = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")


def assemble(name: str, tables: list[Table], options: Options) -> Panel:
    """Join tables by date. Series that were left unread become empty columns, for `Panel.select` to drop."""
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    series = [one for table in tables for one in table.series]
    unread = list(dict.fromkeys(title for table in tables for title in table.unread))
    if not series:
        return Panel(pd.DataFrame(np.nan, [0], unread), _source=Source(name))
    _refuse_conflicts(series, len(tables))
    for pattern in options.frequencies:
        if not any(matches(title, pattern) for title in [*unread, *(one.name for one in series)]):
            raise OptionError(f"frequencies: {name} has no series {pattern!r}")
    ratios: dict[str, int] = {}
    if series[0].letter in MONTHS:
        series, index, ratios = _on_months(series, options, notes)
    else:
        series, index = _on_days(series, options)
    check_cells(1, len(index), len(series) + len(unread))
    ordinals = index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy()
    values, listed_rows = np.full((len(index), len(series) + len(unread)), np.nan), np.zeros(len(index), bool)
    for column, one in enumerate(series):
        rows = np.searchsorted(ordinals, one.cells.ordinals)
        values[rows, column], listed_rows[rows] = one.values, True
    if not ratios and not listed_rows.all():
        notes.append(f"inserted {counted(int((~listed_rows).sum()), 'skipped period')}")
    if empty := [one.name for one in series if np.isnan(one.values).all()]:
        notes.append(f"no values in {listed(empty, 2)} (see `min_observed`)")
    return Panel(
        pd.DataFrame(values, index, [*(one.name for one in series), *unread], copy=False),
        ratios=ratios,
        codes={title: code for table in tables for title, code in table.codes.items()},
        _source=Source(name, tuple(notes), {one.name: one.cells for one in series}),
    )


def _refuse_conflicts(series: list[Series], n_files: int) -> None:
    seen: dict[str, Series] = {}
    first = series[0]
    for one in series:
        other = seen.setdefault(one.name, one)
        if other is not one:
            places = other.cells.place(0), one.cells.place(0)
            raise DataError(f"the name {quoted(one.name)} is a duplicate: {' and '.join(places)}; rename one")
        if one.letter == "N" and n_files > 1:
            raise DataError(f"{one.cells.file} has no dates, so it cannot be joined to other files")
        if one.letter != first.letter and not (one.letter in MONTHS and first.letter in MONTHS):
            a, b = (f"{quoted(s.name)} is {WORDS.get(s.letter, 'undated')}" for s in (first, one))
            raise DataError(
                f"{one.cells.file}: {a} and {b}, but only months, quarters, half-years and years can share a "
                "panel; choose with `series` or `drop`, or set the `frequency` of all"
            )


def _at(series: Series, ordinals: np.ndarray, keep: np.ndarray | slice = slice(None)) -> Series:
    cells = series.cells._replace(
        ordinals=ordinals[keep], rows=series.cells.rows[keep], columns=series.cells.columns[keep]
    )
    return replace(series, values=series.values[keep], cells=cells)


def _on_months(
    series: list[Series], options: Options, notes: list[str]
) -> tuple[list[Series], pd.Index, dict[str, int]]:
    letters = [_own_frequency(one, options) for one in series]
    observed = [letter for one, letter in zip(series, letters, strict=True) if np.isfinite(one.values).any()]
    letter = options.frequency or min(observed or letters, key=MONTHS.__getitem__)
    letter = "Q" if letter == "H" else letter  # pandas has no half-years.
    step = MONTHS[letter]
    letters = [own if MONTHS[own] > step else letter for own in letters]
    lowered = [_lowered(one, own) for one, own in zip(series, letters, strict=True)]
    moved = [
        old.name
        for old, new in zip(series, lowered, strict=True)
        if old is not new
        and MONTHS[new.letter] > step
        and not np.isin(new.cells.ordinals, old.cells.ordinals[np.isfinite(old.values)]).all()
    ]
    if moved:
        notes.append(f"moved the values of {listed(moved, 2)} to the ends of their periods")
    spans = [one.cells.ordinals for one in series]
    spans += [one.cells.ordinals for old, one in zip(series, lowered, strict=True) if one is not old]
    first = min(span.min() for span in spans if len(span)) // step
    last = max(span.max() for span in spans if len(span)) // step
    ratios = {one.name: MONTHS[one.letter] // step for one in lowered if MONTHS[one.letter] > step}
    index = pd.PeriodIndex.from_ordinals(np.arange(first, last + 1), freq=letter)
    return [_at(one, one.cells.ordinals // step) for one in lowered], index, ratios


def _own_frequency(series: Series, options: Options) -> str:
    """Recognise, for example, a quarterly series in monthly rows: it has the same month of each quarter."""
    for pattern, letter in reversed(options.frequencies.items()):
        if matches(series.name, pattern):
            if MONTHS[letter] < MONTHS[series.letter]:
                raise OptionError(f"frequencies: {quoted(series.name)} has {WORDS[series.letter]} dates, not {letter}")
            return letter
    gaps = np.diff(np.sort(series.cells.ordinals[np.isfinite(series.values)]))
    for letter in "YHQ":
        months = MONTHS[letter]
        if months > MONTHS[series.letter] and not (gaps % months).any():
            # Every other quarter can be missing by chance, so half-years take more evidence.
            needed = 5 if months == 2 * MONTHS[series.letter] else 2
            if (gaps == months).sum() >= max(needed, len(gaps) / 2):
                return letter
    return series.letter


def _lowered(series: Series, letter: str) -> Series:
    """Keep one value per period of a lower frequency. It may be repeated in each of the period's rows."""
    if letter == series.letter:
        return series
    ends = period_end(series.cells.ordinals, letter)
    observed = np.flatnonzero(np.isfinite(series.values))
    _, first, period = np.unique(ends[observed], return_index=True, return_inverse=True)
    for position in observed[series.values[observed] != series.values[observed[first]][period]][:1]:
        raise DataError(
            f"{series.cells.place(position)}: {quoted(series.name)} "
            f"has a second value in one period, so it is not {WORDS[letter]} as `frequencies` says"
        )
    return replace(_at(series, ends, observed[first]), letter=letter)


def _on_days(series: list[Series], options: Options) -> tuple[list[Series], pd.Index]:
    letter = series[0].letter
    if options.frequencies:
        raise OptionError("frequencies applies to monthly and quarterly rows only")
    days = np.unique(np.concatenate([one.cells.ordinals for one in series]))
    check_cells(1, int(days[-1] - days[0]) // (7 if letter == "W" else 1) + 1, len(series))
    if letter == "N":
        return [_at(one, one.cells.ordinals - days[0]) for one in series], pd.RangeIndex(days[-1] - days[0] + 1)
    if letter == "W":
        frequency = f"W-{_WEEKDAYS[days[0] % 7] if len(set(days % 7)) == 1 else 'SUN'}"
        weeks = pd.PeriodIndex.from_ordinals(days, freq="D").asfreq(frequency).asi8
        series = [_at(one, weeks[np.searchsorted(days, one.cells.ordinals)]) for one in series]
        for one in series:
            _refuse(one, pd.Index(one.cells.ordinals).duplicated(), "is a duplicate in its week")
        return series, pd.PeriodIndex.from_ordinals(np.arange(weeks[0], weeks[-1] + 1), freq=frequency)
    calendar = np.arange(days[0], days[-1] + 1)
    if letter == "B" or (options.frequency is None and not _weekend(days).any()):
        for one in series:
            _refuse(one, _weekend(one.cells.ordinals) & np.isfinite(one.values), "falls on a weekend")
        series = [_at(one, one.cells.ordinals, ~_weekend(one.cells.ordinals)) for one in series]
        calendar = calendar[~_weekend(calendar)]
    return series, pd.PeriodIndex.from_ordinals(calendar, freq="D")


def _weekend(days: np.ndarray) -> np.ndarray:
    return np.isin(days % 7, (2, 3))


def _refuse(series: Series, faults: np.ndarray, problem: str) -> None:
    for position in np.flatnonzero(faults)[:1]:
        raise DataError(
            f"{series.cells.place(position)}: this value of "
            f"{quoted(series.name)} {problem}; correct its date, or set `frequency` to D"
        )
