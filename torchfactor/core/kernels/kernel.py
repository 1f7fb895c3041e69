"""Kernels as Python calls them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.kernels.first_use import run_on_cuda
from torchfactor.core.kernels.spec import LANES, Spec
from torchfactor.core.kernels.teams import Launch
from torchfactor.core.loop import Callback, Progress
from torchfactor.core.status import Status

# The multiply-adds of one CPU thread, or of one team on CUDA, after which a launch returns. That is meant to take
# well under a second, which keeps callbacks and Ctrl-C alive and stays below a display's watchdog.
WORK_PER_LAUNCH = {"cpu": 2_000_000_000, "cuda": 200_000_000}
_TEAMS_AT_ONCE = 2048
_MOST_TRACED = 2**22


@dataclass(frozen=True, eq=False)
class Kernel(Spec):
    """A `Spec` that can be launched."""

    def __call__(
        self, constants: Mapping[str, int] | None = None, /, *, work: int = 0, side_by_side: bool = False, **given: Any
    ) -> None:
        """Run the kernel on every batch member.

        Args:
            constants: compile-time constants. Each new set takes seconds to compile, once per machine.
            work: rough multiply-adds per member, which decides whether more CPU threads pay.
            side_by_side: on a CPU, give each thread eight members at once, one in each lane of a `W`.
            given: tensors and numbers by name; None for a tensor that the kernel will not touch.
        """
        launch = Launch.of(self, constants or {}, given, LANES if side_by_side else 1, work)
        if launch.batch == 0:
            return
        if launch.device.type == "cuda":
            run_on_cuda(launch)
        else:
            launch.run()


@dataclass(frozen=True, eq=False)
class IterativeKernel(Kernel):
    """A kernel that runs a member's iterations and stopping rule itself, through library/iteration.h."""

    def __post_init__(self) -> None:
        added = {
            "writes": (*self.writes, "progress:word", "latest", "trace"),
            "settings": (*self.settings, "first", "steps", "max_iter"),
            "numbers": (*self.numbers, "tol"),
            "trial": {"steps": 2, **self.trial},
        }
        for name, value in added.items():
            object.__setattr__(self, name, value)

    def iterate(
        self,
        constants: Mapping[str, int] | None = None,
        /,
        *,
        max_iter: int,
        tol: float,
        callback: Callback | None,
        work: int,
        **given: Any,
    ) -> tuple[Tensor, Tensor]:
        """Launch until every member has stopped, and return their iterations and statuses.

        `work` is per member and iteration. The callback sees what `core.loop.iterate` would show it, after each launch.
        """
        like = next(given[a.name] for a in self.tensors if a.batched and not a.dtype and given.get(a.name) is not None)
        batch, first, running = len(like), 0, len(like)
        progress, latest = like.new_zeros(batch, 2, dtype=torch.int64), like.new_zeros(batch, 2)
        n_iter, status = progress.unbind(1)
        while running:
            steps = min(steps_per_launch(work, running, like.device), max_iter - first)
            steps = steps if callback is None else min(steps, max(1, _MOST_TRACED // batch))
            trace = None if callback is None else like.new_zeros(batch, steps, 2)
            state: dict[str, Any] = {
                "progress": progress,
                "latest": latest,
                "trace": trace,
                "first": first,
                "steps": steps,
            }
            self(constants, work=work * max(steps, 1) * running // batch, max_iter=max_iter, tol=tol, **state, **given)
            if callback is not None and trace is not None:
                done = torch.arange(first + 1, int(n_iter.max()) + 1, device=like.device)[:, None]
                shown = trace[:, : len(done)].transpose(0, 1).where((n_iter >= done)[..., None], latest)
                converged = (status == Status.OK) & (n_iter <= done)
                for iteration, values in enumerate(
                    zip(shown[..., 0], shown[..., 1], converged, strict=True), first + 1
                ):
                    callback(Progress(iteration, *values))
            first += steps
            running = int((status == Status.MAX_ITER).sum()) if first < max_iter else 0
        return n_iter.contiguous(), status.contiguous()


def steps_per_launch(work: int, members: int, device: torch.device) -> int:
    """Return how many steps of `work` multiply-adds each of these members may take in one launch."""
    at_once = _TEAMS_AT_ONCE if device.type == "cuda" else torch.get_num_threads()
    return max(1, WORK_PER_LAUNCH[device.type] // (max(work, 1) * -(-members // at_once)))
