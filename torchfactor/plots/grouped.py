"""Figures of grouped factor models."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchfactor.plots.markov import shade_periods
from torchfactor.plots.style import COLOURS, new_figure, plain, time_axis

_MOST_NAMES = 40


def plot_pic(table: pd.DataFrame) -> Figure:
    """Draw each column of criteria against the number of groups, and ring the lowest."""
    figure, (axis,) = new_figure(width=6.5, row_height=3.0)
    for name, column in table.items():
        axis.plot(column.dropna(), marker="o", markersize=4, linewidth=1, label=plain(name))
    lowest = table.min(axis=1)
    axis.scatter([lowest.idxmin()], [lowest.min()], s=140, facecolors="none", edgecolors="black")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axis.set(xlabel="groups", ylabel="PIC")
    axis.legend(fontsize=8, frameon=False)
    return figure


def plot_membership(series: pd.DataFrame) -> Figure:
    """Draw each series' `firmness` in the colour of its `group`, under its `category` if it has one."""
    figure, (axis,) = new_figure(row_height=3.8)
    _bars_by_group(axis, series, "firmness")
    axis.set_ylabel("firmness of membership")
    return figure


def plot_factor_meaning(series: pd.DataFrame, column: str, paths: pd.DataFrame, recessions: pd.Series) -> Figure:
    """Draw a column of R² by series, and below it the standardised paths of the factor and an indicator."""
    figure, (top, bottom) = new_figure(2, row_height=2.9)
    _bars_by_group(top, series, column)
    top.set_ylabel("R²")
    _standardised_paths(bottom, paths, recessions)
    return figure


def plot_backfill(filled: pd.DataFrame, observed: pd.DataFrame, pairs: dict[str, str], recessions: pd.Series) -> Figure:
    """Draw each series that starts late, as `filled` extends it, beside the complete one paired with it."""
    figure, axes = new_figure(len(pairs), row_height=2.3)
    for axis, (late, complete) in zip(axes, pairs.items(), strict=True):
        _standardised_paths(axis, filled[[late, complete]], recessions)
        first = int(observed[late].notna().to_numpy().argmax())
        axis.axvline(time_axis(filled.index)[first], color="black", linestyle=":", linewidth=1)
        axis.set_title(plain(f"{late}: the first {first} periods are imputed"), loc="left", fontsize=9)
    return figure


def _standardised_paths(axis: Axes, paths: pd.DataFrame, recessions: pd.Series) -> None:
    for name, path in ((paths - paths.mean()) / paths.std()).items():
        axis.plot(time_axis(paths.index), path, linewidth=0.9, label=plain(name))
    shade_periods(axis, recessions)
    axis.legend(fontsize=8, frameon=False, ncols=2, loc="lower left")


def _bars_by_group(axis: Axes, series: pd.DataFrame, column: str) -> None:
    for group in np.unique(series["group"]):
        places = np.flatnonzero(series["group"] == group)
        colour, heights = COLOURS[group % len(COLOURS)], series[column].iloc[places]
        axis.vlines(places, 0, heights, color=colour, linewidth=0.8)
        axis.scatter(places, heights, s=7, color=colour, label=f"group {group}")
    axis.figure.legend(fontsize=8, frameon=False, ncols=8, loc="outside upper right")
    axis.grid(False, axis="x")
    axis.margins(x=0.01)
    if "category" not in series:
        ticks = range(0, len(series), -(-len(series) // _MOST_NAMES))
        axis.set_xticks(ticks, [plain(str(series.index[i])[:28]) for i in ticks], rotation=90, fontsize=7)
        return
    categories = series["category"]
    edges = np.append(np.flatnonzero(categories != categories.shift()), len(series))
    for edge in edges[1:-1]:
        axis.axvline(edge - 0.5, color="0.8", linewidth=0.6, zorder=0)
    names = [plain(name) for name in categories.iloc[edges[:-1]]]
    axis.set_xticks((edges[:-1] + edges[1:] - 1) / 2, names, rotation=90, fontsize=6.5)
