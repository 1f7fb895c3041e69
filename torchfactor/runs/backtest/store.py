"""A forecaster's results on disk: one Parquet file for each finished batch of origins."""

import hashlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchfactor.core.errors import FormatError
from torchfactor.core.files import atomic_path
from torchfactor.evaluation.backtest.history import History

_NAME = re.compile(r"(\d+)-(\d+)\.parquet")
_COLUMNS = ["case", "variant", "reach", "forecast", "lower", "upper", "reason"]


def fingerprint(history: History) -> str:
    """Identify the data, so that results from a file that has since changed are never taken up."""
    axes = history.axes
    labels = (axes.periods.astype(str).tolist(), axes.series.astype(str).tolist(), axes.ratios.tolist(), history.rows)
    found = hashlib.sha256(repr(labels).encode())
    found.update(np.ascontiguousarray(history.values).data)
    return found.hexdigest()[:12]


class Store:
    """The parts in one folder. Each origin has so many `cases`."""

    def __init__(self, folder: Path, cases: int) -> None:
        self.folder, self.cases = folder, cases
        names = (_NAME.fullmatch(path.name) for path in folder.glob("*.parquet"))
        self.spans = sorted((int(name[1]), int(name[2])) for name in names if name)

    def write(self, chunk: np.ndarray, part: pd.DataFrame) -> None:
        with atomic_path(self._path(chunk[0], chunk[-1] + 1)) as scratch:
            pq.write_table(pa.Table.from_pandas(part, preserve_index=False), scratch, write_page_checksum=True)

    def read(self, chunk: np.ndarray) -> list[pd.DataFrame] | None:
        """Return the parts for these origins if all were there at the start, in batches of whatever size."""
        pieces, reached, stop = [], chunk[0], chunk[-1] + 1
        for first, last in self.spans:
            if first <= reached < min(last, stop):
                pieces.append((self._path(first, last), reached, min(last, stop)))
                reached = min(last, stop)
        return [self._load(*piece) for piece in pieces] if reached == stop else None

    def _path(self, first: int, stop: int) -> Path:
        return self.folder / f"{first:06d}-{stop:06d}.parquet"

    def _load(self, path: Path, first: int, stop: int) -> pd.DataFrame:
        try:
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                part = file.read(use_threads=False).to_pandas()[_COLUMNS]
        except (pa.ArrowException, OSError, KeyError, ValueError, TypeError) as error:
            raise FormatError(f"{path} is damaged; delete it, and the backtest computes it again") from error
        return part[part["case"].between(first * self.cases, stop * self.cases - 1)]
