"""Impulse responses with their bands."""

from collections.abc import Hashable, Sequence
from itertools import product

import pandas as pd
from matplotlib.figure import Figure

from torchfactor.plots.style import COLOURS, new_figure, plain


def plot_responses(table: pd.DataFrame, series: Sequence[Hashable]) -> Figure:
    """Draw `response`, `lower` and `upper` by step, with a row per series and a column per shock."""
    shocks = table.index.unique("shock")
    figure, axes = new_figure(len(series), len(shocks), row_height=1.7, share_x=True)
    for axis, (name, shock) in zip(axes, product(series, shocks), strict=True):
        path = table.xs((name, shock), level=("series", "shock"))
        axis.fill_between(path.index, path["lower"], path["upper"], color=COLOURS[0], alpha=0.25, linewidth=0)
        axis.plot(path.index, path["response"], color=COLOURS[0], linewidth=1.1)
        axis.axhline(0, color="black", linewidth=0.5)
        axis.set_title(plain(f"{name} to {shock}"), loc="left", fontsize=8)
    return figure
