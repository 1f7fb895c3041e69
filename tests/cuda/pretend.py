"""Two pretend GPUs, on which the package takes its real CUDA branch.

    with pretend_cuda() as gpus, counting(gpus) as ledger:
        PCA().fit(data, device="cuda")

Only torch.cuda and Warp's driver calls are replaced. Kernels run in their CUDA form, with whole teams (teams.h).
"""

import contextlib
import ctypes
import functools
from types import SimpleNamespace
from unittest import mock

import torch

from tests.cuda import build
from tests.cuda.tensors import Fault, Functions, Gpus, Ledger, Operators
from torchfactor.core.kernels import first_use, runtime

COUNT, MEMORY = 2, 2**31


@functools.cache
def library(form):
    built = ctypes.CDLL(str(build.native(form.source(), "-O1", "-shared", "-fPIC")))
    built.launch.restype = ctypes.c_char_p
    return built


class Warp:
    """Warp, with a driver."""

    def __init__(self, gpus, real):
        self.gpus, self.real = gpus, real

    def __getattr__(self, name):
        return getattr(self.real, name)

    def get_cuda_device_count(self):
        return COUNT

    def get_cuda_driver_version(self):
        return (13, 0)

    def get_device(self, name):
        return SimpleNamespace(arch=80)

    def stream_from_torch(self, stream):
        return stream

    def launch(self, kernel, dim, inputs, stream=None, device=None, block_dim=None):
        self.gpus.current = torch.device(device or stream.device).index  # As Warp leaves its context current.
        if self.gpus.ledger is not None and stream is not None:  # Without a stream, it only loads the module.
            self.gpus.ledger.kernels.append(kernel)
        if fault := library(kernel).launch(ctypes.byref(inputs[0]), dim // block_dim, block_dim):
            raise Fault(f"{kernel.spec.name}: {fault.decode()}")


@contextlib.contextmanager
def pretend_cuda():
    """Yield the `Gpus`. Afterwards, `first_use.verdicts` forgets the kernels that failed."""
    gpus = Gpus()
    warp = Warp(gpus, runtime.load_warp())

    @contextlib.contextmanager
    def on_device(device):
        before, gpus.current = gpus.current, gpus.number(device)
        try:
            yield
        finally:
            gpus.current = before

    cuda = {
        "is_available": lambda: True,
        "device_count": lambda: COUNT,
        "current_device": lambda: gpus.current,
        "device": on_device,
        "current_stream": lambda device=None: SimpleNamespace(device=device),
        "synchronize": lambda device=None: gpus.wait(),
        "empty_cache": lambda: None,
        "_lazy_init": lambda: None,
        "get_device_name": lambda device=None: "a pretend GPU",
        "get_device_properties": lambda device=None: SimpleNamespace(total_memory=MEMORY, major=8, minor=0),
    }
    driver = {"load_warp": lambda: warp, "declare": lambda form: form}
    with mock.patch.multiple(torch.cuda, **cuda), mock.patch.multiple(runtime, **driver):
        try:
            with Operators(gpus), Functions(gpus):
                yield gpus
        finally:
            for key in [key for key, verdict in first_use.verdicts.items() if verdict is not None]:
                del first_use.verdicts[key]


@contextlib.contextmanager
def counting(gpus):
    """Yield a `Ledger` of what happens meanwhile."""
    gpus.ledger = Ledger()
    try:
        yield gpus.ledger
    finally:
        gpus.ledger = None


def failed_kernels():
    return [verdict for verdict in first_use.verdicts.values() if verdict is not None]
