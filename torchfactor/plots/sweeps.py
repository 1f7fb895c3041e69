"""Figures of a metric across the cells of a sweep."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfactor.plots.style import COLOURS, new_figure, plain

_MOST_FACETS, _MOST_ROWS = 12, 80
_MARKERS = "osD^vPX"


def plot_sweep(keys: pd.DataFrame, estimators: pd.Series, values: pd.Series, errors: pd.Series, metric: str) -> Figure:
    """Draw each estimator's values with bars of two standard errors.

    The numeric key with the most values runs along the axis, and the other keys make the panels. Where the
    cells form no such grid, each gets a row.

    Args:
        keys: a row per point, with the swept keys of its cell.
        estimators: each point's estimator.
        values: its value.
        errors: its standard error.
        metric: the name of the values.
    """
    points = pd.DataFrame({"estimator": list(estimators), "value": list(values), "reach": list(2 * errors)})
    points = points.replace([np.inf, -np.inf], np.nan)
    varying = [key for key in keys if keys[key].nunique() > 1]
    numeric = [key for key in varying if keys[key].dtype.kind in "if"]
    along = max(reversed(numeric), key=lambda key: keys[key].nunique(), default=None)
    points["facet"] = _describe(keys, [key for key in varying if key != along])
    facets = points["facet"].unique()
    styles = {
        name: {"color": COLOURS[k % len(COLOURS)], "marker": _MARKERS[k % len(_MARKERS)], "label": plain(name)}
        for k, name in enumerate(points["estimator"].unique())
    }
    if along is not None and len(facets) <= _MOST_FACETS and len(facets) < len(keys.drop_duplicates()):
        figure, axes = _lines(points.assign(x=list(keys[along])), styles, along, metric)
    else:
        figure, axes = _rows(points.assign(facet=_describe(keys, varying)), styles, metric)
    entries = {label: item for axis in axes for item, label in zip(*axis.get_legend_handles_labels(), strict=True)}
    columns = max(1, int(14 * figure.get_figwidth()) // (max(map(len, entries), default=0) + 8))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False, fontsize=8)
    return figure


def _describe(keys: pd.DataFrame, names: list[str]) -> list[str]:
    columns = [[str(value) if name == "label" else f"{name}={value}" for value in keys[name]] for name in names]
    return [", ".join(parts) for parts in zip(*columns, strict=True)] or [""] * len(keys)


def _lines(points: pd.DataFrame, styles: dict[str, dict], along: str, metric: str) -> tuple[Figure, list[Axes]]:
    count = points["facet"].nunique()
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = new_figure(-(-count // columns), columns, width=4.5 if count == 1 else 9.0, row_height=2.5)
    ticks = np.unique(points["x"])
    for position, (axis, (facet, part)) in enumerate(zip(axes, points.groupby("facet", sort=False), strict=False)):
        for name, line in part.sort_values("x").groupby("estimator", sort=False):
            axis.errorbar(line["x"], line["value"], line["reach"], markersize=4, linewidth=1.2, **styles[name])
        if ticks[0] > 0 and ticks[-1] >= 10 * ticks[0] and _crowding(np.log(ticks)) <= _crowding(ticks):
            axis.set_xscale("log")
            axis.minorticks_off()
        if len(ticks) <= 8:
            axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_xlabel(plain(along), fontsize=9)
        axis.set_ylabel(plain(metric) if position % columns == 0 else "", fontsize=9)
        axis.set_title(plain(facet), loc="left", fontsize=9)
        if position:
            axis.sharey(axes[0])
    axes[0].autoscale(axis="y")
    for axis in axes[count:]:
        axis.set_visible(False)
    return figure, axes


def _crowding(ticks: np.ndarray) -> float:
    return float(np.ptp(ticks) / np.diff(ticks).min())


def _rows(points: pd.DataFrame, styles: dict[str, dict], metric: str) -> tuple[Figure, list[Axes]]:
    cells = list(points["facet"].unique())
    shown = cells[:_MOST_ROWS]
    figure, (axis,) = new_figure(row_height=0.8 + len(shown) * (0.12 + 0.09 * len(styles)))
    for order, (name, style) in enumerate(styles.items()):
        part = points[(points["estimator"] == name) & points["facet"].isin(shown)]
        rows = np.array([shown.index(cell) for cell in part["facet"]]) + 0.7 * ((order + 0.5) / len(styles) - 0.5)
        axis.errorbar(part["value"], rows, xerr=part["reach"], linestyle="", markersize=4, **style)
    axis.set_yticks(range(len(shown)), [plain(cell[:70]) for cell in shown])
    axis.set_ylim(len(shown) - 0.5, -0.5)
    axis.set_xlabel(plain(metric), fontsize=9)
    if len(shown) < len(cells):
        axis.set_title(f"The first {len(shown)} of {len(cells)} cells", loc="left", fontsize=9)
    return figure, [axis]
