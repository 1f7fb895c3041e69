"""TensorBoard logs, written straight to event files."""

import math
import os
import secrets
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import groupby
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
# Every iteration before this one is logged, then every second one for as many more, then every third, and so on.
_DENSE_STEPS = 20
_WRITE_EVERY, _MOST_WAITING = 0.5, 2**22  # seconds; numbers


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
        finite = {tag: float(value) for tag, value in values.items() if math.isfinite(float(value))}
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

    Steps count the calls, so they go on rising when an estimator iterates in several stages. An iteration may take
    a kernel less time than one line of a log takes Python. So a fast fit is logged ever more sparsely, and its
    iterations wait on their device, to be read and written together twice a second. `close` logs the last one.
    """

    def __init__(self, board: Board) -> None:
        self.board, self.step = board, 0
        self._skipped: Progress | None = None
        self._waiting: list[tuple[int, dict[str, Any]]] = []
        self._numbers, self._due = 0, time.monotonic() + _WRITE_EVERY

    def __call__(self, progress: "Progress") -> None:
        self.step = max(self.step + 1, progress.iteration)
        if self.board.folder is None:
            return
        self._skipped = progress
        if time.monotonic() >= self._due or self._numbers > _MOST_WAITING:
            self.close()
        elif progress.extras or self.step % (1 + self.step // _DENSE_STEPS) == 0:
            self._keep()

    def close(self) -> None:
        """Write all that waits, up to the latest iteration."""
        self._keep()
        waiting, self._waiting, self._numbers = self._waiting, [], 0
        for _, alike in groupby(waiting, lambda entry: [(name, value.shape) for name, value in entry[1].items()]):
            steps, values = zip(*alike, strict=True)
            curves = _curves(values)
            for step, row in zip(steps, np.column_stack(list(curves.values())).tolist(), strict=True):
                self.board.scalars(dict(zip(curves, row, strict=True)), step)
        self._due = time.monotonic() + _WRITE_EVERY

    def _keep(self) -> None:
        """Copy an iteration's values, which the estimator may go on to change."""
        import torch

        progress, self._skipped = self._skipped, None
        if progress is not None:
            parts = [progress.converged, progress.objective, progress.change]
            values = {"": torch.stack(parts).detach().view(3, -1)}
            values |= {f"/{name}": tensor.detach().flatten().clone() for name, tensor in progress.extras.items()}
            self._waiting.append((self.step, values))
            self._numbers += sum(tensor.numel() for tensor in values.values())


def _curves(values: Sequence[dict[str, Any]]) -> dict[str, np.ndarray]:
    """Return each tag's values at some iterations, reading from the device once for each kind."""
    import torch

    read = {name: torch.stack([each[name] for each in values]).double().cpu().numpy() for name in values[0]}
    converged, objective, change = read.pop("").swapaxes(0, 1)
    curves = {"converged/share": converged.mean(1)} | _spread("objective", objective) | _spread("change", change)
    median = curves["change/median"]  # It falls too far to follow on TensorBoard's linear axis.
    curves["change/log10_median"] = np.log10(np.where(median > 0, median, np.nan))
    for name, traces in read.items():
        tag, count = "/".join(map(safe_name, name[1:].split("/"))), traces.shape[1]
        if count > _MOST_TRACES:
            curves |= _spread(tag, traces)
        else:
            curves |= {f"{tag}/{k}" if count > 1 else tag: trace for k, trace in enumerate(traces.T)}
    return curves


def _spread(tag: str, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """Return quantiles of each row's finite values; NaN if it has none."""
    shares, finite = _QUANTILES if numbers.shape[1] > 1 else {"median": 0.5}, np.isfinite(numbers)
    ordered = np.sort(np.where(finite, numbers, np.nan))
    ranks = np.outer(np.maximum(finite.sum(1) - 1, 0), list(shares.values()))
    low, high = (np.take_along_axis(ordered, rounded(ranks).astype(int), 1) for rounded in (np.floor, np.ceil))
    return {f"{tag}/{name}": row for name, row in zip(shares, (low + (high - low) * (ranks % 1)).T, strict=True)}
