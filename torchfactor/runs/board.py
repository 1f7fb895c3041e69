"""TensorBoard logs, written straight to event files."""

import os
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from torchfactor.runs.names import safe_name

if TYPE_CHECKING:
    from torchfactor.core.loop import Progress

_BINS = 30
_MOST_TRACES = 16
_QUANTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9}


class Board:
    """One run in TensorBoard's list; with no folder, it logs nothing. Every call is on disk when it returns."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._writer: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._writer is not None:
            with suppress(OSError):  # A full disk has been reported by the write that met it.
                self._writer.close()

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        """Log the finite ones of these values. A slash in a tag starts a group; `safe_name` prevents that."""
        finite = {tag: float(value) for tag, value in values.items() if np.isfinite(float(value))}
        self._write(Summary(value=[Summary.Value(tag=t, simple_value=v) for t, v in finite.items()]), step)

    def histogram(self, tag: str, values: Any, step: int) -> None:
        """Log the distribution of an array's or a tensor's finite values."""
        numbers = np.asarray(values.cpu() if hasattr(values, "cpu") else values, dtype=np.float64)
        numbers = numbers[np.isfinite(numbers)]
        if self.folder is None or not len(numbers):
            return
        low, high = numbers.min(), numbers.max()
        edges = np.linspace(low, high, _BINS + 1)
        counts, _ = np.histogram(numbers, edges)
        shape = HistogramProto(min=low, max=high, num=len(numbers), sum=numbers.sum(), sum_squares=numbers @ numbers)
        shape.bucket_limit.extend(edges.tolist())
        shape.bucket.extend([0, *counts.tolist()])
        self._write(Summary(value=[Summary.Value(tag=tag, histo=shape)]), step)

    def hparams(self, values: Mapping[str, Any], row: str) -> None:
        """Make this run a row of the HParams tab; its scalars become the row's metrics."""
        self._write(hparams_pb(dict(values), trial_id=row), 0)

    def _write(self, summary: Summary, step: int) -> None:
        if self.folder is None or not summary.value:
            return
        if self._writer is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            # TensorBoard reads a run's files in the order of their names.
            name = f"events.out.tfevents.{time.time():.6f}.{os.getpid()}.{secrets.token_hex(2)}"
            self._writer = RecordWriter((self.folder / name).open("wb"))
            self._writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        self._writer.write(Event(wall_time=time.time(), step=step, summary=summary).SerializeToString())
        self._writer.flush()


class Curves:
    """A callback for `fit` that logs the objective, its change, the share converged and `Progress.extras`.

    Steps count the calls, so they go on rising when an estimator iterates in several stages. A long fit is
    logged ever more sparsely, and `close` logs its last iteration.
    """

    def __init__(self, board: Board) -> None:
        self.board, self.step = board, 0
        self._pending: Progress | None = None

    def __call__(self, progress: "Progress") -> None:
        self.step, self._pending = max(self.step + 1, progress.iteration), progress
        if progress.extras or self.step % (1 + self.step // 200) == 0:
            self.close()

    def close(self) -> None:
        progress, self._pending = self._pending, None
        if progress is None or self.board.folder is None:
            return
        values = {"converged/share": float(progress.converged.double().mean())}
        values |= _spread("objective", progress.objective) | _spread("change", progress.change)
        if values.get("change/median", 0) > 0:  # It falls too far to follow on TensorBoard's linear axis.
            values["change/log10_median"] = np.log10(values["change/median"])
        for name, tensor in progress.extras.items():
            tag = "/".join(map(safe_name, str(name).split("/")))
            if tensor.numel() > _MOST_TRACES:
                values |= _spread(tag, tensor)
            else:
                traces = tensor.flatten().tolist()
                values |= {f"{tag}/{k}" if len(traces) > 1 else tag: trace for k, trace in enumerate(traces)}
        self.board.scalars(values, self.step)


def _spread(tag: str, tensor: Any) -> dict[str, float]:
    numbers = tensor.detach().double().flatten().cpu().numpy()
    numbers = np.sort(numbers[np.isfinite(numbers)])
    if not len(numbers):
        return {}
    shares = _QUANTILES if tensor.numel() > 1 else {"median": 0.5}
    found = np.interp(np.array(list(shares.values())) * (len(numbers) - 1), np.arange(len(numbers)), numbers)
    return {f"{tag}/{name}": value for name, value in zip(shares, found, strict=True)}
