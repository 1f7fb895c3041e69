"""One job of a sweep: compute the chunks that its part of a cell lacks."""

import math
import sys
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from torchfactor.core.errors import LimitError, OptionError
from torchfactor.evaluation.averages import RunningMean
from torchfactor.runs.board import Board, Curves
from torchfactor.runs.folder import locked
from torchfactor.runs.names import safe_name
from torchfactor.runs.plan import Cell
from torchfactor.runs.sweep.store import Chunk, Store
from torchfactor.runs.terminal import Advance

if TYPE_CHECKING:
    from torchfactor.runs.sweep.experiment import Experiment

# Fewer replications give too rough a standard error to stop on.
_FEWEST_FOR_TARGET = 100
_MOST_POINTS = 200
_WARM_UP = 16

Means = dict[tuple[str, str], RunningMean]


@dataclass(frozen=True)
class Shard:
    """A cell's replications, or an equal part of them."""

    out: Path
    cell: Cell
    number: int

    @property
    def span(self) -> range:
        total, shards = self.cell.config["replications"], self.cell.config["shards"]
        return range(self.number * total // shards, (self.number + 1) * total // shards)

    @property
    def label(self) -> str:
        part = f"shard {self.number}" if self.cell.config["shards"] > 1 else ""
        return ", ".join(filter(None, [self.cell.label, part])) or "the sweep"

    @property
    def store(self) -> Store:
        return Store(self.out, self.cell)

    def run(self, device: str, advance: Advance = lambda _: None) -> None:
        """Compute and store what is missing, until the replications or the target standard error are reached."""
        with locked(self.out, f"{self.cell.name}.{self.number}", announce=True), ExitStack() as stack:
            gaps = self.store.gaps(self.span)
            if not gaps:
                return
            from torchfactor.runs.sweep.experiment import Experiment

            experiment = Experiment(self.cell.config | {"device": device})
            log = _Log(self, stack, experiment.chunk_size)
            for stored in self.store.read(self.span):
                log.count(stored)
            size, warm = experiment.chunk_size, not self.cell.config["timing"]
            while gaps and not self._precise_enough(log.means):
                # Chunks end on multiples of their size, so that shards and restarts make the same batches.
                first = gaps[0].start
                span = range(first, min(gaps[0].stop, (first // size + 1) * size))
                chunk = _compute(experiment, span, log.curves if first == 0 else {}, warm)
                if len(chunk.span) < len(span):
                    span, size = chunk.span, len(chunk.span)
                    print(f"{self.label}: out of memory; going on in chunks of {size}", file=sys.stderr)
                self.store.write(chunk)
                gaps[:1] = filter(None, [range(span.stop, gaps[0].stop)])
                log.count(chunk)
                log.write(chunk, last=not gaps or self._precise_enough(log.means))
                advance(len(span))
                warm = True
            advance(sum(map(len, gaps)))

    def _precise_enough(self, means: Means) -> bool:
        config = self.cell.config
        if config["target_se"] is None or not means:
            return False
        names = list(dict.fromkeys(metric for _, metric in means))
        name = config["target_metric"] or names[0]
        if name not in names:
            raise OptionError(f"target_metric must be one of {', '.join(names)}, not {name!r}")
        # Shards are independent and of like size, so their errors average out by the root of their number.
        target = config["target_se"] * math.sqrt(config["shards"])
        watched = [mean for (_, metric), mean in means.items() if metric == name]
        return all(mean.count >= _FEWEST_FOR_TARGET and mean.standard_error <= target for mean in watched)


def _compute(experiment: "Experiment", span: range, curves: dict[str, Curves], warm: bool) -> Chunk:
    """Run these replications, or as many of the first as memory allows."""
    from torchfactor.core.memory import halving, is_out_of_gpu_memory, is_out_of_memory

    def run(size: int) -> Chunk:
        if warm:
            return experiment.run(span[:size], curves)
        experiment.run(span[: min(size, _WARM_UP)], curves)  # Keep compilation and logging out of the timings.
        return experiment.run(span[:size])

    try:
        return halving(run, len(span))[0]
    except Exception as error:
        if is_out_of_memory(error) and not is_out_of_gpu_memory(error):  # From a GPU, the CPU takes over.
            raise LimitError("out of memory on a single replication") from error
        raise


def cell_board(out: Path, cell: Cell) -> Board:
    """Open the run that is a cell's row in the HParams tab."""
    board = Board(out / "tensorboard" / "cells" / cell.name if cell.config["tensorboard"] else None)
    sweep = out.resolve().name
    board.hparams(cell.keys | {"sweep": sweep}, f"{sweep}/{cell.name}")
    return board


def cell_tag(estimator: str, metric: str) -> str:
    return f"{safe_name(estimator)}/{safe_name(metric)}"


def _running(means: dict[str, RunningMean]) -> dict[str, float]:
    return {f"running_mean/{safe_name(metric)}": mean.mean for metric, mean in means.items()}


class _Log:
    """A shard's running means, and their way into TensorBoard."""

    def __init__(self, shard: Shard, stack: ExitStack, chunk_size: int) -> None:
        config = shard.cell.config
        folder = shard.out / "tensorboard" / "live" / shard.cell.name
        folder = folder / f"shard{shard.number}" if config["shards"] > 1 else folder
        self.on = config["tensorboard"]
        self.boards = {
            name: stack.enter_context(Board(folder / safe_name(name) if self.on else None))
            for name in config["estimators"]
        }
        self.whole = stack.enter_context(Board(folder if self.on else None))
        self.row = stack.enter_context(cell_board(shard.out, shard.cell)) if shard.number == 0 else Board(None)
        self.curves = {name: Curves(board) for name, board in self.boards.items() if self.on}
        self.means: Means = defaultdict(RunningMean)
        self.done, self.written = 0, 0
        self.every = 1 + len(shard.span) // chunk_size // _MOST_POINTS

    def count(self, chunk: Chunk) -> None:
        self.done += len(chunk.span)
        for estimator, scores in chunk.scores.items():
            for metric, values in scores.metrics.items():
                self.means[estimator, metric].add(values)

    def write(self, chunk: Chunk, last: bool) -> None:
        self.written += 1
        if not self.on or ((self.written - 1) % self.every and not last):
            return
        for estimator, scores in chunk.scores.items():
            self.curves[estimator].close()
            board = self.boards[estimator]
            if self.done == len(chunk.span):  # A cell may be one chunk, and one point makes no curve.
                for count in (2**power for power in range(3, (self.done - 1).bit_length())):
                    early = {metric: RunningMean.of(values[:count]) for metric, values in scores.metrics.items()}
                    board.scalars(_running(early), count)
            board.scalars(_running({metric: self.means[estimator, metric] for metric in scores.metrics}), self.done)
            for metric, values in scores.metrics.items():
                board.histogram(f"metrics/{safe_name(metric)}", values, self.done)
        self.whole.scalars({"throughput/replications_per_second": len(chunk.span) / chunk.facts["seconds"]}, self.done)
        self.row.scalars({cell_tag(*key): mean.mean for key, mean in self.means.items()}, self.done)
