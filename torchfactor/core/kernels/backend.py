"""Choice between the fused and the tensor path."""

import torch

from torchfactor.core.options import require_choice

BACKENDS = ("auto", "fused", "tensor")


def use_fused(backend: str, device: torch.device, *, faster: bool = True) -> bool:
    """Decide whether kernels run. `faster` says whether they win at this shape, which settles "auto"."""
    require_choice("backend", backend, BACKENDS)
    return device.type in ("cpu", "cuda") and (backend == "fused" or (backend == "auto" and faster))
