"""A panel of time series."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True, eq=False)
class Panel:
    """Series in columns, periods in rows, NaN where missing.

    Attributes:
        frame: the values, at the highest frequency among the series.
        ratios: for each series of a lower frequency, the rows in one of its periods (3 for a quarterly
            series in a monthly frame). Its values stand in the last of those rows.
    """

    frame: pd.DataFrame
    ratios: Mapping[str, int] = field(default_factory=dict, kw_only=True)
