"""Release calendars: how long after its period each series is published."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import MAX_HORIZON
from torchfactor.core.options import require_int
from torchfactor.data.panel import Panel

Lags = int | Sequence[int]


@dataclass(frozen=True)
class Calendar:
    """Publication lags, counted in rows: in row t, a series with lag k is known up to row t - k.

    A value of a lower frequency counts from the last row of its period.

    Attributes:
        lags: a lag for all series, or a mapping from names or patterns, in which later entries override earlier
            ones and other series have lag 0. A list in place of a lag has one for each round of releases in a row.
        rounds: names for those rounds; by default they are numbered from 1.
    """

    lags: Lags | Mapping[Any, Lags] = 0
    rounds: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        given: Mapping[Any, Any] = self.lags if isinstance(self.lags, Mapping) else {"*": self.lags}
        lags = {key: tuple(value) if _is_list(value) else (value,) for key, value in given.items()}
        rounds = range(1, max(map(len, lags.values()), default=1) + 1) if self.rounds is None else self.rounds
        if not _is_list(rounds) or not rounds or len(set(map(str, rounds))) < len(rounds):
            raise OptionError(f"rounds must be a list of different names, not {self.rounds!r}")
        for key, values in lags.items():
            _check(key, values, len(rounds))
        object.__setattr__(self, "lags", lags)
        object.__setattr__(self, "rounds", tuple(rounds))

    @classmethod
    def from_edge(cls, panel: Panel | pd.DataFrame) -> "Calendar":
        """Take each series' lag from the empty rows at its end, as if every row had had this ragged edge."""
        frame = panel.frame if isinstance(panel, Panel) else panel
        return cls(dict(zip(frame.columns, frame.notna().to_numpy()[::-1].argmax(0).tolist(), strict=True)))

    def table(self, series: Sequence[Any] | pd.Index) -> pd.DataFrame:
        """Return the lags of these series, with a column for each round."""
        assert isinstance(self.lags, Mapping) and self.rounds is not None
        panel = Panel(pd.DataFrame(np.empty((0, len(series))), columns=series))
        lags = np.zeros((len(series), len(self.rounds)), np.int64)
        for key, values in self.lags.items():
            lags[panel.frame.columns.get_indexer(panel._matching([key], "lags"))] = values
        return pd.DataFrame(lags, panel.frame.columns, pd.Index(self.rounds, name="round"))


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _check(key: Any, lags: tuple[Any, ...], rounds: int) -> None:
    if len(lags) not in (1, rounds):
        raise OptionError(f"{key!r} has {len(lags)} lags, but there are {rounds} rounds")
    for lag in lags:
        require_int(f"the lag of {key!r}", lag, 0, MAX_HORIZON)
    if list(lags) != sorted(lags, reverse=True) or lags[0] > lags[-1] + 1:
        raise OptionError(
            f"the lags {list(lags)} of {key!r} would take back a published value; "
            "they may only fall from round to round, and by one in all"
        )
