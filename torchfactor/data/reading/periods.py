"""Turn a column of date labels into periods: settle the order of day and month, the century and the frequency."""

import datetime
from dataclasses import dataclass

import numpy as np

from torchfactor.data.frequency import MONTHS, WORDS
from torchfactor.data.reading.axis import Axis
from torchfactor.data.reading.grid import Grid
from torchfactor.data.reading.options import Options
from torchfactor.data.reading.stamps import PER_YEAR, Stamp, is_day
from torchfactor.data.source import quoted

_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
# Two-digit years are put in the latest century that ends the sample no further ahead than this.
_YEARS_AHEAD = 15


@dataclass(frozen=True, eq=False)
class Periods:
    """Per row, a frequency and a position in time.

    Attributes:
        letters: a key of `WORDS`, or "N" without dates.
        ordinals: from 1970, the last month of a month, quarter, half or year, and otherwise the day.
    """

    letters: np.ndarray
    ordinals: np.ndarray


def resolve(grid: Grid, axis: Axis, rows: np.ndarray, groups: np.ndarray, options: Options) -> Periods:
    """Date these rows. Rows with the same number in `groups` belong to the same series."""
    used, first, codes = np.unique(axis.codes[rows], return_index=True, return_inverse=True)
    stamps = [axis.stamps[code] for code in used]
    labels = _Labels(grid, axis, rows[first])
    stamps = _with_order(_with_parts(stamps, labels, options), labels, options)
    if any(stamp.year < 100 and stamp.kind != "N" for stamp in stamps):
        stamps = _with_century(stamps)
        grid.notes.append(f"took two-digit years to end in {max(stamp.year for stamp in stamps)}")
    letters, ordinals = np.array([stamp.kind for stamp in stamps])[codes], _ordinals(stamps)[codes]
    labels = _Labels(grid, axis, rows)
    kinds = set(letters.tolist())
    for kind, part in {kind: np.flatnonzero(letters == kind) for kind in sorted(kinds & {"D", "M"})}.items():
        if options.frequency and (kind == "D" or (len(kinds) == 1 and options.frequency in MONTHS)):
            letters[part] = options.frequency
        elif kind == "D" or len(kinds) == 1:
            letters[part] = _frequencies(kind, ordinals[part], groups[part], labels.of(part))
        for letter in set(letters[part].tolist()):
            members = part[letters[part] == letter]
            ordinals[members] = _moved(ordinals[members], kind, letter)
    periods = Periods(letters, ordinals)
    if options.frequency is None:
        _refuse_strays(periods, labels)
    return periods


@dataclass(frozen=True, eq=False)
class _Labels:
    """Points at dates in the file, for errors."""

    grid: Grid
    axis: Axis
    rows: np.ndarray

    def of(self, members: np.ndarray) -> "_Labels":
        return _Labels(self.grid, self.axis, self.rows[members])

    def error(self, position: int, message: str) -> Exception:
        row = self.rows[position]
        label = " ".join(self.grid.text[row, list(self.axis.columns)])
        return self.grid.error(row, self.axis.columns[0], f"the date {quoted(label)} {message}")


def _with_parts(stamps: list[Stamp], labels: _Labels, options: Options) -> list[Stamp]:
    """Decide whether the numbers in labels like 1990:2 are quarters or months."""
    open_ = [position for position, stamp in enumerate(stamps) if stamp.kind == "part"]
    if not open_:
        return stamps
    largest = max(stamp.part for stamp in stamps if stamp.kind in ("part", "M"))
    years = {stamps[position].year for position in open_}
    if largest > 4:
        letter = "M"
    elif options.frequency in PER_YEAR and largest <= PER_YEAR[options.frequency]:
        letter = options.frequency
    elif largest == 4 and len(years) > 1:
        letter = "Q"
    else:
        raise labels.error(open_[0], "may count months, quarters or half-years; set `frequency` to M, Q or H")
    return [stamp._replace(kind=letter) if stamp.kind == "part" else stamp for stamp in stamps]


def _with_order(stamps: list[Stamp], labels: _Labels, options: Options) -> list[Stamp]:
    """Decide which of three numbers is the day: by which dates exist, then by which make a regular calendar."""
    open_ = [position for position, stamp in enumerate(stamps) if stamp.kind in ("triple", "dotted")]
    if not open_:
        return stamps
    readings, faults = {}, {}
    for order in [options.date_order] if options.date_order else _ORDERS:
        reading = list(stamps)
        for position in open_:
            reading[position] = Stamp("D", *(stamps[position][1:][place] for place in _ORDERS[order]))
        faults[order] = [position for position in open_ if not is_day(*reading[position][1:])]
        if not faults[order]:
            readings[order] = reading
    if not readings:
        order = min(faults, key=lambda key: len(faults[key]))
        reason = "`date_order` asks for" if options.date_order else "most dates here have"
        raise labels.error(faults[order][0], f"does not exist in the order {order}, which {reason}")
    if "dmy" in readings and all(stamps[position].kind == "dotted" for position in open_):
        readings.pop("ymd", None)
    calendars = {order: _calendar(_ordinals(_with_century(reading))) for order, reading in readings.items()}
    best = max(calendars, key=lambda order: calendars[order][0])
    fill, periods = calendars[best]
    rivals = [order for order, (other, same) in calendars.items() if other > fill / 2 and same != periods]
    if rivals and {best, *rivals} == {"dmy", "mdy"} and stamps[open_[0]].kind == "dotted":
        return readings["dmy"]  # Nobody writes the month first with dots.
    if rivals:
        differing = next(p for p in open_ if readings[best][p] != readings[rivals[0]][p])
        raise labels.error(differing, f"can be read in two ways; set `date_order` to {best} or {rivals[0]}")
    return readings[best]


