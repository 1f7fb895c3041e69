"""Check each specialisation when a GPU first meets it, and go on without the GPU if it fails.

The CPU's form of the same source is the reference, and also what takes over: it is faster than the tensor path,
whose loops over time cost a GPU thousands of launches.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchfactor.core.errors import KernelError, TorchfactorWarning
from torchfactor.core.kernels import runtime
from torchfactor.core.kernels.spec import Specialisation
from torchfactor.core.kernels.teams import Launch

_MEMBERS_COMPARED = 3
_TOLERANCES = {torch.float64: 1e-7, torch.float32: 1e-2}
OLD_DRIVER = (
    "Warp cannot use this GPU. Its wheel on PyPI needs driver R580 or later and compute capability 7.5; with a CUDA 12 "
    "driver or an older card, install the CUDA 12 build of warp-lang from the releases of github.com/NVIDIA/warp"
)

# Why each specialisation that has been tried on a device cannot run there; None if it can.
verdicts: dict[tuple[Specialisation, torch.device], str | None] = {}


def warp_supports(device: torch.device) -> bool:
    """Say whether Warp's build suits the driver and the card."""
    with torch.cuda.device(device):
        warp = runtime.load_warp()
    if device.index >= warp.get_cuda_device_count():
        return False
    return warp.get_device(str(device)).arch >= min(warp.get_cuda_supported_archs())


def run_on_cuda(launch: Launch) -> None:
    """Launch on the GPU if the kernel works there, and otherwise on the CPU."""
    key = (launch.form, launch.device)
    try:
        if key not in verdicts:
            _record(key, _try_out(launch))
        if verdicts[key] is None:
            return launch.run()
    except (torch.OutOfMemoryError, KernelError, TorchfactorWarning):  # None of these is the GPU's fault.
        raise
    except Exception as error:  # Warp reports trouble with drivers and compilers under many types.
        if "out of memory" in str(error):
            raise torch.OutOfMemoryError(str(error)) from error
        _record(key, f"the kernel {launch.spec.name} failed ({error}); update the driver and warp-lang")
    host = launch.copied(Tensor.cpu)
    host.run()
    for ours, found in zip(launch.written(), host.written(), strict=True):
        ours.copy_(found)


def _record(key: tuple[Specialisation, torch.device], verdict: str | None) -> None:
    known = any(device == key[1] and other is not None for (_, device), other in verdicts.items())
    verdicts[key] = verdict
    if verdict is not None and not known:
        message = f"on {key[1]}, {verdict}. Until then such kernels run on the CPU; backend='tensor' stays on the GPU"
        warnings.warn(message, TorchfactorWarning, stacklevel=2)


def _try_out(launch: Launch) -> str | None:
    """Run the first few members briefly on both devices."""
    if not warp_supports(launch.device):
        return OLD_DRIVER
    limits = {name: min(launch.values[name], most) for name, most in launch.spec.trial.items()}
    trial = replace(launch, values={**launch.values, **limits})

    def results(copy: Callable[[Tensor], Tensor]) -> list[Tensor]:
        part = trial.copied(copy, _MEMBERS_COMPARED)
        part.run()
        return [tensor.cpu().double().reshape(len(tensor), -1) for tensor in part.written() if tensor.numel()]

    found, expected = results(Tensor.clone), results(Tensor.cpu)
    gaps, allowed = _gaps(found, expected), _TOLERANCES[launch.dtype]
    if not (gaps <= allowed).all(0).any():
        # Some results are not determined to rounding, such as the eigenvectors of equal eigenvalues.
        gaps[_gaps(results(_nudged), expected) > allowed / 100] = 0
    if (gaps <= allowed).all(0).any():
        return None
    return f"the kernel {launch.spec.name} disagrees with its CPU form; please report what task=check prints"


def _gaps(found: list[Tensor], expected: list[Tensor]) -> Tensor:
    """Return the largest differences (tensors, members), over the largest values."""
    gaps = []
    for ours, theirs in zip(found, expected, strict=True):
        same = (ours == theirs) | (ours.isnan() & theirs.isnan())
        size = theirs.nan_to_num(0.0, 0.0, 0.0).abs().amax(1).clamp_min(1e-300)
        gaps.append(((ours - theirs).abs().masked_fill(same, 0).amax(1) / size).nan_to_num(torch.inf))
    return torch.stack(gaps)


def _nudged(tensor: Tensor) -> Tensor:
    """Copy to the CPU, with each number moved by a few rounding errors."""
    copy = tensor.cpu()
    if not copy.is_floating_point():
        return copy
    pattern = torch.arange(copy.numel(), dtype=copy.dtype).square().sin().view(copy.shape)
    return copy * (1 + 4 * torch.finfo(copy.dtype).eps * pattern)
