"""Names and tables that stay text wherever they go, and the folder of third-party data."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchfactor.core.errors import DataError
from torchfactor.core.files import atomic_path

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_NAME = 120  # bytes; file systems allow 255
_DEVICE_NAMES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?( \([\d.e+-]+\))?", re.IGNORECASE)


def digest(value: Any) -> str:
    """Return a short fingerprint of plain data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def safe_name(name: object) -> str:
    """Make a file name or a TensorBoard tag. A name that loses characters gains a fingerprint of itself."""
    text = str(name).replace(" ", "_")
    clean = re.sub(r"[^\w.,=+-]+", "_", text).strip(".").lstrip("-")
    clean = clean.encode()[:_LONGEST_NAME].decode(errors="ignore")
    if clean and clean == text and not _DEVICE_NAMES.match(clean):
        return clean
    return f"{clean.replace('.', '_')}_{digest(str(name))}"


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(value, tuple):
        return tuple(map(_inert, value))
    if isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def has_row_labels(table: "pd.DataFrame") -> bool:
    """Say whether a table's index is more than an unnamed count of its rows."""
    import pandas as pd

    return any(name is not None for name in table.index.names) or not isinstance(table.index, pd.RangeIndex)


def write_csv(table: "pd.DataFrame", path: str | os.PathLike[str], *, index: bool | None = None) -> None:
    """Write a table in one step, with its row labels if it has any. Text that starts like a formula is quoted."""
    index = has_row_labels(table) if index is None else index
    safe = table.copy(deep=False)
    for position, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            safe.isetitem(position, table.iloc[:, position].map(_inert))
    for axis in ("index", "columns"):
        labels = getattr(table, axis)
        labels = labels.map(_inert) if labels.dtype.kind == "O" and len(labels) else labels
        setattr(safe, axis, labels.set_names([_inert(name) for name in labels.names]))
    with atomic_path(path) as scratch:
        safe.to_csv(scratch, index=index, lineterminator="\n", encoding="utf-8")


def data_file(name: str, publisher: str) -> Path:
    """Find a file of third-party data under $TORCHFACTOR_DATA, or say what is needed and where it comes from."""
    folder = os.environ.get("TORCHFACTOR_DATA")
    path = Path(folder or "").expanduser() / name
    if (folder or Path(name).is_absolute()) and path.exists():
        return path
    advice = f"it is not in {folder}" if folder else "set TORCHFACTOR_DATA to the folder that holds it"
    raise DataError(f"this needs the file {name}, published by {publisher}; {advice}")
