"""The figure of a variance decomposition."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torchfactor.plots.style import COLOURS, new_figure, plain

_MOST_NAMES, _MOST_BARS = 60, 150
_NOISE_COLOUR = "#C8C8C8"


def plot_shares(shares: pd.DataFrame) -> Figure:
    """Stack each row's shares of variance in a bar. The last column, the idiosyncratic share, is grey."""
    figure, (axis,) = new_figure(row_height=1.0 + 0.17 * min(len(shares), _MOST_NAMES))
    rows, left = np.arange(len(shares)), np.zeros(len(shares))
    for number, (name, column) in enumerate(shares.items(), 1):
        colour = _NOISE_COLOUR if number == shares.shape[1] else COLOURS[(number - 1) % len(COLOURS)]
        right = left + column.to_numpy()
        if len(shares) <= _MOST_BARS:
            axis.barh(rows, right - left, left=left, color=colour, label=plain(name))
        else:
            axis.fill_betweenx(rows, left, right, step="mid", color=colour, linewidth=0, label=plain(name))
        left = right
    named = rows[:: -(-len(shares) // _MOST_NAMES)]
    axis.set_yticks(named, [plain(str(label)[:40]) for label in shares.index[named]])
    axis.set(xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5), xlabel="share of variance")
    axis.xaxis.set_major_formatter(PercentFormatter(1))
    axis.grid(False)
    figure.legend(loc="outside upper center", ncols=shares.shape[1], frameon=False, fontsize=9)
    return figure
