"""Stated limits, far above real use. Input beyond them is refused before anything is allocated."""

from torchfactor.core.errors import LimitError

MAX_FILE_BYTES = 1_000_000_000
MAX_FILE_CELLS = 50_000_000
MAX_PANEL_CELLS = 200_000_000
MAX_BATCH_CELLS = 4_000_000_000
MAX_STATE_SIZE = 2_000
MAX_HORIZON = 100_000


def check_file_size(file: str, size: int) -> None:
    """Refuse a file of too many bytes."""
    if size > MAX_FILE_BYTES:
        raise LimitError(f"{file} is past the limit of {MAX_FILE_BYTES:,} bytes; split it, or save it as .npy")


def check_file_cells(file: str, rows: int, columns: int) -> None:
    """Refuse a table whose enclosing rectangle has too many cells."""
    if rows * columns > MAX_FILE_CELLS:
        raise LimitError(
            f"{file} spans {rows:,} rows and {columns:,} columns, past the limit of {MAX_FILE_CELLS:,} cells; "
            "split it, or save it as .npy"
        )


def check_cells(batch: int, periods: int, series: int) -> None:
    """Refuse a panel, or a batch of them, with too many cells."""
    if periods * series > MAX_PANEL_CELLS:
        raise LimitError(
            f"a panel of {periods:,} periods and {series:,} series is past the limit of {MAX_PANEL_CELLS:,} cells"
        )
    if batch * periods * series > MAX_BATCH_CELLS:
        raise LimitError(
            f"{batch:,} panels of {periods:,} x {series:,} are past the limit of {MAX_BATCH_CELLS:,} cells "
            "in one call; fit them in parts"
        )


def check_state_size(size: int) -> None:
    """Refuse a state vector that is too long."""
    if size > MAX_STATE_SIZE:
        raise LimitError(f"the model needs {size:,} states, past the limit of {MAX_STATE_SIZE:,}")
