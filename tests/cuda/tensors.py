"""Tensors that say they are on a GPU and keep its rules, while their numbers stay in the CPU's memory.

A tensor's device is a label on its storage. One mode answers questions about devices and handles moves between
them; another sees every operator, refuses mixed devices, labels the results, and counts what a GPU would do.
"""

import contextlib
import sys
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_storage = torch._C.TensorBase.untyped_storage
_ALLOCATE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_NO_LAUNCH = _ALLOCATE | {"_unsafe_view", "resize_", "set_", "squeeze_", "unsqueeze_", "transpose_", "is_same_size"}
# The host waits for a number, a size or an error code.
_WAIT_ONLY = {"_local_scalar_dense", "_linalg_check_errors"}
_WAIT = _WAIT_ONLY | {
    "nonzero",
    "masked_select",
    "equal",
    "allclose",
    "bincount",
    "histc",
    "_linalg_eigh",
    "linalg_eig",
}
_WAIT |= {"_linalg_svd", "_unique2", "unique_dim", "unique_consecutive"}
_INDEX = {"index", "index_put", "index_put_", "_index_put_impl_"}
_BLAS = {"mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot"}
_NO_HOST_SCALARS = {"cat", "stack", "gather", "index_select", "searchsorted"}
# Sums whose order varies on CUDA, so that a resumed run would differ from an unbroken one.
_ATOMIC = {"index_add", "index_add_", "scatter_add", "scatter_add_"}


class Fault(AssertionError):
    """Something that a real GPU would refuse, or get wrong."""


@dataclass
class Ledger:
    """What a GPU would have done, by the line of the package that asked for it."""

    operators: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)  # of the host: reads and uploads
    bytes: Counter = field(default_factory=Counter)  # that the operators read and write
    atomic: Counter = field(default_factory=Counter)
    kernels: list = field(default_factory=list)  # specialisations, in the order of their launches

    @property
    def launches(self):
        return self.operators.total() + len(self.kernels)


def label_of(tensor):
    """Return the number of a tensor's GPU, or None."""
    with torch._C.DisableTorchFunction():
        return getattr(_storage(tensor), "gpu", None)


def _label(tensor, gpu):
    with torch._C.DisableTorchFunction():
        _storage(tensor).gpu = gpu
    return tensor


def _tensors(items):
    found = []
    for item in items:
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, list | tuple):
            found += _tensors(item)
    return found


def _bytes(tensor):
    count = tensor.element_size()
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        count *= size if stride else min(size, 1)
    return min(count, _storage(tensor).nbytes())


def _caller():
    frame = sys._getframe(1)
    while frame and not frame.f_globals.get("__name__", "").startswith("torchfactor."):
        frame = frame.f_back
    return f"{frame.f_globals['__name__'].removeprefix('torchfactor.')}:{frame.f_lineno}" if frame else "the caller"


class Gpus:
    """The state of all pretend GPUs."""

    def __init__(self):
        self.current = 0
        self.ledger = None
        self.largest_allocation = float("inf")  # bytes; anything larger runs out of memory
        self.target = None  # where the function in progress puts the tensors that it creates
        self.copying = False

    def wait(self):
        if self.ledger is not None:
            self.ledger.waits[_caller()] += 1

    def number(self, device):
        if isinstance(device, Tensor):
            return label_of(device)
        device = torch.device(device)
        return None if device.type != "cuda" else self.current if device.index is None else device.index

    def allocated(self, tensor, gpu):
        if (
            gpu is not None
            and self.largest_allocation is not None
            and _storage(tensor).nbytes() > self.largest_allocation
        ):
            raise torch.OutOfMemoryError("CUDA out of memory")
        return _label(tensor, gpu)

    @contextlib.contextmanager
    def unchecked(self):
        before, self.copying = self.copying, True
        try:
            yield
        finally:
            self.copying = before

    def move(self, tensor, gpu, dtype=None, copy=False):
        if label_of(tensor) == gpu:
            return tensor.to(dtype or tensor.dtype, copy=copy)
        self.wait()
        with self.unchecked():
            return self.allocated(tensor.to(dtype or tensor.dtype, copy=True), gpu)


