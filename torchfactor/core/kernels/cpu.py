"""Compile kernels for the CPU with the Clang that Warp ships, and run them on several threads.

A Warp module would spend six seconds of each process on headers that our kernels do not use, so the compiler is
called directly. That is not part of Warp's public interface, which is why pyproject.toml pins its minor version.
"""

import ctypes
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from torchfactor.core.errors import KernelError
from torchfactor.core.kernels import runtime
from torchfactor.core.kernels.spec import Specialisation

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_OPENING = '#define WP_NO_CRT\n#include "crt.h"\n'  # The functions of C's library that Warp's linker knows.
# Each caller takes the next team's number, which lies behind the queue's counter.
_CLOSING = """extern "C" WP_API void run_team(const long long* words) {
    long long* counters = reinterpret_cast<long long*>(words[torchfactor::QUEUE]);
    const int team = __atomic_fetch_add(counters + 1, 1, __ATOMIC_RELAXED);
    if (team < words[torchfactor::TEAMS]) torchfactor::enter(words, team);
}
"""


@functools.cache
def loaded(form: Specialisation) -> Callable[[Any], None]:
    """Compile a specialisation, or fetch it from Warp's cache on disk."""
    try:
        return _load(form)
    except Exception as error:  # Warp reports a failed build as a plain Exception.
        raise KernelError(
            f"the kernel {form.spec.name} cannot be built ({error}); set WARP_CACHE_PATH to an empty folder that can "
            "be written, or install warp-lang again"
        ) from error


def _load(form: Specialisation) -> Callable[[Any], None]:
    warp = runtime.load_warp()
    source, llvm = _OPENING + form.source() + _CLOSING, warp._src.context.runtime.llvm
    digest = hashlib.sha256(source.encode() + llvm.wp_get_host_cpu_name() + llvm.wp_get_host_cpu_features()).hexdigest()
    path = Path(warp.config.kernel_cache_dir, "torchfactor", f"{form.spec.name}_{digest[:20]}.o")
    with runtime.COMPILING:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                text, built = Path(folder, "kernel.cpp"), Path(folder, "kernel.o")
                text.write_text(source)
                warp._src.build.build_cpu(str(built), str(text), extra_flags="-march=native", optimization_level=2)
                os.replace(built, path)
        handle = f"{path.stem}_{loaded.cache_info().misses}".encode()
        if llvm.wp_load_obj(os.fsencode(path), handle, False) or not (address := llvm.wp_lookup(handle, b"run_team")):
            raise OSError(f"cannot load {path}")
    return _ENTRY(address)


def start(form: Specialisation, words: list[int], teams: int) -> None:
    """Run so many threads, and return when all have ended. None of them holds the GIL.

    After each parallel operator, torch's OpenMP workers spin for some milliseconds and keep any other thread off their
    cores. So launches borrow those very workers, unless the environment variable TORCHFACTOR_OPENMP is 0.
    """
    entry, packed = loaded(form), (ctypes.c_int64 * len(words))(*words)
    if teams == 1:
        entry(packed)
    elif os.environ.get("TORCHFACTOR_OPENMP") != "0" and (parallel := _openmp_parallel()) is not None:
        parallel(entry, packed, torch.get_num_threads(), 0)  # Fewer than torch's number would end its spare workers.
    else:
        # Leaving the block waits for the threads even on Ctrl-C, so the tensors outlive their use.
        with ThreadPoolExecutor(teams - 1) as pool:
            for _ in range(teams - 1):
                pool.submit(entry, packed)
            entry(packed)


@functools.cache
def _openmp_parallel() -> Any:
    """Return the entry point of the OpenMP runtime that torch is linked to, or None."""
    try:
        parallel = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so")).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = [_ENTRY, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel
