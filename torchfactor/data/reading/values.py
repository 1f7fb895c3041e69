"""Read the cells of the series as numbers, under one decimal mark for the whole file."""

import re

import numpy as np

from torchfactor.data.reading.grid import Grid
from torchfactor.data.reading.numbers import FLAGGED, MARK, NUMBER, TEXT
from torchfactor.data.reading.options import Options
from torchfactor.data.source import counted, listed, quoted

_SENTINELS = (-99.99, -999, -999.9, -999.99, -9999, -99999, -999999)


def read_values(block: Grid, wanted: np.ndarray, names: list[str], options: Options) -> np.ndarray:
    """Return the numbers in a block of data rows and series columns. Only `wanted` cells are checked."""
    for row, column in np.argwhere((block.kind == TEXT) & wanted)[:1]:
        cell = block.text[row, column]
        advice = "correct it, list it in `missing` if it marks a missing value, or `drop` the series"
        if re.fullmatch(r"\([\d.,\s]+\)", cell):
            advice = "brackets mean a negative number to some and an uncertain one to others, so rewrite it"
        raise block.error(row, column, f"{quoted(cell)} under {quoted(names[column])} is not a number; {advice}")
    numeric = (block.kind == NUMBER) & wanted
    decimal = options.decimal or _decimal_mark(block, numeric)
    values = np.where(numeric, block.point if decimal == "." else block.comma, np.nan)
    for row, column in np.argwhere(numeric & ~np.isfinite(values))[:1]:
        reason = "`decimal` asks for" if options.decimal else "most numbers here have"
        problem = f"does not fit the decimal mark {decimal!r}, which {reason}"
        raise block.error(row, column, f"{quoted(block.text[row, column])} {problem}")
    if options.missing is None:
        _refuse_sentinels(block, values)
    if decimal == ",":
        block.notes.append("decimal commas")
    if marks := sorted(set(block.text[(block.kind == MARK) & wanted])):
        block.notes.append(f"took {listed(marks)} as missing")
    unusual = [cell for cell in block.text[numeric] if cell[-1] not in "0123456789"]
    if flags := sum(FLAGGED.fullmatch(cell) is not None for cell in unusual):
        block.notes.append(f"ignored flags beside {counted(flags, 'number')}")
    if any(cell.endswith("%") for cell in unusual):
        block.notes.append("read 5% as 5")
    return values


def _decimal_mark(block: Grid, numeric: np.ndarray) -> str:
    """Go by the numbers that can be read in one way only."""
    points, commas = (int((numeric & np.isnan(other)).sum()) for other in (block.comma, block.point))
    if points or commas:
        return "." if points >= commas else ","
    doubtful = numeric & (block.point != block.comma)
    if not doubtful.any():
        return "."
    # Left are whole numbers and those like 1.234. A comma-separated file has points; so has one in which
    # every number has its three decimals, unless semicolons suggest a country that groups digits with points.
    if not any("," in cell for cell in block.text[doubtful]):
        uniform = (doubtful.sum(0) == numeric.sum(0))[doubtful.any(0)].all()
        if block.separator == "," or (uniform and block.separator != ";"):
            return "."
    row, column = np.argwhere(doubtful)[0]
    raise block.error(
        row,
        column,
        f"{quoted(block.text[row, column])} may be {block.point[row, column]:g} or {block.comma[row, column]:g}; "
        "set `decimal` to point or comma",
    )


def _refuse_sentinels(block: Grid, values: np.ndarray) -> None:
    suspects = np.isin(values, _SENTINELS)
    for column in np.flatnonzero(suspects.any(0)):
        row = int(np.argmax(suspects[:, column]))
        value = values[row, column]
        if not (values[~suspects[:, column], column] < value / 4).any():
            raise block.error(
                row,
                column,
                f"{value:g} lies far below the other values and may mark a missing one; "
                f"set `missing` to [{value:g}], or to [] if it is a value",
            )
