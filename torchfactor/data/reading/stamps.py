"""The meaning of one date label."""

import datetime
import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

from torchfactor.data.reading.numbers import FLAGGED
from torchfactor.data.reading.words import MONTH_NUMBERS, folded

FIRST_YEAR, LAST_YEAR = 1200, 2500
PER_YEAR = {"Y": 1, "H": 2, "Q": 4, "M": 12}


class Stamp(NamedTuple):
    """A date as far as its label alone tells.

    Attributes:
        kind: "Y", "H", "Q" or "M" for a year and the number of its `part`; "part" when that number may be a
            quarter or a month; "D" for a year, month and day; "W" for the last day of a week; "triple" or
            "dotted" for three numbers in an unknown order; "N" for a step on an axis without dates.
        year: may have two digits.
    """

    kind: str
    year: int
    part: int = 1
    day: int = 1


_CLOCK = re.compile(
    r"(?<=\d)(?:T|,? +)(\d\d?):(\d\d)(?::\d\d(?:\.\d+)?)? ?(?:[AP]M)? ?(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)?$", re.I
)
_LETTERS = {
    **dict.fromkeys(("q", "t", "k", "qtr", "quarter", "quartal", "trim", "trimestre", "季度"), "Q"),
    **dict.fromkeys(("m", "mm", "month"), "M"),
    **dict.fromkeys(("h", "s", "hj", "half", "semester", "halbjahr"), "H"),
    **dict.fromkeys(("w", "week"), "W"),
}
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
_FILLER = re.compile(r"st|nd|rd|th|de|of|er|e|fy|年|月|日|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?")


def parse_stamp(label: str) -> Stamp | None:
    """Read a label, or return None if it is not a date."""
    if len(label) > 48 or not re.search(r"\d", label):
        return None
    if step := re.fullmatch(r"step (-?\d+)", label):
        return Stamp("N", int(step[1]))
    if week := re.fullmatch(r"\d{4}-\d\d-\d\d/(\d{4})-(\d\d)-(\d\d)", label):
        return _day("W", *map(int, week.groups()))
    flagged = FLAGGED.fullmatch(label)
    text = unicodedata.normalize("NFKC", flagged[1] if flagged else label).removesuffix(" Uhr")
    text = re.sub(r" ?\[YR\d{4}\]$|^[XY](?:R)?(?=\d{4}$)", "", text)
    clock = _CLOCK.search(text)
    text = text[: clock.start()] if clock else text
    if not re.fullmatch(r"\w[\w\s/.,:'\u2013-]*", text):
        return None
    stamp = _from_tokens(text)
    if stamp and clock and clock[3] and stamp.kind == "D":
        offset = int(f"{clock[3]}1") * (60 * int(clock[4]) + int(clock[5] or 0))
        if 60 * int(clock[1]) + int(clock[2]) - offset == 24 * 60:  # Midnight UTC, shown west of Greenwich.
            following = datetime.date(*stamp[1:]) + datetime.timedelta(1)
            return Stamp("D", following.year, following.month, following.day)
    return stamp


def _from_tokens(text: str) -> Stamp | None:
    shape, numbers, month = "", [], 0
    for token in re.findall(r"[0-9]+|[^\W\d]+", folded(text)):
        if token.isdigit():
            shape += "y" if len(token) == 4 else "n" if len(token) < 3 else "?"
            numbers.append(token)
        elif token in MONTH_NUMBERS:
            shape, month = shape + "b", MONTH_NUMBERS[token]
        elif token in _ROMAN or (token[0] == "q" and token[1:] in _ROMAN):
            shape += "n" if shape.endswith("Q") else "Qn"
            numbers.append(_ROMAN[token.removeprefix("q")])
        elif not _FILLER.fullmatch(token):
            shape += _LETTERS.get(token, "?")
    values = [int(number) for number in numbers]
    if "?" in shape or any(len(n) == 4 and not FIRST_YEAR <= int(n) <= LAST_YEAR for n in numbers):
        return None
    short_year = bool(numbers) and len(numbers[-1]) == 2
    if shape == "y":
        return Stamp("Y", values[0])
    if shape == "ynn":
        return None if re.search(r"\d-\d+ +\d", text) else _day("D", *values)
    if shape == "nny" or (shape == "nnn" and short_year):
        return Stamp("dotted" if "." in text else "triple", *values)
    if shape in ("yb", "by") or (shape == "bn" and short_year):
        return Stamp("M", values[0], month)
    if shape in ("nby", "bny") or (shape in ("nbn", "bnn") and short_year):
        return _day("D", values[1], month, values[0])
    if shape == "ybn":
        return _day("D", values[0], month, values[1])
    if len(values) != 2 or month:
        return None
    year_first = shape[0] == "y" or ("y" not in shape and shape[0] == "n" and len(numbers[0]) == 2)
    year, part = values if year_first else values[::-1]
    if shape in ("yn", "ny"):
        surely_month = (len(numbers[year_first]) == 2 and not re.search("[:.]", text)) or "月" in text
        return Stamp("M" if surely_month else "part", year, part) if 1 <= part <= 12 else None
    letter = shape.strip("yn")
    if len(shape) != 3 or ("y" not in shape and (letter != "Q" or len(numbers[not year_first]) != 2)):
        return None
    if letter == "W":
        with suppress(ValueError):
            sunday = datetime.date.fromisocalendar(year, part, 7)
            return Stamp("W", sunday.year, sunday.month, sunday.day)
    if (letter, part) in (("M", 13), ("Q", 5)) and re.search(r"M13|Q05", text):  # Annual averages at the BLS.
        return Stamp("Y", year)
    return Stamp(letter, year, part) if 1 <= part <= PER_YEAR.get(letter, 0) else None


def _day(kind: str, *parts: int) -> Stamp | None:
    return Stamp(kind, *parts) if is_day(*parts) else None


def is_day(year: int, month: int, day: int) -> bool:
    try:
        datetime.date(year if year > 99 else 2000 + year, month, day)
    except ValueError:
        return False
    return True


def part_of_year(label: str) -> Stamp | None:
    """Read a label such as "Q1", "M03" or "March", which needs a year beside it."""
    stamp = parse_stamp(f"2000 {label}") if label and not label.isdecimal() else None
    return stamp if stamp and stamp.kind in ("H", "Q", "M", "W") else None
