"""The transformation codes and the outlier rule of McCracken and Ng (2016), as functions of DataFrames."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfactor.core.errors import DataError, OptionError, TorchfactorWarning
from torchfactor.core.options import require_real
from torchfactor.data.source import listed

Code = int | str

# So many of a series' last observations count as new releases.
_NEW_RELEASES = 3


class Rule(NamedTuple):
    """A transformation, as steps that run in the order of the fields."""

    log: bool = False
    growth: bool = False  # x(t) / x(t-1) - 1
    differences: int = 0
    yearly: bool = False  # Compare with a year before, not a period before.
    annualised: bool = False
    factor: float = 1.0


RULES: dict[Code, Rule] = {
    1: Rule(),
    2: Rule(differences=1),
    3: Rule(differences=2),
    4: Rule(log=True),
    5: Rule(log=True, differences=1),
    6: Rule(log=True, differences=2),
    7: Rule(growth=True, differences=1),
    # FRED's names for units, which nowcasting specifications use.
    "lin": Rule(),
    "log": Rule(log=True),
    "chg": Rule(differences=1),
    "ch1": Rule(differences=1, yearly=True),
    "pch": Rule(growth=True, factor=100),
    "pc1": Rule(growth=True, yearly=True, factor=100),
    "pca": Rule(growth=True, annualised=True, factor=100),
    "cch": Rule(log=True, differences=1, factor=100),
    "cca": Rule(log=True, differences=1, annualised=True, factor=100),
}


def as_code(value: Any, series: Hashable) -> Code:
    """Return a key of `RULES`, given it as a number or as text."""
    code = value.strip().lower() if isinstance(value, str) else value
    if isinstance(code, str) and code.isdecimal():
        code = int(code)
    if isinstance(code, Real | str) and not isinstance(code, bool) and code in RULES:
        return code if isinstance(code, str) else round(float(code))
    names = ", ".join(key for key in RULES if isinstance(key, str))
    raise OptionError(f"the code of series {series!r} must be 1 to 7 or one of {names}, not {value!r}")


def apply_codes(
    frame: pd.DataFrame,
    codes: Mapping[Any, Code],
    ratios: Mapping[Any, int] | None = None,
    *,
    first: int = 0,
    locate: Callable[[Hashable, Hashable], str] | None = None,
) -> pd.DataFrame:
    """Transform each series at its own frequency. A cell depends on no later row.

    Args:
        frame: consecutive periods in rows.
        codes: by series; one without a code stays as it is.
        ratios: as in `Panel`.
        first: position of the first row to return. Earlier rows serve as lags only.
        locate: says where a period and series stood in their file, for errors.
    """
    values = frame.to_numpy(np.float64, na_value=np.nan)
    result = values[first:].copy()
    groups: dict[tuple[Code, int], list[int]] = {}
    for position, name in enumerate(frame.columns):
        if name in codes:
            key = as_code(codes[name], name), (ratios or {}).get(name, 1)
            groups.setdefault(key, []).append(position)
    for (code, ratio), columns in groups.items():
        rule = RULES[code]
        year = _rows_per_year(frame.index, code) if rule.yearly or rule.annualised else ratio
        lag = year if rule.yearly else ratio
        begin = max(0, first - lag * (rule.growth + rule.differences))
        part = values[begin:, columns]
        faults = _faults(part, rule, lag)
        if faults.any():
            row, column = np.argwhere(faults)[0]
            period, name = frame.index[begin + row], frame.columns[columns[column]]
            place = locate(period, name) if locate else ""
            action = "takes its logarithm" if rule.log else "divides by it"
            raise DataError(
                f"{place or f'row {begin + row + 1}, column {columns[column] + 1}'}: series {name!r} is "
                f"{part[row, column]:g} in {period}, but code {code} {action}; give it another code in `codes`"
            )
        result[:, columns] = _apply(part, rule, lag, year / ratio)[first - begin :]
    return pd.DataFrame(result, frame.index[first:], frame.columns, copy=False)


def difference_lags(code: Code, index: pd.Index, ratio: int) -> tuple[int, ...]:
    """Return the rows that each of a code's differences or growth rates spans, for a series of this ratio."""
    rule = RULES[code]
    return (_rows_per_year(index, code) if rule.yearly else ratio,) * (rule.growth + rule.differences)


def _rows_per_year(index: pd.Index, code: Code) -> int:
    frequency = index.freqstr[0] if isinstance(index, pd.PeriodIndex) else ""
    rows = {"Y": 1, "Q": 4, "M": 12, "W": 52}.get(frequency)
    if rows is None:
        raise OptionError(f"code {code} needs yearly, quarterly, monthly or weekly periods")
    return rows


def _lagged(values: np.ndarray, lag: int) -> np.ndarray:
    earlier = np.full_like(values, np.nan)
    earlier[lag:] = values[:-lag]
    return earlier


def _faults(values: np.ndarray, rule: Rule, lag: int) -> np.ndarray:
    """Mark the cells for which the rule is not defined."""
    if rule.log:
        return values <= 0
    faults = np.zeros(values.shape, bool)
    if rule.growth:
        faults[:-lag] = (values[:-lag] == 0) & ~np.isnan(values[lag:])
    return faults


def _apply(values: np.ndarray, rule: Rule, lag: int, per_year: float) -> np.ndarray:
    pace = per_year if rule.annualised else 1
    if rule.log:
        values = np.log(values) * pace
    if rule.growth:
        values = (values / _lagged(values, lag)) ** pace - 1
    for _ in range(rule.differences):
        values = values - _lagged(values, lag)
    return values * rule.factor


def find_outliers(values: np.ndarray, ranges: float = 10.0) -> np.ndarray:
    """Mark the cells of (..., time, series) more than `ranges` interquartile ranges from their median.

    A series whose quartiles coincide, such as a dummy, has no outliers.
    """
    require_real("outliers", ranges, 0, strict=True)
    ordered = np.sort(values, axis=-2)  # NaN sorts last.
    counts = (~np.isnan(values)).sum(-2, keepdims=True)

    def quantile(share: float) -> np.ndarray:
        # Hazen's definition, which is that of the authors' Matlab code.
        position = np.clip(counts * share - 0.5, 0, np.maximum(counts - 1, 0))
        low, high = (np.take_along_axis(ordered, f(position).astype(int), -2) for f in (np.floor, np.ceil))
        return low + (high - low) * (position % 1)

    with np.errstate(invalid="ignore"):
        spread = quantile(0.75) - quantile(0.25)
        return (np.abs(values - quantile(0.5)) > ranges * spread) & (spread > 0) & np.isfinite(values)


def new_outliers(values: np.ndarray, outliers: np.ndarray) -> np.ndarray:
    """Flag the series (..., series) of values (..., time, series) that have an outlier among their new releases."""
    from_the_end = np.flip(np.flip(~np.isnan(values), -2).cumsum(-2), -2)
    return (outliers & (from_the_end <= _NEW_RELEASES)).any(-2)


def remove_outliers(frame: pd.DataFrame, ranges: float = 10.0) -> pd.DataFrame:
    """Make the outliers missing, with a warning for new ones. The quartiles use every row, so cut the sample first."""
    values = frame.to_numpy(np.float64, na_value=np.nan)
    outliers = find_outliers(values, ranges)
    if (new := new_outliers(values, outliers)).any():
        warnings.warn(
            f"the outlier rule made new releases of {listed(frame.columns[new])} missing, so nowcasts and forecasts "
            "will not see them; keep them with transformed(outliers=None) or data.outliers=null",
            TorchfactorWarning,
            stacklevel=3,
        )
    return frame.mask(outliers)
