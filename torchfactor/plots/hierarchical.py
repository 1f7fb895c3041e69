"""Figures of a hierarchical factor model."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from torchfactor.plots.style import COLOURS, new_figure, plain, time_axis

_MOST_ROWS = 60


def plot_paths(paths: pd.DataFrame) -> Figure:
    """Draw the first column against each of the others."""
    first, *others = paths.columns
    figure, axes = new_figure(len(others), row_height=2.1, share_x=True)
    time = time_axis(paths.index)
    for axis, other, colour in zip(axes, others, COLOURS[1:], strict=False):
        axis.plot(time, paths[other], color=colour, linewidth=0.8, label=plain(other))
        axis.plot(time, paths[first], color=COLOURS[0], linewidth=1.4, label=plain(first))
        axis.legend(loc="lower left", ncols=2, fontsize=8, frameon=False)
    return figure


def plot_traces(traces: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw each quantity's kept draws, with a column per chain."""
    figure, axes = new_figure(len(traces), row_height=1.3, share_x=True)
    for axis, (name, draws) in zip(axes, traces.items(), strict=True):
        axis.plot(draws.to_numpy(), linewidth=0.6, alpha=0.8)
        axis.set_title(plain(name), loc="left", fontsize=9)
    axes[-1].set_xlabel("draw", fontsize=9)
    return figure


def plot_revision(revision: pd.DataFrame) -> Figure:
    """Draw each row's "change", within its interval from "lower" to "upper"."""
    shown = revision.iloc[:_MOST_ROWS]
    figure, (axis,) = new_figure(row_height=0.6 + 0.27 * len(shown))
    axis.barh(range(len(shown)), shown["change"], color=COLOURS[5])
    axis.hlines(range(len(shown)), shown["lower"], shown["upper"], color="black", linewidth=1)
    axis.set_yticks(range(len(shown)), [plain(name) for name in shown.index])
    axis.set_ylim(len(shown) - 0.5, -0.5)
    axis.set_xlabel("change in the last period", fontsize=9)
    return figure
