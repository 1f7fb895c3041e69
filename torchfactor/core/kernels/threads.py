"""Run a launch on several CPU threads.

After each parallel operator, torch's OpenMP workers spin for some milliseconds and keep any other thread off
their cores. So launches borrow those very workers where the runtime allows it, and use a pool elsewhere.
That runs Python on OpenMP's threads, which the environment variable TORCHFACTOR_OPENMP=0 turns off.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def _openmp_parallel() -> Any:
    """Return the entry point of the OpenMP runtime that torch is linked to, or None."""
    try:
        parallel = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so")).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = [_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's pool: a forked child inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"torchfactor-{process}")


def in_parallel(task: Callable[[int], object], count: int) -> None:
    """Call `task` with each number below `count`, and return when all calls have ended."""
    if count == 1:
        task(0)
        return
    waiting, errors = list(range(count)), []

    def work(_: object = None) -> None:
        try:
            while (number := _next(waiting)) is not None:
                task(number)
        except BaseException as error:  # An exception cannot cross the C stack, not even Ctrl-C.
            errors.append(error)

    if os.environ.get("TORCHFACTOR_OPENMP") != "0" and (parallel := _openmp_parallel()) is not None:
        # Always torch's own team size: a smaller team would end the spare workers.
        parallel(_TASK(work), None, torch.get_num_threads(), 0)
    else:
        others = [_pool(os.getpid()).submit(work) for _ in range(count - 1)]
        work()
        for other in others:
            other.result()
    if errors:
        raise errors[0]


def _next(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None
