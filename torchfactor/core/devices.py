"""Choice of device and precision, and memory on a device."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.kernels.first_use import warp_supports

_DTYPES = {"float64": torch.float64, "float32": torch.float32}
# From how many panels for each CPU thread "auto" takes the GPU. It is an estimate: task=check measures the real figure.
_PANELS_PER_CORE = 8


def resolve_device(device: str | torch.device = "auto") -> torch.device:
    """Return the device asked for; "auto" means CUDA where there is a GPU."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise OptionError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    if chosen.type == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise OptionError(f"device={device} was asked for, but torch finds no CUDA GPU; use device=cpu")
    index = torch.cuda.current_device() if chosen.index is None else chosen.index
    if index >= torch.cuda.device_count():
        raise OptionError(f"device={device} does not exist: torch finds {torch.cuda.device_count()} GPU(s)")
    return torch.device("cuda", index)


def choose_device(device: str | torch.device, data: Any) -> torch.device:
    """Return the device for fitting these data. "auto" leaves them on their GPU, or sees whether a GPU would pay."""
    if device != "auto" or not torch.cuda.is_available():
        return resolve_device(device)
    first = data[0] if isinstance(data, list | tuple) and len(data) else data
    if isinstance(first, Tensor) and first.is_cuda:
        return first.device
    many = isinstance(data, list | tuple) or getattr(data, "ndim", 0) == 3
    return device_for(device, len(data) if many else 1)


def device_for(device: str | torch.device, panels: int) -> torch.device:
    """Return the device for so many panels. A GPU's team is slower than a CPU core, so it wins only by numbers."""
    chosen = resolve_device(device)
    if device != "auto" or chosen.type == "cpu":
        return chosen
    return (
        chosen
        if panels >= _PANELS_PER_CORE * torch.get_num_threads() and warp_supports(chosen)
        else torch.device("cpu")
    )


def resolve_dtype(dtype: str | torch.dtype = torch.float64) -> torch.dtype:
    """Return the floating type asked for, by itself or by name."""
    chosen = _DTYPES.get(dtype) if isinstance(dtype, str) else dtype
    if chosen is None or chosen not in _DTYPES.values():
        raise OptionError(f"dtype must be float64 or float32, not {dtype!r}")
    return chosen


def as_tensor(value: Any) -> Tensor:
    """Leave a tensor as it is, and read an array or nested lists as float64."""
    return value if isinstance(value, Tensor) else torch.from_numpy(np.require(value, np.float64, ["C", "W"]))


def allocate(like: Tensor, *shape: int) -> Tensor:
    """Return uninitialised memory of a floating tensor's type and device.

    On a CPU, touching fresh pages costs more than most of our passes over them. NumPy asks the system for huge
    pages where torch does not, so large results come from there.
    """
    if like.device.type != "cpu" or math.prod(shape) < 2**20:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, np.float64 if like.dtype == torch.float64 else np.float32))
