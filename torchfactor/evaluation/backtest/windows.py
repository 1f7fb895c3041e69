"""What was known at each origin. This is the only way in which data reach a forecaster."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfactor.core.limits import check_cells
from torchfactor.data.transform import find_outliers


class Schedule(NamedTuple):
    """The origins in the order of time, with each round of releases as one. All are (origins,)."""

    row: np.ndarray
    round: np.ndarray  # counted from 0
    vintage: np.ndarray
    anchor: np.ndarray  # the origin whose parameters it uses


@dataclass(frozen=True, eq=False)
class Windows:
    """The samples of some origins, each starting in its own first row.

    Attributes:
        published: (origins, time, series) float64, NaN where missing, not yet published or past the origin.
        values: the same without outliers.
        first: (origins,) the position of each sample's first row among all periods.
    """

    published: Tensor
    values: Tensor
    first: Tensor


def cut(
    history: np.ndarray,
    schedule: Schedule,
    chosen: np.ndarray,
    lags: np.ndarray,
    window: int | None,
    outliers: float | None,
    device: torch.device,
) -> Windows:
    """Cut the samples of the chosen origins from vintages (vintages, time, series), with lags (rounds, series)."""
    origin = schedule.row[chosen]
    first = np.zeros_like(origin) if window is None else np.maximum(origin + 1 - window, 0)
    rows = first[:, None] + np.arange((origin - first).max() + 1)
    check_cells(len(rows), rows.shape[1], history.shape[2])
    published = history[schedule.vintage[chosen, None], np.minimum(rows, history.shape[1] - 1)]
    latest = origin[:, None] - (lags[schedule.round[chosen]] if len(lags) > 1 else lags)
    published[rows[..., None] > latest[:, None]] = np.nan
    known = torch.from_numpy(published).to(device)
    values = known
    if outliers is not None:
        values = known.masked_fill(torch.from_numpy(find_outliers(published, outliers)).to(device), torch.nan)
    return Windows(known, values, torch.from_numpy(first).to(device))
