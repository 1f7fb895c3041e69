"""Whole sweeps through the command line: peak memory, and the time spent outside simulation and estimation.

Two longer demonstrations run on their own:

    python -m benchmarks.runner million
    python -m benchmarks.runner kills 20
"""

import contextlib
import io
import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import Row
from torchfactor.cli import main
from torchfactor.runs.folder import read_record
from torchfactor.runs.sweep.store import Store

DYNAMIC = ("model=dynamic", "design.n_periods=60", "design.n_series=20", "design.missing=0.1")
WIDE = ("model=dynamic", "model.lags=2", "design.n_periods=200", "design.n_series=100", "design.missing=0.1")
TINY = ("model=pca", "design.n_periods=12", "design.n_series=6", "design.n_factors=1")


@dataclass(frozen=True)
class Usage:
    seconds: float
    working: float  # of those, in simulation and estimation
    megabytes: float


def measure(arguments: Sequence[str], replications: int) -> Usage:
    """Run a sweep as a user would, in a new process and a new folder."""
    with tempfile.TemporaryDirectory() as out:
        line = [sys.executable, "-m", "torchfactor.cli", *arguments, f"replications={replications}", f"out={out}"]
        begun = time.perf_counter()
        with subprocess.Popen(line, stdout=subprocess.DEVNULL) as process:
            # The parent's own peak is passed on through exec on Linux, so ask the child's new address space.
            peak = 0
            while process.poll() is None:
                peak = max(peak, _peak_bytes(process.pid))
                time.sleep(0.05)
        seconds = time.perf_counter() - begun
        if process.returncode:
            raise AssertionError(f"{' '.join(line)} failed")
        (cell,) = read_record(Path(out))["cells"]
        chunks = Store(Path(out), cell).read(range(replications))
        return Usage(seconds, sum(chunk.facts["simulating_and_fitting"] for chunk in chunks), peak / 1e6)


def _peak_bytes(pid: int) -> int:
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return 1024 * int(line.split()[1])
    return 0


def run() -> list[Row]:
    for sweep in (DYNAMIC, WIDE):
        measure(sweep, 16)  # Compile the kernels.
    small, large = measure(DYNAMIC, 10_000), measure(DYNAMIC, 100_000)
    outside = large.seconds - large.working
    marginal = (outside - small.seconds + small.working) / (large.seconds - small.seconds)
    work = "Sweep of 100,000 dynamic fits, T=60, n=20"
    rows = [
        Row(
            f"{work}: time outside simulation and estimation",
            100 * outside / large.seconds,
            unit="%",
            note=f"aim: under 10%; {outside:.1f} of {large.seconds:.1f} s, start-up and report included; "
            f"{marginal:.1%} of each further replication",
        )
    ]
    wide = measure(WIDE, 40_000)
    outside = wide.seconds - wide.working
    note = f"aim: under 10%; {outside:.1f} of {wide.seconds:.1f} s"
    rows.append(Row("The same for 40,000 fits, T=200, n=100", 100 * outside / wide.seconds, unit="%", note=note))
    if small.megabytes:  # Only Linux tells.
        growth = f"{large.megabytes / small.megabytes:.2f}x the {small.megabytes:.0f} MB at 10,000"
        rows.append(
            Row(f"{work}: peak memory", large.megabytes, unit="MB", note=f"aim: under 2 GB and 1.25x; {growth}")
        )
    return rows


def million() -> None:
    """Show that memory stays flat as replications grow a hundredfold."""
    measure(TINY, 16)
    for replications in (10_000, 100_000, 1_000_000):
        usage = measure(TINY, replications)
        print(f"{replications:>9,} replications: {usage.megabytes:.0f} MB, {usage.seconds:.1f} s")


def kills(count: int) -> None:
    """Kill a sweep at random moments, from its start-up to its report, and compare with an undisturbed one."""
    import torch

    torch.set_num_threads(1)  # Forking saves each attempt the imports, but needs a process without threads.
    chunks, chance = 8 * count, random.Random(0)
    sweep = ["-m", *TINY[:2], "design.n_series=6,8", "design.missing=0.1", "model.max_iter=5", "show=[trace_r2]"]
    sweep += ["device=cpu", "backend=tensor", "chunk_size=16", f"replications={8 * chunks}"]
    with tempfile.TemporaryDirectory() as root:
        calm, killed = Path(root, "calm"), Path(root, "killed")
        _quietly([*sweep, f"out={calm}"])
        stored = []
        for due in (0, *sorted(chance.sample(range(1, chunks - 8), count - 2)), chunks):
            process = multiprocessing.get_context("fork").Process(target=_quietly, args=([*sweep, f"out={killed}"],))
            process.start()
            while process.is_alive() and len(list(killed.glob("cells/*/*.parquet"))) < due:
                time.sleep(0.002)
            time.sleep(chance.uniform(0, 0.03))
            process.kill()
            process.join()
            if process.exitcode == -9:
                stored.append(len(list(killed.glob("cells/*/*.parquet"))))
        _quietly([*sweep, f"out={killed}"])
        for name in ("summary.csv", "replications.parquet"):
            if not stored or (calm / name).read_bytes() != (killed / name).read_bytes():
                raise AssertionError(f"{name} differs after {len(stored)} kills")
    print(f"{len(stored)} kills, with {stored} of {chunks} chunks stored: the results are identical, byte for byte")


def _quietly(arguments: Sequence[str]) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if main(arguments):
            raise AssertionError(f"process {os.getpid()} failed")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["million"]:
            million()
        case ["kills", number]:
            kills(int(number))
        case _:
            sys.exit(__doc__)
