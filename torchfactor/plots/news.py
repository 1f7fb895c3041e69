"""The way from one nowcast to the next."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torchfactor.plots.style import COLOURS, new_figure, plain

_MOST_SERIES = 15
_NEUTRAL = "#999999"


def plot_news(impacts: pd.DataFrame, blocks: pd.Series, old: float, title: str) -> Figure:
    """Draw a waterfall of the `releases` and `revisions` by series, coloured by block."""
    releases = impacts["releases"].loc[lambda impact: impact != 0].sort_values(key=abs, ascending=False)
    shown = releases.iloc[:_MOST_SERIES]
    colours = {block: COLOURS[n % len(COLOURS)] for n, block in enumerate(blocks[shown.index].unique())}
    bars = [("revisions", impacts["revisions"].sum(), _NEUTRAL)]
    bars += [(plain(name), impact, colours[blocks[name]]) for name, impact in shown.items()]
    if len(releases) > len(shown):
        bars.append((f"{len(releases) - len(shown)} other series", releases.iloc[len(shown) :].sum(), _NEUTRAL))
    names, sizes, fills = zip(*bars, strict=True)
    ends = old + pd.Series(sizes).cumsum()

    figure, (axis,) = new_figure(row_height=1.2 + 0.26 * len(bars))
    axis.use_sticky_edges = False
    drawn = axis.barh(range(len(bars)), sizes, left=ends - pd.Series(sizes), color=fills)
    axis.bar_label(drawn, [f"{size:+.2g}" for size in sizes], fontsize=7, padding=3)
    axis.set_yticks(range(len(bars)), names)
    axis.invert_yaxis()
    axis.margins(x=0.15)
    axis.axvline(old, color="black", linewidth=0.8, linestyle=":")
    axis.axvline(ends.iloc[-1], color="black", linewidth=0.8)
    axis.set_title(plain(f"{title}: from {old:.4g} (dotted) to {ends.iloc[-1]:.4g}"), loc="left", fontsize=10)
    if len(colours) > 1:
        patches = [Patch(color=colour, label=plain(block)) for block, colour in colours.items()]
        figure.legend(handles=patches, loc="outside right upper", fontsize=8, frameon=False)
    return figure
