"""A panel of time series, and a batch of them."""

import difflib
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.options import require_flag, require_int
from torchfactor.data.frequency import WORDS, at_own_frequency, frequency_of, span
from torchfactor.data.source import Source, counted, listed, matches
from torchfactor.data.transform import RULES, Code, Rule, apply_codes, as_code, difference_lags, remove_outliers

Codes: TypeAlias = Code | Mapping[Any, Code] | Sequence[Code] | pd.Series
Names = str | Iterable[Hashable]


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Series in columns, periods in rows, NaN where missing.

    Attributes:
        frame: the values, at the highest frequency among the series.
        ratios: for each series of a lower frequency, the rows in one of its periods (3 for a quarterly
            series in a monthly frame). Its values stand in the last of those rows.
        codes: the transformation that each series is still waiting for.
        differences: for each series that has been transformed, the rows that each of its differences or growth
            rates spans: (12,) for a year-on-year rate in a monthly frame, and () for a logarithm.
    """

    frame: pd.DataFrame
    ratios: Mapping[str, int] = field(default_factory=dict, kw_only=True)
    codes: Mapping[str, Code] = field(default_factory=dict, kw_only=True)
    differences: Mapping[str, tuple[int, ...]] = field(default_factory=dict, kw_only=True)
    _source: Source = field(default_factory=Source, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.frame, pd.DataFrame):
            raise DataError(f"a Panel is made from a DataFrame, not from {type(self.frame).__name__}")
        for name, ratio in self.ratios.items():
            require_int(f"the ratio of series {name!r}", ratio)

    def __repr__(self) -> str:
        return f"<Panel {self.describe()}>"

    def describe(self) -> str:
        """Say in one line what the panel holds, and what was dropped or changed on the way."""
        index, (periods, series) = self.frame.index, self.frame.shape
        ratios = [self.ratios.get(name, 1) for name in self.frame.columns]
        words = Counter(WORDS.get(frequency_of(index, r) or "", f"every {r} rows" * (r > 1)) for r in ratios)
        frequency = ", ".join(f"{n} {word}".strip() if len(words) > 1 else word for word, n in words.items())
        if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
            frequency = f"{frequency}, no dates".lstrip(", ")
        elif periods:
            frequency = f"{frequency}, {index[0]} to {index[-1]}".lstrip(", ")
        lower = [name for name in self.frame.columns if name in self.ratios]
        missing = int(self.frame.isna().to_numpy().sum()) - sum(periods - len(self.series(n)) for n in lower)
        parts = [
            f"{series:,} series x {counted(periods, 'period')} ({frequency}), {counted(missing, 'missing cell')}",
            *["transformation codes not yet applied"] * bool(self.codes),
            *self._source.notes,
        ]
        return f"{self._source.name}: " * bool(self._source.name) + "; ".join(parts)

    def series(self, name: Hashable) -> pd.Series:
        """Return one series at its own frequency: a quarterly one of a monthly panel is indexed by quarters."""
        if name not in self.frame.columns:
            raise self._unknown(name, "series")
        ratios: Mapping[Any, int] = self.ratios
        return at_own_frequency(self.frame[name], ratios.get(name, 1))

    def transformed(
        self, codes: Codes | None = None, *, start: Any = None, end: Any = None, outliers: float | None = 10.0
    ) -> "Panel":
        """Apply the transformation codes, cut the sample, then make outliers missing.

        Args:
            codes: one for all series, one per series in order, or a mapping from names or patterns (`"IP*"`)
                that overrides the panel's own codes. A series without a code stays as it is.
            start: the first period, such as "1960Q1". Earlier ones still serve as lags.
            end: the last period.
            outliers: how many interquartile ranges from its series' median a value may lie; None keeps all.
        """
        chosen, rows = self._codes(codes), span(self.frame.index, start, end)
        frame = apply_codes(
            self.frame.iloc[: rows.stop], chosen, self.ratios, first=rows.start, locate=self._source.locate
        )
        notes = [f"transformed {len(chosen):,} series"] * bool(chosen)
        if outliers is not None and outliers is not False:
            before, frame = frame.count().sum(), remove_outliers(frame, outliers)
            notes.append(f"{counted(before - frame.count().sum(), 'outlier')} made missing")
        differences = dict(self.differences)
        for name, given in chosen.items():
            if name in frame.columns and RULES[code := as_code(given, name)] != Rule():
                lags = difference_lags(code, frame.index, self.ratios.get(name, 1))
                differences[name] = (*differences.get(name, ()), *lags)
        return replace(self, frame=frame, codes={}, differences=differences, _source=self._source.noting(*notes))

    def select(
        self,
        series: Names | None = None,
        *,
        drop: Names | None = None,
        drop_constant: bool = False,
        min_observed: float = 0,
    ) -> "Panel":
        """Keep some of the series.

        Args:
            series: names or patterns (`"INDU.*"`) to keep, in this order; None keeps all.
            drop: names or patterns to leave out.
            drop_constant: leave out series that never change, empty ones included.
            min_observed: leave out series with fewer observations; below 1, a share of their periods.
        """
        require_flag("drop_constant", drop_constant)
        if not (isinstance(min_observed, float) and (0 <= min_observed < 1 or min_observed.is_integer())):
            require_int("min_observed, unless a share below 1,", min_observed, 0)
        frame = self.frame if series is None else self.frame[self._matching(series, "series")]
        notes = [f"kept {frame.shape[1]:,} of {self.frame.shape[1]:,} series"] * (series is not None)
        unwanted: dict[str, Any] = {}
        if drop is not None:
            unwanted["as asked"] = frame.columns.isin(self._matching(drop, "drop"))
        if min_observed:
            periods = np.array([len(frame) // self.ratios.get(name, 1) for name in frame.columns])
            needed = min_observed * periods if min_observed < 1 else min_observed
            unwanted["as nearly empty"] = frame.count().to_numpy() < needed
        if drop_constant:
            unwanted["as constant"] = ~(frame.max() > frame.min()).to_numpy()
        keep = np.ones(frame.shape[1], bool)
        for reason, marked in unwanted.items():
            if (marked & keep).any():
                notes.append(f"dropped {listed(frame.columns[marked & keep])} {reason}")
            keep &= ~marked
        if not keep.any():
            raise OptionError(f"no series is left: {'; '.join(notes)}")
        frame = frame.loc[:, keep]
        return Panel(
            frame,
            ratios={name: ratio for name, ratio in self.ratios.items() if name in frame.columns},
            codes={name: code for name, code in self.codes.items() if name in frame.columns},
            differences={name: lags for name, lags in self.differences.items() if name in frame.columns},
            _source=self._source.noting(*notes),
        )

    def _codes(self, codes: Codes | None) -> dict[Any, Code]:
        names = self.frame.columns
        if codes is None:
            return dict(self.codes)
        if isinstance(codes, Mapping | pd.Series):
            given = {name: code for key, code in codes.items() for name in self._matching([key], "codes")}
            return {**self.codes, **given}
        if isinstance(codes, str) or not isinstance(codes, Iterable):
            return dict.fromkeys(names, codes)
        codes = list(codes)
        if len(codes) != len(names):
            raise OptionError(f"codes has {len(codes)} entries for {len(names)} series")
        return dict(zip(names, codes, strict=True))

    def _matching(self, wanted: Names, option: str) -> list[Hashable]:
        columns, found = self.frame.columns, []
        for key in [wanted] if isinstance(wanted, str | int) else wanted:
            matched = [key] if key in columns else [name for name in columns if matches(name, key)]
            if not matched:
                raise self._unknown(key, option)
            found += matched
        return list(dict.fromkeys(found))

    def _unknown(self, name: Hashable, option: str) -> OptionError:
        names = {str(column).lower(): column for column in self.frame.columns}
        close = difflib.get_close_matches(str(name).lower(), names, 1)
        hint = f"did you mean {names[close[0]]!r}?" if close else f"it has {listed(self.frame.columns)}"
        return OptionError(f"{option}: {self._source.name or 'the panel'} has no series {name!r}; {hint}")


class PanelBatch(list[Panel]):
    """The panels of a folder, a glob or a stack: a list that `fit` takes as a batch."""

    @property
    def names(self) -> list[str]:
        """Where each panel came from."""
        return [panel._source.name for panel in self]

    def __repr__(self) -> str:
        return f"<PanelBatch {self.describe()}>"

    def describe(self) -> str:
        """Say in one line what the batch holds."""
        if not self:
            return "0 panels"
        lengths = sorted({len(panel.frame) for panel in self})
        periods = f"{lengths[0]:,}" + f" to {lengths[-1]:,}" * (len(lengths) > 1)
        missing = sum(int(np.isnan(panel.frame.to_numpy(float)).sum()) for panel in self)
        return (
            f"{counted(len(self), 'panel')} of {periods} periods, {counted(missing, 'empty cell')} in all; "
            f"the first is {self[0].describe()}"
        )

    def transformed(self, codes: Codes | None = None, **options: Any) -> "PanelBatch":
        """Apply `Panel.transformed` to each panel."""
        return PanelBatch(panel.transformed(codes, **options) for panel in self)

    def select(self, series: Names | None = None, **options: Any) -> "PanelBatch":
        """Apply `Panel.select`. A series that it takes from some panels goes from all, to keep them alike."""
        chosen = [panel.select(series, **options) for panel in self]
        kept = [set(panel.frame.columns) for panel in chosen]
        lost = set().union(*(set(old.frame.columns) - new for old, new in zip(self, kept, strict=True)))
        return PanelBatch(
            panel.select(drop=names & lost) if names & lost else panel
            for panel, names in zip(chosen, kept, strict=True)
        )
