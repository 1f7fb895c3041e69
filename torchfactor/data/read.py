"""Read a panel from a file."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from torchfactor.data.panel import Panel, PanelBatch


def read_panel(path: str | PathLike[str]) -> Panel | PanelBatch:
    """Read a CSV file with dates in its first column, or a FRED-MD or FRED-QD download."""
    return read_one(path)


def read_one(path: Any) -> Panel:
    """Read a single panel."""
    table = pd.read_csv(path, index_col=0, dtype={0: str}).dropna(how="all")
    labels = table.index.str.lower().str.rstrip(":")
    codes = table[labels == "transform"].squeeze().astype(int).to_dict() if "transform" in labels else {}
    table = table[~labels.isin(["transform", "factors"])].astype(float)
    dates = pd.DatetimeIndex([pd.Timestamp(label) for label in table.index])
    step = int(np.diff(dates.to_period("M").asi8).min())
    return Panel(table.set_axis(dates.to_period({1: "M", 3: "Q", 12: "Y"}[step])), codes=codes)
