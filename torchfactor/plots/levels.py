"""Figures of series estimated at a higher frequency than they are published."""

from collections.abc import Hashable, Mapping

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfactor.core.normal import critical_value
from torchfactor.plots.style import COLOURS, new_figure, plain, time_axis

_MOST_SERIES = 12
_RECENT_ROWS = 36


def plot_values(
    values: pd.DataFrame, errors: pd.DataFrame, published: pd.DataFrame, spans: Mapping[Hashable, int]
) -> Figure:
    """Draw each series with its 95% band: whole, and in its last rows, where the band is wide enough to see.

    Args:
        values: the estimates.
        errors: their standard errors.
        published: the data per row, in the last row of each period.
        spans: the rows that a published value covers; one by default.
    """
    names = values.columns[:_MOST_SERIES]
    figure, axes = new_figure(len(names), 2, width=10.0, row_height=3.0 if len(names) == 1 else 2.0)
    for name, whole, recent in zip(names, axes[::2], axes[1::2], strict=True):
        level = published[name]
        level = level.bfill(limit=spans[name] - 1) if spans.get(name, 1) > 1 else level
        for axis, rows in ((whole, slice(None)), (recent, slice(-_RECENT_ROWS, None))):
            _band(axis, values[name].iloc[rows], errors[name].iloc[rows], COLOURS[0], "estimate, 95% band")
        time, level = time_axis(values.index)[-_RECENT_ROWS:], level.iloc[-_RECENT_ROWS:]
        recent.plot(time, level, "_", color=COLOURS[1], markersize=8, label="published, per row")
        whole.set_title(plain(name), loc="left", fontsize=9)
        recent.set_title(f"the last {len(level)} rows", loc="left", fontsize=9)
        recent.tick_params(axis="x", labelrotation=30)
    axes[1].legend(fontsize=8, frameon=False)
    return figure


def plot_estimates(values: pd.DataFrame, errors: pd.DataFrame, title: str) -> Figure:
    """Draw rival estimates of one series below each other, each with its 95% band."""
    figure, axes = new_figure(values.shape[1], row_height=1.7, share_x=True)
    for number, (axis, name) in enumerate(zip(axes, values.columns, strict=True)):
        _band(axis, values[name], errors[name], COLOURS[number % len(COLOURS)], plain(name))
        axis.set_title(plain(name), loc="left", fontsize=9)
        axis.sharey(axes[0])
    axes[0].autoscale()
    figure.suptitle(plain(title), fontsize=10)
    return figure


def plot_innovations(innovations: pd.DataFrame) -> Figure:
    """Draw standardised innovations between the lines that should hold 95% of them."""
    names = innovations.columns[:_MOST_SERIES]
    figure, axes = new_figure(len(names), row_height=2.6 if len(names) == 1 else 1.3, share_x=True)
    for axis, name in zip(axes, names, strict=True):
        axis.axhspan(-critical_value(), critical_value(), color=COLOURS[6], alpha=0.12, linewidth=0)
        axis.plot(time_axis(innovations.index), innovations[name], ".", color=COLOURS[0], markersize=3)
        axis.set_title(plain(name), loc="left", fontsize=9)
    return figure


def _band(axis: Axes, values: pd.Series, errors: pd.Series, colour: str, label: str) -> None:
    time, margin = time_axis(values.index), critical_value() * errors
    axis.fill_between(time, values - margin, values + margin, color=colour, alpha=0.25, linewidth=0)
    axis.plot(time, values, color=colour, linewidth=1.0, label=label)
