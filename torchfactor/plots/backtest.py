"""Figures of forecasts and their scores."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfactor.plots.style import COLOURS, new_figure, plain, time_axis

_MOST_FACETS = 6


def plot_forecasts(table: pd.DataFrame, models: Sequence[str], title: str) -> Figure:
    """Draw each model's forecasts of one target and horizon by period, with the intervals of the last that has any."""
    figure, (axis,) = new_figure(row_height=3.2)
    table = table.drop_duplicates(["period", "model"], keep="last")
    cases = table.drop_duplicates("period")
    times = pd.Series(time_axis(pd.Index(cases["period"])), cases["period"].to_numpy())
    axis.plot(times.to_numpy(), cases["actual"], color="black", linewidth=1.6, marker=".", markersize=3, label="actual")
    banded = [name for name in models if table.loc[table["model"] == name, "lower"].notna().any()][-1:]
    for number, name in enumerate(models):
        part, colour = table[table["model"] == name], COLOURS[number % len(COLOURS)]
        along = times.loc[part["period"].to_numpy()].to_numpy()
        axis.plot(along, part["forecast"], color=colour, linewidth=1.1, marker=".", markersize=2, label=plain(name))
        if name in banded:
            axis.fill_between(along, part["lower"], part["upper"], facecolor=colour, alpha=0.13, label="its interval")
    return _finished(figure, axis, title, "period forecast", "")


def plot_scores(scores: pd.DataFrame, target: Hashable, benchmark: str) -> Figure:
    """Draw the relative MSFE by horizon, with a panel for each round."""
    rounds = list(dict.fromkeys(scores["round"]))[:_MOST_FACETS] or [""]
    columns = min(len(rounds), 3)
    figure, axes = new_figure(-(-len(rounds) // columns), columns, width=9.0 if columns > 1 else 7.0, row_height=3.0)
    for axis, name in zip(axes, rounds, strict=False):
        for model, line in scores[scores["round"] == name].groupby("model", sort=False):
            axis.plot(line["horizon"], line["relative_msfe"], marker="o", markersize=4, label=plain(model))
        axis.set_xticks(np.unique(scores["horizon"])[:: 1 + scores["horizon"].nunique() // 13])
        axis.set_xlabel("horizon", fontsize=9)
        axis.set_title(plain(f"{target}, round {name}" if len(rounds) > 1 else target), loc="left", fontsize=9)
        if axis is not axes[0]:
            axis.sharey(axes[0])
    axes[0].autoscale(axis="y")
    for axis in axes[len(rounds) :]:
        axis.set_visible(False)
    return _finished(figure, axes[0], None, "horizon", f"MSFE relative to {benchmark}")


def plot_gains(gains: pd.DataFrame, benchmark: str, title: str) -> Figure:
    """Draw running sums (origins, models) of the squared errors saved: a line rises while its model does better."""
    figure, (axis,) = new_figure(row_height=3.0)
    for name in gains:
        axis.plot(time_axis(gains.index), gains[name], linewidth=1.2, label=plain(name))
    return _finished(figure, axis, title, "origin", f"squared errors saved against {benchmark}")


def plot_ranked(
    curves: pd.DataFrame, x_label: str, y_label: str, *, log: str = "", mark: float | None = None
) -> Figure:
    """Draw each column's values in rising order. `log` names the logarithmic axes, and `mark` a level to draw."""
    figure, (axis,) = new_figure(width=8.0, row_height=3.0)
    for name in curves:
        values = np.sort(curves[name].dropna().to_numpy())
        axis.plot(np.arange(1, len(values) + 1), values, linewidth=1.3, label=plain(name))
    axis.set(**{f"{side}scale": "log" for side in log})
    if mark is not None:
        axis.axhline(mark, color="black", linewidth=0.8)
    return _finished(figure, axis, None, x_label, y_label)


def _finished(figure: Figure, axis: Axes, title: str | None, x_label: str, y_label: str) -> Figure:
    if title is not None:
        axis.set_title(plain(title), loc="left", fontsize=9)
    axis.set_xlabel(plain(x_label), fontsize=9)
    axis.set_ylabel(plain(y_label), fontsize=9)
    lines, labels = axis.get_legend_handles_labels()
    if lines:
        figure.legend(lines, [label[:60] for label in labels], loc="outside right upper", frameon=False, fontsize=8)
    return figure
