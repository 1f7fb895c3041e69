"""Read a panel from the file that the user has."""

import glob
import gzip
import logging
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchfactor.core import limits
from torchfactor.core.errors import DataError, OptionError, TorchfactorWarning
from torchfactor.data.panel import Names, Panel, PanelBatch
from torchfactor.data.reading.assemble import assemble
from torchfactor.data.reading.binary import damage_reported, read_array, read_parquet, read_sheets
from torchfactor.data.reading.grid import Grid
from torchfactor.data.reading.options import Options
from torchfactor.data.reading.table import Table, holds_series, read_table
from torchfactor.data.reading.text import GUESSED_ENCODING, read_text, read_words
from torchfactor.data.source import Source, listed, quoted

PathLike = str | os.PathLike[str]
Columns = str | int | Sequence[str | int]

_SUFFIXES = {
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".gz"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".pq", ".npy"),
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_log = logging.getLogger(__name__)


def read_panel(
    path: PathLike | Sequence[PathLike],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    layout: str | None = None,
    header: int | None = None,
    dates: Columns | None = None,
    date_order: str | None = None,
    keys: Columns | None = None,
    values: Columns | None = None,
    frequency: str | None = None,
    frequencies: Mapping[str, str] | None = None,
    series: Names | None = None,
    drop: Names | None = None,
    drop_constant: bool = False,
    min_observed: float = 0,
) -> Panel | PanelBatch:
    """Read delimited text, a workbook, a Parquet file or a .npy array.

    The layout is detected. Where a file can be read in two ways, the error names the option that settles
    it. Rows, columns and sheets count from 1.

    Args:
        path: a file; a list of files, to be joined by date; or a folder or glob, one panel per file.
        sheet: a workbook's sheet, by name or number.
        encoding: of a text file without a byte-order mark.
        separator: one character, "tab" or "space".
        decimal: "." or ",".
        missing: further marks for missing values, such as -999.
        layout: "down" or "across", the way in which time runs, or "long".
        header: the row of names, or False.
        dates: the column of dates, the columns of year and period (and day), or False.
        date_order: "dmy", "mdy" or "ymd".
        keys: the columns that say which series a row of a long table belongs to.
        values: the columns that hold numbers.
        frequency: of the rows to read: "Y", "H", "Q", "M", "W", "B" (weekdays) or "D".
        frequencies: by name or pattern, the frequency of series that the rows do not show, such as {"gdp": "Q"}.
        series: as in `Panel.select`, like `drop`, `drop_constant` and `min_observed`.

    Returns:
        A `Panel`; for a folder, a glob or a stack of arrays, a list of them that `fit` takes as a batch.

    Raises:
        ValueError: the file is missing, too large, faulty or ambiguous.
    """
    options = Options(
        *(sheet, encoding, separator, decimal, missing, layout, header, dates, date_order, keys, values),
        *(frequency, frequencies, series, drop),
    )
    result = _read(path, options)
    if options.series is not None or options.drop is not None or drop_constant or min_observed:
        result = result.select(
            options.series, drop=options.drop, drop_constant=drop_constant, min_observed=min_observed
        )
    if _log.isEnabledFor(logging.INFO):
        _log.info("Read %s", result.describe())
    return result


def read_one(path: PathLike | Sequence[PathLike], **options: Any) -> Panel:
    """Call `read_panel` where only a single panel will do."""
    result = read_panel(path, **options)
    if isinstance(result, PanelBatch):
        raise OptionError(f"{path} holds a batch of {len(result)} panels, but a single panel is needed here")
    return result


def read_cells(path: PathLike) -> pd.DataFrame:
    """Read a table that describes series, from delimited text or a workbook's first sheet, as trimmed text."""
    file = Path(path).expanduser()
    is_workbook = _signature(file).startswith(_WORKBOOKS)
    limits.check_file_size(file.name, file.stat().st_size)
    grids = (
        read_sheets(file.name, file, Options()).values() if is_workbook else [read_words(file.name, file.read_bytes())]
    )
    for grid in grids:
        if grid.filled.any():
            return pd.DataFrame(grid.take(grid.filled.any(1), grid.filled.any(0)).text)
    raise DataError(f"{file.name} is empty")


