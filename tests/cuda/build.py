"""Compile kernels for the checks that stand in for a GPU. Results are kept in Warp's cache, by a hash of the source."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from torchfactor.core.kernels import runtime

HERE = Path(__file__).parent
HAS_COMPILER, HAS_PTXAS = (shutil.which(name) is not None for name in ("g++", "ptxas"))


def _cached(*parts):
    folder = Path(runtime.load_warp().config.kernel_cache_dir, "torchfactor_checks")
    folder.mkdir(parents=True, exist_ok=True)
    return folder / hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def native(source, *flags):
    """Build a kernel's source on top of teams.h, with g++."""
    source = f'#line 1 "teams.h"\n{(HERE / "teams.h").read_text()}{source}'
    path = _cached(source, flags)
    if not path.exists():
        # The fibers switch stacks, which these protections would take for an attack.
        plain = ["-fno-stack-protector", *["-fcf-protection=none"] * (platform.machine() == "x86_64")]
        scratch = f"{path}.{os.getpid()}"
        command = [
            "g++",
            "-std=c++17",
            "-w",
            "-Wno-psabi",
            "-fno-gnu-unique",
            *plain,
            *flags,
            "-xc++",
            "-",
            "-o",
            scratch,
        ]
        done = subprocess.run(command, input=source, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr[:4000]
        os.replace(scratch, path)
    return path


def ptx(form, arch):
    """Compile a specialisation as a GPU's first launch would."""
    path = _cached(form.source(), arch)
    if not path.exists():
        folder, warp = Path(f"{path}.{os.getpid()}"), runtime.load_warp()
        with warp.ScopedLogLevel(warp.LOG_WARNING):
            (built,) = warp.compile_aot_module(runtime.declare(form).module, arch=arch, module_dir=folder, use_ptx=True)
        os.replace(built, path)
        shutil.rmtree(folder)
    return path.read_text()


class Resources(NamedTuple):
    """Of one thread, but for the block's shared memory. All but the registers are bytes."""

    registers: int
    stack: int
    spilled: int
    shared: int


def resources(form, arch=80):
    """Ask NVIDIA's assembler what a specialisation needs."""
    path = _cached(form.source(), arch, "ptxas")
    if not path.exists():
        # An older assembler refuses newer PTX by its version number alone.
        text = re.sub(r"\.version \d+\.\d+", ".version 8.5", ptx(form, arch))
        done = subprocess.run(
            ["ptxas", "-v", f"-arch=sm_{arch}", "-", "-o", os.devnull], input=text, text=True, capture_output=True
        )
        assert done.returncode == 0, done.stderr
        Path(f"{path}.{os.getpid()}").write_text(done.stderr)
        os.replace(f"{path}.{os.getpid()}", path)
    patterns = (r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores", r"(\d+) bytes smem")
    return Resources(*(max(map(int, re.findall(pattern, path.read_text())), default=0) for pattern in patterns))