def _calendar(days: np.ndarray) -> tuple[float, tuple[str, list[int]]]:
    """Return the share of periods in their span that these days fill, and the periods."""
    gap = np.median(np.diff(np.unique(days))) if len(set(days)) > 1 else 1
    letter = "Y" if gap > 360 else "Q" if gap > 85 else "M" if gap > 25 else "D"
    ordinals = _moved(days, "D", letter)
    step = MONTHS.get(letter, 7 if gap == 7 else 1)
    return min(1, len(set(ordinals)) / (np.ptp(ordinals) / step + 1)), (letter, ordinals.tolist())


def _with_century(stamps: list[Stamp]) -> list[Stamp]:
    """Complete two-digit years so that the sample is as short as it can be."""
    years = np.unique([stamp.year for stamp in stamps if stamp.year < 100])
    if not len(years):
        return stamps
    last = int(years[np.argmax(np.diff(years, append=years[0] + 100))])
    latest = datetime.date.today().year + _YEARS_AHEAD
    end = latest - (latest - last) % 100
    return [s._replace(year=end - (end - s.year) % 100) if s.year < 100 else s for s in stamps]


def _ordinals(stamps: list[Stamp]) -> np.ndarray:
    def ordinal(stamp: Stamp) -> int:
        if stamp.kind in MONTHS:
            return (stamp.year - 1970) * 12 + stamp.part * MONTHS[stamp.kind] - 1
        return stamp.year if stamp.kind == "N" else datetime.date(*stamp[1:]).toordinal() - 719_163

    return np.array([ordinal(stamp) for stamp in stamps], np.int64)


def _moved(ordinals: np.ndarray, kind: str, letter: str) -> np.ndarray:
    """Convert days or months into the periods of a frequency."""
    if letter not in MONTHS:
        return ordinals
    months = ordinals.astype("datetime64[D]").astype("datetime64[M]").astype(int) if kind == "D" else ordinals
    return period_end(months, letter)


def period_end(months: np.ndarray, letter: str) -> np.ndarray:
    """Return the last month of the period in which each month lies."""
    return (months // MONTHS[letter] + 1) * MONTHS[letter] - 1


def by_group(groups: np.ndarray) -> list[np.ndarray]:
    """List the positions of each group's members."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def _frequencies(kind: str, ordinals: np.ndarray, groups: np.ndarray, labels: _Labels) -> np.ndarray:
    """Infer each row's frequency from the gaps within its series.

    Series with a month or more between their dates all get the highest frequency among them. Which are
    really of a lower one is decided later, as for the columns of a wide table.
    """
    letters, series = np.full(len(ordinals), "M"), by_group(groups)
    if kind == "D":
        letters[:] = _pace(ordinals[max(series, key=len)], labels.of(max(series, key=len)))
        for members in series:
            if len(members) > 3:  # Shorter series follow the longest.
                letters[members] = _pace(ordinals[members], labels.of(members))
    months = _moved(ordinals, kind, "M")
    steps = [np.diff(np.unique(months[members])) for members in series if letters[members[0]] == "M"]
    gaps = np.concatenate([np.zeros(0, int), *steps])
    if len(gaps):
        letter = next(letter for letter in "YHQM" if not (gaps % MONTHS[letter]).any())
        if len(series) == 1 and (gaps == MONTHS[letter]).mean() < 0.25:
            usual = np.bincount(gaps).argmax()
            position = int(np.argmax(months == np.unique(months)[np.argmax(gaps != usual) + 1]))
            raise labels.error(position, f"fits no frequency: most dates are {usual} months apart; {_FIX}")
        letters[letters == "M"] = letter
    return letters


def _pace(days: np.ndarray, labels: _Labels) -> str:
    """Say whether one series' dates are daily, weekly, or months apart."""
    distinct = np.unique(days)
    gaps = np.diff(distinct)
    usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 30
    if usual <= 4:
        return "D"
    if 6 <= usual <= 8 or (usual < 26 and gaps.min() == 7 and not (gaps % 7).any()):
        return "W"
    if usual < 26:
        position = int(np.argmax(days == distinct[np.argmax(gaps == usual) + 1]))
        raise labels.error(position, f"is {usual} days after the one before, which is no known frequency; {_FIX}")
    return "M"


_FIX = "correct it, or set `frequency` to that of the rows"


def _refuse_strays(periods: Periods, labels: _Labels) -> None:
    """Refuse a date far from all the others: a slip in its year would stretch the panel unnoticed."""
    for letter in np.unique(periods.letters):
        members = np.flatnonzero(periods.letters == letter)
        distinct = np.unique(periods.ordinals[members])
        gaps = np.diff(distinct) // MONTHS.get(letter, 7 if letter == "W" else 1)
        if len(gaps) > 2 and gaps.max() > max(36, 2 * (gaps.sum() - gaps.max())):
            at = int(gaps.argmax())
            stray = distinct[at] if 2 * at < len(gaps) - 1 else distinct[at + 1]
            raise labels.of(members).error(
                int(np.argmax(periods.ordinals[members] == stray)),
                f"is {gaps.max():,} {WORDS.get(letter, 'such')} periods from the others; {_FIX}",
            )
