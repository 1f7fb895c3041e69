"""What the forecasting studies share."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.data.panel import Panel
from torchfactor.runs.backtest.execute import read_unscreened
from torchfactor.runs.files import data_file
from torchfactor.runs.run import Run


def read_study_data(run: Run, files: Sequence[str], publisher: str) -> Panel:
    """Read the study's files, or those in data.path. Outliers are left for each origin to find."""
    if run.config["data"]["outliers"] not in ("auto", None, False):
        raise OptionError("data.outliers would have no effect: this study follows its paper's rule for outliers")
    path = run.config["data"]["path"] or [str(data_file(name, publisher)) for name in files]
    panel = read_unscreened(run, path=path[0] if isinstance(path, list) and len(path) == 1 else path)
    if not isinstance(panel, Panel):
        raise OptionError("this study takes one panel, but data.path names a batch")
    return panel


def beside(ours: pd.DataFrame, published: dict[str, Sequence[Any]] | None, columns: Sequence[Any]) -> pd.DataFrame:
    """Put the paper's row, whose values are for these columns, under each of ours that has one."""
    paper = pd.DataFrame.from_dict(published or {}, "index", float, list(columns)).reindex(columns=ours.columns)
    rows = {
        (name, source): table.loc[name]
        for name in ours.index
        for source, table in (("ours", ours), ("paper", paper))
        if name in table.index
    }
    return pd.DataFrame(rows).T.rename_axis([ours.index.name, "source"]).rename_axis(columns=None)
