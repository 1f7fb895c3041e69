import errno
import os
import subprocess
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest
import torch

from tests.runs import toys
from torchfactor.core.devices import resolve_device
from torchfactor.runs.folder import locked
from torchfactor.runs.launch import Job, Seats

ROOT = Path(__file__).parents[3]


def results(run):
    return [(run.out / name).read_bytes() for name in ("summary.csv", "replications.parquet")]


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["launcher=host", "hydra/launcher=submitit_local"])
def test_shards_on_a_real_launcher_equal_the_unsplit_run(toy, launcher):
    toys.SEEN.clear()
    split = toy(launcher, "design.size=4", "shards=2", out="split é")
    assert not toys.SEEN, "the work must happen in other processes"
    assert results(split) == results(toy("design.size=4", out="whole"))


@pytest.mark.slow
def test_a_sweep_killed_at_random_moments_ends_like_an_undisturbed_one():
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.runner", "kills", "5"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "identical" in done.stdout


@pytest.mark.slow
def test_running_out_of_memory_halves_the_chunk(toy):
    toys.SEEN.clear()
    run = toy("estimators.one.memory=5", out="tight")
    assert max(toys.SEEN) == 4 and "chunks of 4" in run.stderr
    assert results(run) == results(toy(out="roomy"))
    assert "out of memory on a single replication" in toy("estimators.one.memory=0", out="none", code=1).stderr


@pytest.mark.slow
def test_a_failing_cell_does_not_stop_the_sweep(toy):
    run = toy("design.size=0,4,x", code=1)
    first, second, last = run.stderr.splitlines()[-3:]
    assert first == "failed: design.size=0: design: size must be positive"
    assert second.startswith("failed: design.size=x: TypeError") and "toys.py" in second
    assert last.startswith("error: 2 of 3 jobs failed")
    assert set(pd.read_csv(run.out / "summary.csv")["design.size"]) == {4}
    assert "size must be positive" in (run.out / "report.html").read_text()


@pytest.mark.slow
def test_a_second_job_waits_for_the_first(toy, monkeypatch):
    out = toy("design.size=4").out
    (cell,) = (out / "cells").iterdir()
    held, waiting, stored = threading.Event(), threading.Event(), []
    monkeypatch.setattr("torchfactor.runs.folder.print", lambda *_, **__: waiting.set(), raising=False)

    def first_job():
        with locked(out, f"{cell.name}.0"):
            held.set()
            stored.append((waiting.wait(60), len(list(cell.iterdir()))))

    thread = threading.Thread(target=first_job)
    thread.start()
    held.wait()
    toy("design.size=4", "replications=64")
    thread.join()
    assert stored == [(True, 3)] and len(list(cell.iterdir())) == 5


@pytest.mark.slow
def test_overlapping_chunks_of_two_commands_count_once(toy):
    first, second = toy(out="first"), toy("chunk_size=7", "shards=3", out="second")
    before = results(first)
    for chunk in second.out.glob("cells/*/*"):
        chunk.replace(first.out / chunk.relative_to(second.out))
    assert results(toy(out="first")) == before


@pytest.mark.slow
@pytest.mark.parametrize("writes", [0, 3, 6])
def test_a_full_disk_leaves_earlier_results_whole(toy, monkeypatch, writes):
    before, allowed = results(toy()), iter(range(writes))

    def fsync(descriptor):
        if next(allowed, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        run = toy("replications=64", code=1)
    assert "No space left on device" in run.stderr
    assert results(run) == before and not list(run.out.rglob("*.partial"))
    assert results(toy("replications=64")) == results(toy("replications=64", out="undisturbed"))


def test_jobs_on_one_host_take_distinct_gpus_and_share_its_cores(tmp_path, monkeypatch, gpus):
    def device(seats, seat, asked):
        with seats.gpu(seat, asked):
            return str(resolve_device(asked))

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    seats = Seats.share(tmp_path, [Job("", "auto", print)] * 10, -1)
    assert (seats.count, seats.threads) == (3, 5)
    with seats.taken() as first, seats.taken() as second:
        with seats.taken() as third:
            assert [device(seats, seat, "auto") for seat in (first, second, third)] == ["cuda:0", "cuda:1", "cuda:2"]
        with seats.taken() as again:
            assert again == third
    on_cpu = Seats.share(tmp_path, [Job("", "cpu", print)] * 4, -1)
    assert (on_cpu.count, on_cpu.threads, device(on_cpu, 1, "cpu")) == (4, 4, "cpu")
