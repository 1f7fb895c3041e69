"""Workbooks, Parquet files and NumPy arrays."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from torchfactor.core.errors import DataError, OptionError, TorchfactorError
from torchfactor.core.limits import check_cells, check_file_cells, check_file_size
from torchfactor.data.reading.grid import Grid
from torchfactor.data.reading.numbers import NUMBER
from torchfactor.data.reading.options import Options
from torchfactor.data.source import listed, quoted

_CELL_REFERENCE = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')


@contextmanager
def damage_reported(file: str, kind: str) -> Iterator[None]:
    """Turn the many errors that a library raises on a damaged file into one."""
    try:
        yield
    except (TorchfactorError, KeyboardInterrupt, SystemExit, MemoryError, GeneratorExit):
        raise
    except BaseException as error:  # A panic in Rust code is not an Exception.
        cause = str(error).partition("\n")[0]
        raise DataError(f"{file} is damaged, protected or not {kind} ({cause})") from error


def read_sheets(file: str, path: Path, options: Options) -> dict[str, Grid]:
    """Return the sheet asked for, or all the visible ones."""
    with damage_reported(file, "a workbook"), path.open("rb") as stream:
        if stream.read(2) == b"PK":
            _check_archive(file, path)
        stream.seek(0)
        workbook = CalamineWorkbook.from_filelike(stream)
        sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets]
        if options.sheet is None:
            chosen = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        else:
            chosen = [name for name in names if name.casefold() == str(options.sheet).casefold()]
            chosen = chosen or [name for number, name in enumerate(names, 1) if number == options.sheet]
            if not chosen:
                raise OptionError(f"sheet: {file} has no sheet {options.sheet!r}, only {listed(names, 12)}")
        grids = {}
        for name in chosen:
            sheet = workbook.get_sheet_by_name(name)
            bottom, right = sheet.end or (0, 0)
            check_file_cells(file, bottom + 1, right + 1)
            label = f"{file}, sheet {quoted(name)}" if len(names) > 1 else file
            grids[name] = _typed_grid(label, sheet.to_python(skip_empty_area=False), options)
        return grids


def _check_archive(file: str, path: Path) -> None:
    """Refuse a workbook that unpacks past the limits. One far-away cell makes a sheet a huge rectangle."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if not any(member.filename.startswith(("xl/", "content.xml")) for member in members):
            raise DataError(f"{file} is a zip archive, not a workbook; unpack it first")
        check_file_size(f"{file}, unpacked,", sum(member.file_size for member in members))
        for member in members:
            if "worksheets/" not in member.filename or not member.filename.endswith(".xml"):
                continue
            height, widest, tail = 0, b"", b""
            with archive.open(member) as stream:
                while chunk := stream.read(1 << 22):
                    if found := _CELL_REFERENCE.findall(tail + chunk):
                        letters, numbers = (set(part) for part in zip(*found, strict=True))
                        height = max(height, *map(int, numbers))
                        widest = max(widest, *letters, key=lambda name: (len(name), name))
                    tail = chunk[-200:]
            width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(widest)))
            check_file_cells(file, height, width)


def read_parquet(file: str, path: Path, options: Options) -> Grid:
    """Return a Parquet table with its names as row 1 and any pandas index as its first columns."""
    with damage_reported(file, "a Parquet file"), path.open("rb") as stream:
        table = pq.ParquetFile(stream)
        about = table.metadata
        check_file_cells(file, about.num_rows, about.num_columns)
        unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        check_file_size(f"{file}, unpacked,", unpacked)
        for column in table.schema_arrow:
            if pa.types.is_nested(column.type):
                raise DataError(f"{file}: column {quoted(column.name)} holds lists or records, not values")
        pd.PeriodIndex([], freq="M").array.__arrow_array__()  # Registers the type in which pandas stores periods.
        frame = table.read().to_pandas()
    names = [".".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name or frame.index.start > 1:
        names = [*frame.index.names, *names]
        columns = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)] + columns
    cells = np.empty((len(frame) + 1, len(names)), object)
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        cells[0, position] = name
        cells[1:, position] = column.to_numpy(object, na_value=None)
    return _typed_grid(file, cells, options, header=0)


def _typed_grid(file: str, cells: Any, options: Options, header: int | None = None) -> Grid:
    grid = Grid.of(file, [[_spelled(cell) for cell in row] for row in cells], options, header=header)
    # A stored number is what it is, whatever decimal mark the cells of text use.
    stored = np.array([[not isinstance(cell, str) for cell in row] for row in cells], bool).reshape(grid.shape)
    stored &= grid.kind == NUMBER
    grid.comma[stored] = grid.point[stored]
    return grid


def _spelled(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    if cell is None or cell is pd.NaT:
        return ""
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def read_array(file: str, path: Path, options: Options) -> np.ndarray:
    """Return a .npy file as (time, series) or (batch, time, series)."""
    with damage_reported(file, "a .npy file of numbers"):
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)  # Its size is checked before it is read.
    if mapped.dtype.kind not in "fiub" or not 1 <= mapped.ndim <= 3 or not mapped.size:
        raise DataError(
            f"{file} must hold real numbers shaped (time, series) or (batch, time, series), "
            f"not {mapped.dtype} shaped {mapped.shape}"
        )
    if mapped.ndim == 1:
        mapped = mapped[:, None]
    elif options.layout == "across":
        mapped = mapped.swapaxes(-1, -2)
    check_cells(*(1, *mapped.shape)[-3:])
    values = np.array(mapped, np.float64, order="C")
    for mark in options.missing or ():
        values[values == pd.to_numeric(mark, errors="coerce")] = np.nan
    return values
