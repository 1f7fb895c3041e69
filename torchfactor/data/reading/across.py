"""What only tables with time running across need. Their grids are turned, so a series is a column here too."""

import warnings
from dataclasses import replace

import numpy as np

from torchfactor.core.errors import TorchfactorWarning
from torchfactor.data.reading import words
from torchfactor.data.reading.axis import Axis
from torchfactor.data.reading.grid import Grid
from torchfactor.data.source import listed, quoted


def without_surroundings(grid: Grid, axis: Axis | None) -> tuple[Grid, Axis | None]:
    """Drop titles, subheadings and footers, and put the labels before the dates."""
    if axis is None:
        return grid.take(columns=grid.valued.any(0)), None
    dated, positions = axis.dated, np.arange(grid.shape[1])
    below, header = positions > max(axis.columns), np.isin(positions, axis.columns)
    labelled = grid.filled[~dated].any(0) | ~grid.filled[~dated][:, below].any()
    # A row of stray text is still a series, and must fail as one.
    used = grid.valued[dated].any(0) | (2 * grid.filled[dated].sum(0) > dated.sum())
    keep = header | (below & (grid.numeric[dated].any(0) | (used & labelled)))
    if lost := [grid.text[np.argmax(grid.kind[:, c] > 0), c] for c in positions[below & ~keep & grid.filled.any(0)]]:
        grid.notes.append(f"skipped rows without values ({listed(lost, 2)})")
    order = np.arange(grid.shape[0])
    first, last = np.flatnonzero(dated)[[0, -1]]
    if not grid.filled[:first][:, keep & below].any():
        labels = (order > last) & ~grid.numeric[:, keep & below].all(1)
        order = np.concatenate([order[labels][::-1], order[~labels]])
    columns = tuple(int(keep[:column].sum()) for column in axis.columns)
    return grid.take(order, keep), replace(axis, columns=columns, labels=axis.labels[order], codes=axis.codes[order])


def warn_of_total(file: str, names: list[str], values: np.ndarray) -> None:
    """Warn about a last row that adds up the others: it may be a footer or a series."""
    if len(names) > 2 and names[-1] in words.SUMMARY and np.isfinite(values[:, -1]).any():
        total, parts = np.nan_to_num(values[:, -1]), np.nansum(values[:, :-1], 1)
        if np.allclose(total, parts, rtol=0.005):
            message = f"{file}: {quoted(names[-1])} is the sum of the other rows, and was kept; `drop` removes it"
            warnings.warn(message, TorchfactorWarning, stacklevel=7)
