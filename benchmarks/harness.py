"""What every benchmark shares: timing, running a peer on all cores, and the row that it reports."""

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Row:
    """One comparison. Without a peer, it is a plain measurement.

    Attributes:
        work: what was done, and per what.
        ours: our cost, in `unit`.
        peer: the peer's name.
        theirs: its cost, in `unit`.
        target: the least ratio of their cost to ours that we aim for.
        unit: "s", "MB" or any other word.
        note: how closely the answers agree, and whatever else a reader needs.
    """

    work: str
    ours: float
    peer: str = ""
    theirs: float | None = None
    target: float | None = None
    unit: str = "s"
    note: str = ""


def timed(call: Callable[[], T], repeats: int = 3, warm: bool = True) -> tuple[float, T]:
    """Return the least wall time of several calls, after one that is not timed, and the last result."""
    if warm:
        call()
    best = float("inf")
    for _ in range(repeats):
        begun = time.perf_counter()
        result = call()
        best = min(best, time.perf_counter() - begun)
    return best, result


def on_all_cores(function: Callable[[Any], T], items: Sequence[Any], repeats: int = 1) -> tuple[float, list[T]]:
    """Run a per-panel peer as a careful user would: one warm, single-threaded process per core.

    The function must be importable, and the number of items a multiple of `CORES`. Neither start-up nor
    the transfer of data is timed.

    Returns:
        The seconds per item, counting all cores, and the results in order.
    """
    context = multiprocessing.get_context("spawn")
    shares = [items[len(items) * core // CORES : len(items) * (core + 1) // CORES] for core in range(CORES)]
    with context.Manager() as manager, context.Pool(CORES) as pool:
        barrier = manager.Barrier(CORES)
        parts = pool.starmap(_work, [(function, share, repeats, barrier) for share in shares], chunksize=1)
    rate = sum(len(results) / seconds for seconds, results in parts)
    return 1 / rate, [result for _, results in parts for result in results]


def _work(function: Callable[[Any], T], items: Sequence[Any], repeats: int, barrier: Any) -> tuple[float, list[T]]:
    warnings.simplefilter("ignore")
    try:
        function(items[0])  # Also loads the libraries whose threads are limited below.
    finally:
        barrier.wait()
    with threadpool_limits(1):
        return timed(lambda: [function(item) for item in items], repeats, warm=False)


def agreement(what: str, gap: float, tolerance: float) -> str:
    """Stop the benchmark unless the answers agree; return a note that says how closely they do."""
    if not gap <= tolerance:
        raise AssertionError(f"{what}: ours and the peer's differ by {gap:.2g}, more than {tolerance:g}")
    return f"{what} within {gap:.1g}"
