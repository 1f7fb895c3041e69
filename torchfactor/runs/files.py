"""The files of a study: where to find its data, and how to write its tables."""

import os
from pathlib import Path

from torchfactor.core.errors import DataError
from torchfactor.runs.names import safe_name
from torchfactor.runs.spreadsheets import write_csv

__all__ = ["data_file", "safe_name", "write_csv"]


def data_file(name: str, publisher: str) -> Path:
    """Find a file of third-party data under $TORCHFACTOR_DATA, or say what is needed and where it comes from."""
    folder = os.environ.get("TORCHFACTOR_DATA")
    path = Path(folder or "").expanduser() / name
    if (folder or Path(name).is_absolute()) and path.exists():
        return path
    advice = f"it is not in {folder}" if folder else "set TORCHFACTOR_DATA to the folder that holds it"
    raise DataError(f"this needs the file {name}, published by {publisher}; {advice}")