class Operators(TorchDispatchMode):
    def __init__(self, gpus):
        super().__init__()
        self.gpus = gpus

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled, and the guard against it would import the compiler.

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        gpus, kwargs, name = self.gpus, kwargs or {}, func.overloadpacket.__name__
        if name == "lift_fresh" and gpus.target is not None and args[0].ndim and not gpus.copying:
            gpus.wait()  # A list on its way into an operator.
            _label(args[0], gpus.target)
        if gpus.copying or func.is_view:
            return func(*args, **kwargs)
        inputs = _tensors([*args, *kwargs.values()])
        labels = [getattr(_storage(tensor), "gpu", None) for tensor in inputs]
        gpu = next((label for label in labels if label is not None), None) if inputs else gpus.target
        if len(set(labels)) > 1:
            gpu = self._mixed(name, args, inputs, labels, gpu)
        result = func(*args, **kwargs)
        if gpu is None:
            return result
        if name in _BLAS and not inputs[0].is_floating_point():
            raise Fault(f"CUDA has no {name} for {inputs[0].dtype}")
        outputs = _tensors([result])
        for tensor in outputs:
            if not hasattr(_storage(tensor), "gpu") or _storage(tensor).gpu is None:
                gpus.allocated(tensor, gpu)
        if name in _ALLOCATE:  # Reading memory before writing it should show. Bytes of ones make NaN.
            result.fill_(torch.nan if result.is_floating_point() else 255 if result.dtype == torch.uint8 else 1)
        if gpus.ledger is not None and name not in _NO_LAUNCH:
            self._count(name, args, kwargs, inputs, outputs)
        return result

    def _mixed(self, name, args, inputs, labels, gpu):
        """Allow what CUDA allows, and return the result's device."""
        on_host = [tensor for tensor, label in zip(inputs, labels, strict=True) if label is None]
        one_gpu, scalars = len(set(labels) - {None}) == 1, not any(tensor.ndim for tensor in on_host)
        if name == "copy_":
            if labels[0] is None or not scalars:
                self.gpus.wait()
            return labels[0]
        if name in _INDEX and one_gpu and labels[0] is not None:
            if name == "index" or args[2].ndim == 0 or _storage(args[2]).__dict__.get("gpu") is not None:
                if not scalars:
                    self.gpus.wait()
                return gpu
        elif (
            one_gpu
            and scalars
            and name not in _NO_HOST_SCALARS | _INDEX
            and not (name[-1] == "_" and labels[0] is None)
        ):
            return gpu
        devices = ", ".join("cpu" if label is None else f"cuda:{label}" for label in labels)
        raise Fault(f"{name} got tensors on different devices ({devices}) at {_caller()}")

    def _count(self, name, args, kwargs, inputs, outputs):
        ledger, caller = self.gpus.ledger, _caller()
        masked = name in _INDEX and any(index is not None and index.dtype == torch.bool for index in args[1])
        if name in _WAIT or masked or (name == "repeat_interleave" and kwargs.get("output_size") is None):
            ledger.waits[caller] += 1
        written = sum(map(_bytes, outputs))
        if name in _WAIT_ONLY or not written:
            return
        if name in ("index", "index_select", "gather"):
            read = written
        elif name in ("index_copy_", "index_put_"):
            read = written = _bytes(inputs[-1])
        elif name.startswith("new_") or name.endswith("_like") or name in ("fill_", "zero_"):
            read = 0
        else:
            read = sum(map(_bytes, inputs[name == "copy_" :]))
        ledger.operators[caller] += 1
        ledger.bytes[caller] += read + written
        accumulates = name in _ATOMIC or (name in _INDEX and len(args) > 3 and args[3])
        if accumulates and inputs[0].is_floating_point():
            ledger.atomic[caller] += 1


_ANSWERS = {
    Tensor.device.__get__: lambda gpu: torch.device("cuda", gpu),
    Tensor.is_cuda.__get__: lambda gpu: True,
    Tensor.is_cpu.__get__: lambda gpu: False,
    Tensor.get_device: lambda gpu: gpu,
}
_FROM_DATA = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}


class Functions(TorchFunctionMode):
    def __init__(self, gpus):
        super().__init__()
        self.gpus = gpus

    def __torch_function__(self, func, types, args=(), kwargs=None):
        gpus, kwargs, name = self.gpus, dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__" and func not in _ANSWERS:
            return func(*args, **kwargs)
        own = label_of(args[0]) if args and isinstance(args[0], Tensor) else None
        if name in ("__get__", "get_device"):
            return func(*args) if own is None else _ANSWERS[func](own)
        if name in ("numpy", "__array__") and own is not None:
            raise Fault(f"a CUDA tensor cannot become a NumPy array, at {_caller()}")
        if name == "tolist" and own is not None:
            gpus.wait()
        if name in ("cpu", "cuda"):
            return gpus.move(args[0], None if name == "cpu" else gpus.number(torch.device("cuda", *args[1:])))
        if func is Tensor.to:
            return self._to(args, kwargs, own)
        if name in ("__repr__", "__reduce_ex__", "__deepcopy__"):
            with gpus.unchecked():
                result = func(*args, **kwargs)
            return _label(result, own) if name == "__deepcopy__" else result

        asked = kwargs.get("device")
        target = own if asked is None else gpus.number(asked)
        if asked is not None and target is not None:
            kwargs["device"] = "cpu"
        if func in _FROM_DATA:
            if isinstance(args[-1], Tensor):
                return gpus.move(args[-1], target, kwargs.get("dtype"), copy=func is not torch.as_tensor)
            with gpus.unchecked():
                result = func(*args, **kwargs)
            return gpus.move(result, target)
        if asked is not None and args and isinstance(args[0], Tensor) and own != target:
            with gpus.unchecked():
                return gpus.allocated(func(*args, **kwargs), target)
        if asked is None and target is None and name not in ("__getitem__", "__setitem__"):
            target = next((gpu for gpu in map(label_of, _tensors([*args, *kwargs.values()])) if gpu is not None), None)
        before, gpus.target = gpus.target, target
        try:
            return func(*args, **kwargs)
        finally:
            gpus.target = before

    def _to(self, args, kwargs, gpu):
        dtype = kwargs.get("dtype")
        for item in (*args[1:], kwargs.get("device")):
            if isinstance(item, Tensor | str | torch.device):
                gpu = self.gpus.number(item)
            if isinstance(item, Tensor | torch.dtype):
                dtype = getattr(item, "dtype", item)
        return self.gpus.move(args[0], gpu, dtype, kwargs.get("copy", False))
