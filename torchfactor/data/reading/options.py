"""The options that settle how a file is read."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torchfactor.core.errors import OptionError
from torchfactor.core.options import require_choice, require_int
from torchfactor.data.frequency import as_frequency
from torchfactor.data.source import matches

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMALS = {"point": ".", "comma": ","}


@dataclass
class Options:
    """The options of `read_panel`, checked and in one spelling. None leaves a matter to detection."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: Any = None
    layout: str | None = None
    header: int | None = None
    dates: Any = None
    date_order: str | None = None
    keys: Any = None
    values: Any = None
    frequency: str | None = None
    frequencies: Any = None
    series: Any = None
    drop: Any = None

    def __post_init__(self) -> None:
        self.separator = _SEPARATORS.get(str(self.separator), self.separator)
        self.decimal = _DECIMALS.get(str(self.decimal), self.decimal)
        if self.separator is not None and (
            not isinstance(self.separator, str) or len(self.separator) != 1 or self.separator in '"\r\n'
        ):
            raise OptionError(f"separator must be one character, 'tab' or 'space', not {self.separator!r}")
        require_choice("decimal", self.decimal, (".", ",", None))
        require_choice("layout", self.layout, ("down", "across", "long", None))
        require_choice("date_order", self.date_order, ("dmy", "mdy", "ymd", None))
        if self.header is not None and self.header is not False:
            require_int("header, unless false,", self.header, 0)
        if self.dates is True:
            raise OptionError("dates must be a column's name or number, a list of them, or false")
        self.dates = [] if self.dates is False else self.dates
        for name in ("missing", "dates", "keys", "values", "series", "drop"):
            setattr(self, name, _as_list(getattr(self, name)))
        if self.encoding is not None:
            try:
                self.encoding = codecs.lookup(str(self.encoding)).name
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise OptionError(f"encoding {self.encoding!r} is unknown; try utf-8 or cp1252") from None
        if self.frequency is not None:
            self.frequency = as_frequency(self.frequency)
        if not isinstance(self.frequencies, Mapping | None):
            raise OptionError(f"frequencies must map series to M, Q, H or Y, not {self.frequencies!r}")
        self.frequencies = {k: as_frequency(v, "frequencies") for k, v in (self.frequencies or {}).items()}
        for letter in self.frequencies.values():
            require_choice("frequencies", letter, "MQHY")

    def drops(self, name: str) -> bool:
        return any(matches(name, pattern) for pattern in self.drop or ())

    def wants(self, name: str) -> bool:
        """Say whether a series will be kept. Faults in the others do not matter."""
        return not self.drops(name) and (self.series is None or any(matches(name, p) for p in self.series))


def _as_list(value: Any) -> list[Any] | None:
    if value is None:
        return None
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
