"""Choice between the fused and the tensor path."""

import functools
import warnings
from collections.abc import Callable

import torch

from torchfactor.core.errors import TorchfactorWarning
from torchfactor.core.options import require_choice

BACKENDS = ("auto", "fused", "tensor")

SelfCheck = Callable[[torch.device], bool | None]


def use_fused(backend: str, device: torch.device, self_check: SelfCheck | None = None, *, faster: bool = True) -> bool:
    """Decide whether kernels run.

    Args:
        backend: the user's choice.
        device: where the data are.
        self_check: says whether the kernels agree with the tensor path on a tiny problem. It runs once per
            CUDA device, since no GPU has run these kernels before the user's. None means that they serve
            CPUs alone.
        faster: whether the kernels win at this shape, which settles "auto".
    """
    require_choice("backend", backend, BACKENDS)
    if backend == "tensor" or (backend == "auto" and not faster):
        return False
    return device.type == "cpu" or (device.type == "cuda" and (self_check is None or _trusted(self_check, device)))


@functools.cache
def _trusted(self_check: SelfCheck, device: torch.device) -> bool:
    try:
        agrees = self_check(device)
        if agrees or agrees is None:
            return bool(agrees)
        reason = "they disagree with the tensor path"
    except Exception as error:  # Warp reports driver and compiler trouble under many types.
        reason = f"{type(error).__name__}: {error}"
    warnings.warn(
        f"the fused kernels are not used on {device} ({reason}); the tensor path takes over",
        TorchfactorWarning,
        stacklevel=2,
    )
    return False
