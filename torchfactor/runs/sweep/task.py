"""`task=simulate`: run a sweep's shards, then publish what they stored."""

import shlex
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from torchfactor.core.errors import OptionError
from torchfactor.runs.folder import claimed, versions
from torchfactor.runs.launch import Job, is_local, raise_failures, run_jobs
from torchfactor.runs.plan import Plan
from torchfactor.runs.sweep.options import check_sweep

if TYPE_CHECKING:
    from torchfactor.runs.sweep.shard import Shard
    from torchfactor.runs.terminal import Advance

_POLL_SECONDS = 2.0


def simulate(plan: Plan) -> None:
    """Run or resume a sweep."""
    check_sweep(plan.cells)
    if plan.config["dry_run"]:
        from torchfactor.runs.sweep.pilot import estimate

        estimate(plan)
        return
    with claimed(plan):
        _sweep(plan)


def _sweep(plan: Plan) -> None:
    # These take a second to import, which an error in the config should not wait for.
    from torchfactor.runs.sweep.publish import publish
    from torchfactor.runs.sweep.shard import Shard, cell_board, cell_tag
    from torchfactor.runs.terminal import say

    numbers = range(plan.config["shards"]) if plan.config["shard"] is None else [plan.config["shard"]]
    shards = [Shard(plan.out.absolute(), cell, number) for cell in plan.cells for number in numbers]
    pending = [shard for shard in shards if shard.store.gaps(shard.span)]
    if not pending:
        _check_devices(plan)
        say(f"{plan.out} already holds every replication; for a fresh run, choose another out")
    errors = _run(plan, shards, pending) if pending else {}
    record = {"cells": plan.cells, "command": plan.command, "versions": versions()}
    results = publish(plan.out, record, errors)
    for found in (found for found in results if found.rows and pending):
        with cell_board(plan.out, found.cell) as board:
            own = [row for row in found.rows if row["estimator"] in found.metrics]
            board.scalars({cell_tag(row["estimator"], row["metric"]): row["mean"] for row in own}, found.done)
    if results and plan.config["tensorboard"]:
        say(f"Curves: tensorboard --logdir {shlex.quote(str(plan.out))}")
    if not results and not errors:
        raise OptionError("no metric applies to this design and these estimators; add one under `metrics`")
    raise_failures(errors, len(shards))


def _check_devices(plan: Plan) -> None:
    """Refuse a device that is not there, though no job is left to find that out."""
    for device in {cell.config["device"] for cell in plan.cells} - {"auto", "cpu"} if is_local(plan) else ():
        from torchfactor.core.devices import resolve_device

        resolve_device(device)


def _run(plan: Plan, shards: Sequence["Shard"], pending: Sequence["Shard"]) -> dict[str, str]:
    from torchfactor.runs.terminal import progress, say

    def stored() -> int:
        return sum(shard.store.count(shard.span) for shard in shards)

    total, done = sum(len(shard.span) for shard in shards), stored()
    if done:
        say(f"Resuming {plan.out}: {done:,} of {total:,} replications are stored")
    with progress("replications", total, done) as advance:
        if is_local(plan):
            jobs = [Job(s.label, s.cell.config["device"], partial(s.run, advance=advance)) for s in pending]
            return run_jobs(plan, jobs)
        with _polling(stored, advance):
            return run_jobs(plan, [Job(s.label, s.cell.config["device"], s.run) for s in pending])


@contextmanager
def _polling(count: Callable[[], int], advance: "Advance") -> Iterator[None]:
    """Follow other processes' progress by what they store."""
    finished = threading.Event()

    def follow(seen: int) -> None:
        while not finished.wait(_POLL_SECONDS):
            now = count()
            advance(now - seen)
            seen = now

    thread = threading.Thread(target=follow, args=(count(),), daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
