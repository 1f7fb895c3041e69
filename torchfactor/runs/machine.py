"""The hardware and the software on which a check runs, in words for a report."""

import platform
import re
from contextlib import suppress
from pathlib import Path

import torch

from torchfactor.core.kernels import runtime
from torchfactor.runs.folder import versions
from torchfactor.runs.run import describe_device


def describe_machine(device: torch.device) -> dict[str, str]:
    """Name the device, its driver, the CPU and the releases that results depend on."""
    facts, releases = {"device": describe_device(device)}, versions()
    builds = {"torch": torch.__version__, "Warp": releases.get("warp-lang", "unknown")}
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        with torch.cuda.device(device):
            warp = runtime.load_warp()
        facts["device"] += f", compute capability {card.major}.{card.minor}, {card.total_memory / 2**30:.0f} GiB"
        release = _found("/proc/driver/nvidia/version", r"NVRM version:.*?\b(\d+\.\d[\d.]*)")
        facts["driver"] = f"{release}, " * bool(release) + f"for CUDA {_dotted(warp.get_cuda_driver_version())}"
        builds["Warp"] += f" built for CUDA {_dotted(warp.get_cuda_toolkit_version())}"
    processor = _found("/proc/cpuinfo", r"model name\s*: (.+)") or platform.processor() or platform.machine()
    facts["CPU"] = f"{processor}, {torch.get_num_threads()} thread(s), {platform.system()}"
    builds = {"torchfactor": releases["torchfactor"], **builds, "Python": releases["python"]}
    return facts | {"versions": ", ".join(f"{name} {release}" for name, release in builds.items())}


def _dotted(version: tuple[int, int] | None) -> str:
    return ".".join(map(str, version)) if version else "unknown"


def _found(file: str, pattern: str) -> str:
    """Return what a pattern captures in one of Linux's files about the system, or nothing."""
    with suppress(OSError):
        if match := re.search(pattern, Path(file).read_text(errors="replace")):
            return match[1]
    return ""
