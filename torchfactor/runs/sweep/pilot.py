"""`dry_run=true`: estimate a sweep's time and memory from a few replications of each cell."""

import weakref
from typing import Any

import pandas as pd
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchfactor.core.memory import halving
from torchfactor.runs.launch import raise_failures
from torchfactor.runs.messages import Failure, attempt
from torchfactor.runs.plan import Cell, Plan
from torchfactor.runs.report import aligned
from torchfactor.runs.sweep.experiment import Experiment
from torchfactor.runs.sweep.store import Store
from torchfactor.runs.terminal import duration, say

_SMALL = 16
_SECONDS_PER_CELL = 1.0


def estimate(plan: Plan) -> None:
    """Print the estimates. Nothing is written, and stored replications are not counted as work."""
    found = {cell.label or "the sweep": attempt(_pilot, plan, cell) for cell in plan.cells}
    errors: dict[str, str] = {label: row for label, row in found.items() if isinstance(row, Failure)}
    if rows := {label: row for label, row in found.items() if label not in errors}:
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("cell")
        seconds, memory = table["time"].sum(), table["tensors, MB"].max()
        say(aligned(table.assign(time=table["time"].map(duration))))
        say(f"\nEstimated time: {duration(seconds)} in one job, besides start-up and compilation")
        say(f"Estimated memory: {memory:,} MB of tensors per job, besides Python and torch themselves")
        say(f"Dry run: nothing was written to {plan.out}")
    raise_failures(errors, len(plan.cells))


def _pilot(plan: Plan, cell: Cell) -> dict[str, Any]:
    experiment, wanted = Experiment(cell.config), cell.config["replications"]
    chunk = min(experiment.chunk_size, wanted)

    def bytes_for_each(size: int) -> float:
        with TensorMemory() as memory:
            experiment.run(range(size))
        return memory.peak / size

    each, asked = halving(bytes_for_each, min(_SMALL, chunk))  # This pass also compiles the kernels.
    while True:  # Small batches are slower per replication, so the pilot grows while it is cheap.
        seconds, size = halving(lambda size: experiment.run(range(size)).facts["seconds"], asked)
        chunk = size if size < asked else chunk
        if size == chunk or seconds >= _SECONDS_PER_CELL / 4:
            break
        asked = min(4 * size, chunk)
    megabytes = round(each * chunk / 1e6)
    left = wanted - Store(plan.out, cell).count(range(wanted))
    return {"to run": left, "pilot": size, "chunk": chunk, "time": seconds / size * left, "tensors, MB": megabytes}


class TensorMemory(TorchDispatchMode):
    """Follows the bytes held by the tensors that are made under it, on any device."""

    def __init__(self) -> None:
        super().__init__()
        self.peak, self._allocated = 0, 0
        self._seen: set[int] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, Tensor) and id(storage := tensor.untyped_storage()) not in self._seen:
                self._seen.add(id(storage))
                self._allocated += storage.nbytes()
                weakref.finalize(storage, self._free, id(storage), storage.nbytes())
        self.peak = max(self.peak, self._allocated)
        return result

    def _free(self, identity: int, size: int) -> None:
        self._seen.discard(identity)
        self._allocated -= size
