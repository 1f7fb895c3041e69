"""Figures of factors, loadings and forecasts."""

import pandas as pd
from matplotlib.figure import Figure

from torchfactor.plots.style import COLOURS, new_figure, plain, time_axis

_MOST_PATHS, _MOST_NAMES = 24, 40


def plot_factors(factors: pd.DataFrame, lower: pd.DataFrame | None = None, upper: pd.DataFrame | None = None) -> Figure:
    """Draw each column over time, within its band if one is given."""
    shown = factors.columns[:_MOST_PATHS]
    columns = 1 if len(shown) <= 5 else 2
    rows = max(1, -(-len(shown) // columns))
    figure, axes = new_figure(rows, columns, row_height=2.8 if rows == 1 else 1.5)
    time = time_axis(factors.index)
    for axis, name in zip(axes, shown, strict=False):
        if lower is not None and upper is not None:
            axis.fill_between(time, lower[name], upper[name], color=COLOURS[0], alpha=0.25, linewidth=0)
        axis.plot(time, factors[name], color=COLOURS[0], linewidth=0.9)
        axis.set_title(plain(name), loc="left", fontsize=9)
    for axis in axes[len(shown) :]:
        axis.set_visible(False)
    if len(shown) < factors.shape[1]:
        figure.suptitle(f"The first {len(shown)} of {factors.shape[1]}", fontsize=9)
    return figure


def plot_forecast(mean: pd.DataFrame, lower: pd.DataFrame, upper: pd.DataFrame, history: pd.DataFrame | None) -> Figure:
    """Draw each column's forecast within its interval, after the last rows of its history."""
    figure = plot_factors(mean, lower, upper)
    if history is not None and history.index.dtype == mean.index.dtype:
        recent = history.iloc[-max(36, 3 * len(mean)) :]
        for axis, name in zip(figure.axes, mean.columns[:_MOST_PATHS], strict=False):
            seen = recent[name].dropna()
            axis.plot(time_axis(seen.index), seen, color=COLOURS[6], linewidth=0.9)
    return figure


def plot_loadings(loadings: pd.DataFrame) -> Figure:
    """Draw a map with a row per factor and a column per series."""
    figure, (axis,) = new_figure(row_height=1.8 + 0.22 * min(loadings.shape[1], _MOST_NAMES))
    if loadings.empty:
        return figure
    largest = float(loadings.abs().max().max()) or 1.0
    image = axis.imshow(loadings.T, cmap="RdBu_r", vmin=-largest, vmax=largest, aspect="auto", interpolation="none")
    for ticks, names, rotation in (
        (axis.set_xticks, loadings.index, 90),
        (axis.set_yticks, loadings.columns, 0),
    ):
        positions = range(0, len(names), -(-len(names) // _MOST_NAMES))
        ticks(positions, [plain(str(names[i])[:28]) for i in positions], rotation=rotation, fontsize=7)
    axis.grid(False)
    figure.colorbar(image, ax=axis, label="loading")
    return figure
