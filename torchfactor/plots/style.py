"""The look that all figures share. No global matplotlib setting is touched, and pyplot is not used."""

import io

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#B8A900")


class _InlineFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Show in a notebook that has not imported pyplot."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, *, width: float = 9.0, row_height: float = 2.6, share_x: bool = False
) -> tuple[Figure, list[Axes]]:
    """Open a grid of axes, listed row by row."""
    figure = _InlineFigure(figsize=(width, 0.5 + rows * row_height), dpi=110, layout="constrained")
    axes = list(figure.subplots(rows, columns, sharex=share_x, squeeze=False).flat)
    for axis in axes:
        axis.set_prop_cycle(color=COLOURS)
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25, linewidth=0.6)
        axis.set_axisbelow(True)
        axis.tick_params(labelsize=8)
    return figure, axes


def plain(label: object) -> str:
    """Make a user's label show as typed: `$` would start mathematics, and a leading `_` hide it from legends."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def time_axis(index: pd.Index) -> pd.Index:
    """Return positions that matplotlib can draw for these row labels."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "fiuM" else pd.RangeIndex(len(index))
