"""A panel of time series."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class Panel:
    """Series in columns, periods in rows, NaN where missing."""

    frame: pd.DataFrame
