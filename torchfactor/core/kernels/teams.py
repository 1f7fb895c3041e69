"""One launch of a kernel: its arguments, its scratch memory, and how many teams share the batch."""

import ctypes
import functools
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfactor.core.kernels import cpu, runtime
from torchfactor.core.kernels.spec import HEADER_WORDS, Spec, Specialisation

# Waking a second CPU thread takes about as long as this many multiply-adds.
_WORK_PER_THREAD = 500_000
# More teams than a GPU holds at once gain little, and scratch takes at most this share of its memory.
_MOST_TEAMS, _SCRATCH_SHARE = 16_384, 0.25


@dataclass(frozen=True, eq=False)
class Launch:
    """A kernel's arguments, checked, since it sees bare addresses."""

    spec: Spec
    constants: tuple[tuple[str, int], ...]
    tensors: Mapping[str, Tensor | None]
    values: Mapping[str, Any]
    batch: int
    dtype: torch.dtype
    device: torch.device
    members: int
    work: int

    @classmethod
    def of(cls, spec: Spec, constants: Mapping[str, int], given: dict[str, Any], members: int, work: int) -> "Launch":
        tensors = {argument.name: given.pop(argument.name) for argument in spec.tensors}
        present = [(argument, tensor) for argument in spec.tensors if (tensor := tensors[argument.name]) is not None]
        like = next((tensor for argument, tensor in present if argument.dtype is None), present[0][1])
        real = like.dtype if like.is_floating_point() else torch.float64
        batch, device = present[0][1].shape[0], like.device
        for (name, _, dtype, written, batched), tensor in present:
            if tensor.dtype != (dtype or real) or tensor.device != device or (batched and tensor.shape[0] != batch):
                raise TypeError(f"{name} of {spec.name} must have {batch} members of {dtype or real} on {device}")
            if not tensor.is_contiguous() and not (batched and tensor[0].is_contiguous()):
                if written:
                    raise TypeError(f"{spec.name} writes {name}, so each of its members must be contiguous")
                tensors[name] = tensor.contiguous()
        if odd := given.keys() ^ {*spec.sizes, *spec.settings, *spec.numbers}:
            raise TypeError(f"{spec.name} lacks or does not take {sorted(odd)}")
        return cls(spec, tuple(constants.items()), tensors, given, batch, real, device, members, work)

    @property
    def form(self) -> Specialisation:
        on_cuda = self.device.type == "cuda"
        return Specialisation(self.spec, self.constants, self.dtype, on_cuda, 1 if on_cuda else self.members)

    def written(self) -> list[Tensor]:
        tensors = (self.tensors[argument.name] for argument in self.spec.tensors if argument.written)
        return [tensor for tensor in tensors if tensor is not None]

    def copied(self, copy: Callable[[Tensor], Tensor], count: int | None = None) -> "Launch":
        """Return the launch on copies of its tensors, or of their first `count` members."""
        tensors = {}
        for argument in self.spec.tensors:
            tensor = self.tensors[argument.name]
            part = tensor[:count] if tensor is not None and argument.batched else tensor
            tensors[argument.name] = None if part is None else copy(part).contiguous()
        device = next(tensor.device for tensor in tensors.values() if tensor is not None)
        return replace(self, tensors=tensors, batch=min(self.batch, count or self.batch), device=device)

    def words(self) -> list[int]:
        """Lay out the arguments as `Args` reads them, after the header of library/entry.h."""
        spec = self.spec
        words = [int(self.values[name]) for name in (*spec.sizes, *spec.settings)]
        words += [struct.unpack("q", struct.pack("d", self.values[name]))[0] for name in spec.numbers]
        for argument in spec.tensors:
            if (tensor := self.tensors[argument.name]) is None:
                words += (0, 0, 0)
            elif argument.batched:
                words += (tensor.data_ptr(), tensor.stride(0), tensor.numel() // self.batch)
            else:
                words += (tensor.data_ptr(), 0, tensor.numel())
        return words

    def run(self) -> None:
        form, words = self.form, self.words()
        size = _scratch_bytes(form, self.device, tuple(words[: len(self.spec.sizes)])) if self.spec.has_scratch else 0
        queue = (ctypes.c_int64 * 2)()
        if form.on_cuda:
            teams, scratch = _cuda_scratch(self.batch, size, self.device)
            address = scratch.data_ptr()
        else:
            groups = -(-self.batch // self.members)
            teams = max(1, min(torch.get_num_threads(), groups, self.batch * self.work // _WORK_PER_THREAD))
            # NumPy asks the system for huge pages, which are far cheaper to touch.
            memory = np.empty(teams * size + 64, np.uint8)
            address = (memory.__array_interface__["data"][0] + 63) // 64 * 64
        _start(form, self.device, [self.batch, teams, address, size, ctypes.addressof(queue), *words], teams)


def _start(form: Specialisation, device: torch.device, words: list[int], teams: int) -> None:
    if form.on_cuda:
        runtime.start(form, device, words, teams)
    else:
        cpu.start(form, words, teams)


@functools.lru_cache(maxsize=4096)
def _scratch_bytes(form: Specialisation, device: torch.device, sizes: tuple[int, ...]) -> int:
    """Ask the kernel how much scratch a team needs."""
    answer = torch.zeros(2, dtype=torch.int64, device=device)
    rest = [0] * (form.spec.n_words - HEADER_WORDS - len(sizes))
    _start(form, device, [0, 1, 0, 0, answer.data_ptr(), *sizes, *rest], 1)
    return int(answer[0])


def _cuda_scratch(batch: int, size: int, device: torch.device) -> tuple[int, Tensor]:
    """Find memory for as many teams as possible."""
    allowed = int(torch.cuda.get_device_properties(device).total_memory * _SCRATCH_SHARE)
    teams = max(1, min(batch, _MOST_TEAMS, allowed // max(size, 1)))
    while True:
        try:
            return teams, torch.empty(teams * size, dtype=torch.uint8, device=device)
        except torch.OutOfMemoryError:
            if teams == 1:
                raise
            teams //= 2
