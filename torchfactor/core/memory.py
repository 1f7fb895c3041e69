"""How many panels a device has room for, and how to go on when it has less."""

import gc
import os
from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")

# The working memory of simulating, fitting and scoring a panel, as a multiple of its size. Kernels hold no
# intermediates of that size, and their scratch is bounded by the half of the memory that is left aside.
_COPIES = {"fused": 16, "tensor": 40}
# CUDA's batched eigh takes a workspace for each matrix, however small. These allowances have not been measured.
_EIGH_BYTES, _EIGH_COPIES = 2**19, 4
_SIGNS = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed", "bad_alloc")


def total_memory(device: torch.device) -> int:
    """Return the device's whole memory. What is free just now would make batches differ from run to run."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    except (AttributeError, ValueError, OSError):
        return 2**32


def panels_in_memory(cells: int, device: torch.device, dtype: torch.dtype, backend: str) -> int:
    """Return how many panels of so many cells half of the memory can work on at once; possibly none."""
    if device.type == "cuda":
        # A panel's smaller Gram matrix has at most as many cells as the panel.
        copies = _COPIES["tensor" if backend == "tensor" else "fused"] + _EIGH_COPIES
        return total_memory(device) // 2 // (cells * dtype.itemsize * copies + _EIGH_BYTES)
    return total_memory(device) // 2 // (cells * dtype.itemsize * _COPIES["tensor"])


def is_out_of_memory(error: BaseException) -> bool:
    """Recognise a failed allocation. On a CPU, and in CUDA's libraries, torch raises a plain RuntimeError."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in _SIGNS)
    )


def is_out_of_gpu_memory(error: BaseException) -> bool:
    """Recognise an allocation that failed on a GPU."""
    named = any(library in str(error).lower() for library in ("cuda", "cublas", "cusolver"))
    return isinstance(error, torch.OutOfMemoryError) or (named and is_out_of_memory(error))


def release_memory() -> None:
    """Give back what a failed attempt held. Call this outside `except`, whose traceback still holds the tensors."""
    gc.collect()
    torch.cuda.empty_cache()


def halving(work: Callable[[int], T], size: int) -> tuple[T, int]:
    """Call `work(size)`, with half the size each time that memory runs out. Return the result and its size."""
    while True:
        try:
            return work(size), size
        except Exception as error:
            if size == 1 or not is_out_of_memory(error):
                raise
        release_memory()
        size //= 2


def in_batches(work: Callable[[range], T], members: range, size: int) -> list[T]:
    """Call `work` on runs of `size` members, and on shorter ones from when memory runs out."""
    results = []
    while members:
        result, size = halving(lambda count, left=members: work(left[:count]), min(size, len(members)))  # type: ignore[misc]
        results.append(result)
        members = members[size:]
    return results