def _read(path: Any, options: Options) -> Panel | PanelBatch:
    if not isinstance(path, str | os.PathLike):
        paths = list(path) if isinstance(path, Sequence) else []
        if not paths or not all(isinstance(one, str | os.PathLike) for one in paths):
            raise OptionError(f"path must name a file, a folder or a glob, or list files, not {quoted(path)}")
        files = [Path(one).expanduser() for one in paths]
        return assemble(" + ".join(file.name for file in files), [_table(f, options) for f in files], options)
    files = _batch_files(os.fspath(path))
    if not files:
        return _read_file(Path(path).expanduser(), options)
    batch, periods, series = PanelBatch(), 0, 0
    shared = os.path.commonpath([file.absolute().parent for file in files])
    for file in files:
        read = _read_file(file, options)
        if isinstance(read, Panel):
            read = PanelBatch([replace(read, _source=replace(read._source, name=os.path.relpath(file, shared)))])
        batch += read
        periods, series = max(periods, len(read[0].frame)), max(series, read[0].frame.shape[1])
        limits.check_cells(len(batch), periods, series)
    return batch


def _batch_files(path: str) -> list[Path]:
    """List a folder's or a glob's files, with numbers in their names in order; none for a single file."""
    if not path.strip():
        raise OptionError("path is empty")
    if re.match(r"[a-z]{3,}://", path):
        raise DataError(f"{path} is an address; download the file and give its path")
    expanded = os.path.expanduser(path)
    if os.path.isdir(expanded):
        found = glob.glob(os.path.join(glob.escape(expanded), "*"))
        found = [name for name in found if Path(name).suffix.lower() in _SUFFIXES]
        found = [name for name in found if not Path(name).stem.lower().startswith(("readme", "licen"))]
    elif not os.path.exists(expanded) and re.search(r"[*?[]", path):
        found = glob.glob(expanded, recursive=True) or glob.glob(expanded.replace("[", "[[]"), recursive=True)
    else:
        return []
    found = [name for name in found if os.path.isfile(name) and not Path(name).name.startswith("~$")]
    if not found:
        raise DataError(f"no data file is found in or matches {path}")
    found.sort(key=lambda name: [int(p) if p.isdecimal() else p for p in re.split(r"(\d+)", name)])
    return [Path(name) for name in found]


def _signature(path: Path) -> bytes:
    """Return a file's first bytes, which tell its format better than its name does."""
    try:
        if not path.is_file():
            raise DataError(f"{path} is not a file" if path.exists() else f"the file {path} does not exist")
        with path.open("rb") as stream:
            return stream.read(8)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error


def _read_file(path: Path, options: Options) -> Panel | PanelBatch:
    if not _signature(path).startswith(b"\x93NUMPY"):
        return assemble(path.name, [_table(path, options)], options)
    stack = read_array(path.name, path, options)

    def panel(array: np.ndarray, name: str) -> Panel:
        return Panel(pd.DataFrame(array, copy=False), _source=Source(name))

    if stack.ndim == 2:
        return panel(stack, path.name)
    return PanelBatch(panel(array, f"{path.name}[{member}]") for member, array in enumerate(stack))


def _table(path: Path, options: Options) -> Table:
    table = read_table(_grid(path, options), options)
    guessed = [one.name for one in table.series if not one.name.isascii()]
    if guessed and GUESSED_ENCODING in table.notes:
        warnings.warn(
            f"{path.name} was {GUESSED_ENCODING}; if {listed(guessed, 1)} looks wrong, set `encoding`",
            TorchfactorWarning,
            stacklevel=5,
        )
    return table


def _grid(path: Path, options: Options) -> Grid:
    start, file = _signature(path), path.name
    if start.startswith(b"\x93NUMPY"):
        raise DataError(f"{file} has no dates, so it cannot be joined to other files")
    limits.check_file_size(file, path.stat().st_size)
    if start.startswith(_WORKBOOKS):
        return _data_sheet(file, read_sheets(file, path, options), options)
    if start.startswith(b"PAR1") and not start[4:].decode("latin-1").isprintable():
        return read_parquet(file, path, options)
    if not start.startswith(b"\x1f\x8b"):
        return read_text(file, path.read_bytes(), options)
    with damage_reported(file, "a gzip file"), gzip.open(path) as stream:
        size = 0
        while chunk := stream.read(1 << 22):  # Measured first: the size that the file states may be wrong.
            size += len(chunk)
            limits.check_file_size(f"{file}, unpacked,", size)
        stream.seek(0)
        content = stream.read()
    return read_text(file, content, options)


def _data_sheet(file: str, sheets: dict[str, Grid], options: Options) -> Grid:
    """Choose the one sheet that holds series."""
    if not sheets:
        raise DataError(f"{file} has no visible sheet; name one with `sheet`")
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    ratings = {name: holds_series(grid, options) for name, grid in sheets.items()}
    best = [name for name, rating in ratings.items() if rating == max(ratings.values())]
    if len(best) > 1:
        holding = "each hold numbers" if ratings[best[0]] else "hold no numbers"
        raise DataError(f"{file}: the sheets {listed(best, 12)} {holding}; choose one with `sheet`")
    sheets[best[0]].notes.append(f"from sheet {quoted(best[0])}")
    return sheets[best[0]]
