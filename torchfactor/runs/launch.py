"""Run a plan's jobs, here or through a Hydra launcher, and give each its own device and threads."""

import atexit
import ctypes
import gc
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchfactor.core.errors import OptionError
from torchfactor.runs.build import locate
from torchfactor.runs.folder import claimed, locked
from torchfactor.runs.messages import JobsFailed, attempt, show_warning, wants_traceback
from torchfactor.runs.plan import Cell, Plan

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


@dataclass(frozen=True)
class Job:
    """Work that can be pickled. It is called with the device to use."""

    label: str
    device: str
    work: Callable[[str], None]

    def run(self) -> str | None:
        """Do the work, and return its error if there is one."""
        return attempt(on_device_or_cpu, self.work, self.device)


def on_device_or_cpu(work: Callable[[str], None], device: str) -> None:
    """Call the work with a device, and again with the CPU if a GPU has no memory even for its smallest batch."""
    try:
        return work(device)
    except RuntimeError as error:
        from torchfactor.core.memory import is_out_of_gpu_memory, release_memory

        if device == "cpu" or not is_out_of_gpu_memory(error):
            raise
    release_memory()
    print("warning: the GPU is out of memory, and smaller batches do not help; going on with the CPU", file=sys.stderr)
    return work("cpu")


def tune_process() -> None:
    """Set up memory management for a process that does nothing but run jobs."""
    # Collecting among torch's objects, as they load and again at exit, would take most of a second.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # Every chunk needs the memory that the last one freed. Given back, it returns a page fault at a time.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_TRIM_THRESHOLD, 2**29)
        mallopt(_M_MMAP_THRESHOLD, 2**25)


def execute(plan: Plan) -> None:
    """Hand the plan to a task that takes it whole, or run the task once for each cell."""
    task = plan.config["task"]
    if task.get("scope") == "command":
        locate(task["_target_"])(plan)
        return
    with claimed(plan):
        work = partial(_run_task, plan.out, plan.command, len(plan.cells) > 1)
        jobs = [Job(cell.label, cell.config["device"], partial(work, cell)) for cell in plan.cells]
        raise_failures(run_jobs(plan, jobs), len(jobs))


def _run_task(root: Path, command: str, several: bool, cell: Cell, device: str) -> None:
    from torchfactor.runs.run import Run

    if several:
        print(f"\n{cell.label}")
    with locked(root, cell.name, announce=True):
        run = Run(cell.config | {"device": device}, root / cell.name if several else root, root, command)
        locate(cell.config["task"]["_target_"])(run)


def is_local(plan: Plan) -> bool:
    """Say whether jobs run one after another in this process."""
    return str(plan.composer.base().hydra.launcher._target_).endswith(".BasicLauncher")


def run_jobs(plan: Plan, jobs: Sequence[Job]) -> dict[str, str]:
    """Run every job, whatever happens to the others; return the errors by the jobs' labels."""
    errors = [job.run() for job in jobs] if is_local(plan) else _launch(plan, jobs)
    return {job.label: error for job, error in zip(jobs, errors, strict=True) if error}


def raise_failures(failures: dict[str, str], jobs: int) -> None:
    """List the failed jobs and raise; one cause that stopped them all is raised as it is."""
    causes = set(failures.values())
    if len(failures) == jobs and len(causes) == 1:
        raise JobsFailed(causes.pop())
    for label, error in failures.items():
        print(f"failed: {label}: {error}", file=sys.stderr)
    if failures:
        raise JobsFailed(f"{len(failures)} of {jobs} jobs failed; the same command tries them again")


def _launch(plan: Plan, jobs: Sequence[Job]) -> list[str | None]:
    launcher, folder = plan.composer.base().hydra.launcher, plan.out.resolve() / ".launcher"
    with ExitStack() as stack:
        seats = None
        # A scheduler hands out devices and cores itself. These two launchers share this host's.
        if str(launcher._target_).endswith((".JoblibLauncher", ".LocalLauncher")):
            scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            seats = Seats.share(Path(scratch), jobs, launcher.get("n_jobs", -1))
        work = partial(_remote, list(jobs), seats, os.getcwd(), list(sys.path))
        try:
            return plan.composer.launch(work, len(jobs), folder, seats.count if seats else None)
        except Exception as error:
            if wants_traceback():
                raise
            # A worker that the system kills takes the launcher's results with it, but not the stored ones.
            cause = str(error).strip().partition("\n")[0]
            return [f"the launcher stopped ({type(error).__name__}: {cause}); the same command resumes"] * len(jobs)


def _remote(jobs: Sequence[Job], seats: "Seats | None", folder: str, paths: list[str], number: int) -> str | None:
    import torch

    os.chdir(folder)
    sys.path.extend(path for path in paths if path not in sys.path)
    warnings.showwarning = show_warning
    if seats is None:
        torch.set_num_threads(int(os.environ.get("SLURM_CPUS_PER_TASK") or torch.get_num_threads()))
        return jobs[number].run()
    with seats.taken() as seat, seats.gpu(seat, jobs[number].device):
        torch.set_num_threads(seats.threads)
        return jobs[number].run()


@dataclass(frozen=True)
class Seats:
    """One host's GPUs and cores, divided among the jobs that run at once. A seat is a lock file."""

    folder: Path
    count: int
    gpus: int
    threads: int

    @classmethod
    def share(cls, folder: Path, jobs: Sequence[Job], asked: int) -> "Seats":
        """Make `asked` seats; if that is negative, one per GPU, or without GPUs one per core."""
        import torch

        if not isinstance(asked, int) or asked == 0:
            raise OptionError(f"hydra.launcher.n_jobs must be a number of jobs, or -1, not {asked!r}")
        devices = {job.device for job in jobs}
        gpus = torch.cuda.device_count() if devices & {"auto", "cuda"} else 0
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        natural = gpus or (cores if devices <= {"auto", "cpu"} else 1)
        count = min(len(jobs), asked if asked > 0 else natural)
        return cls(folder, count, gpus, max(1, cores // count))

    def gpu(self, seat: int, asked: str) -> AbstractContextManager[Any]:
        """Make a seat's GPU the current one, which "cuda" means, and which "auto" takes if the work is large enough."""
        import torch

        shared = self.gpus and asked in ("auto", "cuda")
        return torch.cuda.device(f"cuda:{seat % self.gpus}") if shared else nullcontext()

    @contextmanager
    def taken(self) -> Iterator[int]:
        """Wait for a free seat, and hold it."""
        while True:
            for seat in range(self.count):
                lock = FileLock(self.folder / str(seat))
                with suppress(Timeout):
                    lock.acquire(timeout=0)
                if lock.is_locked:
                    try:
                        yield seat
                    finally:
                        lock.release()
                    return
            time.sleep(0.2)
