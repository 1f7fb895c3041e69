"""Count what a piece of work would cost a GPU, once its kernels are compiled and checked."""

import ctypes
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple
from unittest import mock

from tests.cuda.pretend import counting, library, pretend_cuda
from tests.cuda.tensors import Ledger
from torchfactor.core.kernels import first_use, teams
from torchfactor.core.trees import tree_map


@dataclass(frozen=True)
class Budget:
    """Work at a benchmark's shape, in a small batch: no count depends on the batch until it overfills the GPU.

    Attributes:
        name: the row of `scripts/bench cuda`.
        inputs: makes the arguments of `run`. Tensors among them are moved to the GPU; the first is the batch of panels.
        run: does the work.
        launches: the most kernels and operators.
        host_reads: the most waits for the device, uploads included.
        panels_moved: the most bytes that torch's operators read and write, over those of the panels.
    """

    name: str
    inputs: Callable[[], tuple]
    run: Callable[..., object]
    launches: int = 150
    host_reads: int | None = 10
    panels_moved: float | None = None


class Cost(NamedTuple):
    ledger: Ledger
    panel_bytes: int
    coalesced: float  # the share of the kernels' reads of whole panels

    @property
    def panels_moved(self):
        return self.ledger.bytes.total() / self.panel_bytes


def measure(budget):
    inputs, visits = budget.inputs(), (ctypes.c_longlong * 2)()
    run, scratch_bytes = teams.Launch.run, teams._scratch_bytes

    def known_size(*arguments):
        ledger, gpus.ledger = gpus.ledger, None
        size, gpus.ledger = scratch_bytes(*arguments), ledger
        return size

    def watched(launch):
        panels = [t for t in launch.tensors.values() if t is not None and t.shape[1:] == inputs[0].shape[1:]]
        watch, first = library(launch.form).watch_memory, panels[0].data_ptr() if panels else None
        watch(ctypes.c_void_p(first), ctypes.c_longlong(inputs[0][0].nbytes), visits)
        run(launch)
        watch(None, ctypes.c_longlong(0), visits)

    with (
        warnings.catch_warnings(action="ignore"),
        pretend_cuda() as gpus,
        mock.patch.dict(first_use.verdicts),
        mock.patch.object(first_use, "_try_out", lambda launch: None),
        mock.patch.object(teams, "_scratch_bytes", known_size),
        mock.patch.object(teams.Launch, "run", watched),
    ):
        moved = tree_map(lambda tensor: tensor.to("cuda"), inputs)
        with counting(gpus) as ledger:
            budget.run(*moved)
        assert not any(first_use.verdicts.values()), first_use.verdicts.values()
    return Cost(ledger, inputs[0].nbytes, visits[1] / visits[0] if visits[0] else 1.0)
