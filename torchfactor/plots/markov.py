"""Figures of regime probabilities."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfactor.plots.style import new_figure, plain, time_axis


def plot_probabilities(probabilities: pd.DataFrame, shaded: pd.Series | None = None) -> Figure:
    """Draw each column of probabilities over time, shading the periods that `shaded` flags."""
    figure, (axis,) = new_figure()
    for name, path in probabilities.items():
        axis.plot(time_axis(probabilities.index), path, linewidth=1, label=plain(name))
    if shaded is not None:
        shade_periods(axis, shaded)
    axis.set(ylim=(-0.02, 1.02), ylabel="probability")
    figure.legend(fontsize=8, frameon=False, ncols=6, loc="outside upper right")
    return figure


def shade_periods(axis: Axes, flags: pd.Series) -> None:
    """Shade each run of flagged periods, from halfway to the period before to halfway to the next."""
    time = time_axis(flags.index)
    steps = np.diff(flags.to_numpy(dtype=int), prepend=0, append=0)
    for first, after in zip(np.flatnonzero(steps > 0), np.flatnonzero(steps < 0), strict=True):
        left = time[first] - (time[first] - time[max(first - 1, 0)]) / 2
        right = time[after - 1] + (time[min(after, len(time) - 1)] - time[after - 1]) / 2
        axis.axvspan(left, right, color="0.86", linewidth=0, zorder=0)
