"""Start Warp, and compile and launch kernels on CUDA through it."""

import functools
import os
import threading
from array import array
from typing import Any

import torch

from torchfactor.core.kernels.spec import Specialisation

COMPILING = threading.Lock()


@functools.cache
def load_warp() -> Any:
    """Start Warp without its banner and its notice about a missing driver."""
    import warp

    level = warp.config.log_level
    warp.config.log_level = warp.LOG_ERROR
    # The notice comes from native code, so only the file descriptor can silence it.
    saved, null = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(null, 2)
        warp.init()
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(null)
        warp.config.log_level = level
    return warp


def declare(form: Specialisation) -> Any:
    """Build the Warp kernel, without compiling it."""
    warp, vector = load_warp(), _word_vector(form.spec.n_words)

    @warp.func_native("torchfactor::enter(reinterpret_cast<const torchfactor::word*>(&words[0]), thread);")
    def enter(words: vector, thread: int):  # type: ignore[valid-type,no-untyped-def]  # noqa: ANN202
        ...

    def kernel(words: vector, first_thread: int):  # type: ignore[valid-type,no-untyped-def]  # noqa: ANN202
        enter(words, first_thread + warp.tid())

    kernel.__name__ = kernel.__qualname__ = form.spec.name
    build = warp.ModuleBuildOptions(extra_cuda_preamble=form.source())
    options = {"extra_build_options": build, "enable_backward": False, "optimization_level": 3, "block_dim": form.team}
    return warp.kernel(kernel, module="unique", module_options=options, launch_bounds=(form.team, 1))


@functools.cache
def loaded(form: Specialisation, device: torch.device) -> Any:
    """Compile a specialisation, or fetch it from Warp's cache on disk, and load it quietly."""
    warp = load_warp()
    with COMPILING, warp.ScopedLogLevel(warp.LOG_WARNING):
        kernel = declare(form)
        # An empty batch: loads the module for exactly the launch settings used later.
        inputs = [_word_vector(form.spec.n_words)(), 0]
        warp.launch(kernel, dim=form.team, inputs=inputs, device=str(device), block_dim=form.team)
    return kernel


def start(form: Specialisation, device: torch.device, words: list[int], teams: int) -> None:
    """Queue teams on torch's current stream."""
    # Warp leaves its context current, which would change torch's current device.
    with torch.cuda.device(device):
        kernel, warp, packed = loaded(form, device), load_warp(), _word_vector(len(words))()
        memoryview(packed).cast("B")[:] = memoryview(array("q", words)).cast("B")
        stream = warp.stream_from_torch(torch.cuda.current_stream(device))
        warp.launch(kernel, dim=teams * form.team, inputs=[packed, 0], stream=stream, block_dim=form.team)


@functools.cache
def _word_vector(length: int) -> Any:
    """Return the type that carries addresses and sizes: wrapping each tensor costs more than a small launch."""
    warp = load_warp()
    return warp.types.vector(length=length, dtype=warp.int64)
