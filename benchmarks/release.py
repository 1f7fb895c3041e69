"""This checkout against the last release, with the same options. It needs the project's git history.

Each piece of work in `workloads.py` runs on both versions in turn, in processes of their own.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.harness import Row, agreement
from benchmarks.workloads import WORKLOADS

RELEASE = "508f79e"
ROOT = Path(__file__).parent.parent


def _unpack(folder: Path) -> None:
    archive = subprocess.run(["git", "archive", RELEASE, "torchfactor", "conf"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise FileNotFoundError(f"the history of this checkout lacks commit {RELEASE}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    shutil.move(folder / "conf", folder / "torchfactor")


def _first_quickstart(package: Path) -> float:
    """Time the command on a machine that has never compiled a kernel."""
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"PYTHONPATH": str(package), "WARP_CACHE_PATH": folder}
        begun, code = time.perf_counter(), "import sys, torchfactor.cli; sys.exit(torchfactor.cli.main([]))"
        subprocess.run([sys.executable, "-c", code], cwd=folder, env=settings, check=True, capture_output=True)
        return time.perf_counter() - begun


def run(names: Sequence[str] = ()) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _unpack(Path(folder))
        workers = [
            subprocess.Popen(
                [sys.executable, "-m", "benchmarks.workloads"],
                cwd=place,
                env=os.environ | {"PYTHONPATH": str(ROOT)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            for place in (ROOT, folder)
        ]
        for name in names or WORKLOADS:
            results = []
            for worker in workers:
                assert worker.stdin is not None and worker.stdout is not None
                print(name, file=worker.stdin, flush=True)
                results.append(json.loads(worker.stdout.readline()))
            (ours, answer), (theirs, expected), work = *results, WORKLOADS[name]
            note = agreement("answers", abs(answer / expected - 1), work.tolerance)
            yield Row(work.title, ours, RELEASE, theirs, work.target, work.unit, note)
        for worker in workers:
            worker.communicate()
        if not names:
            times = _first_quickstart(ROOT), _first_quickstart(Path(folder))
            yield Row("The first quickstart, with its compilation", times[0], RELEASE, times[1], 1)


if __name__ == "__main__":
    for row in run(sys.argv[1:]):
        assert row.theirs is not None
        print(
            f"{row.work}: {row.ours:.3g} against {row.theirs:.3g}, {row.theirs / row.ours:.2f}x; {row.note}", flush=True
        )
