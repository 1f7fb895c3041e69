"""Specialise, compile and launch kernels. The same source and launch code serve CPU and CUDA."""

import functools
import threading
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.kernels.runtime import load_warp
from torchfactor.core.kernels.threads import in_parallel

_PRELUDE = Path(__file__).with_name("prelude.h")
_LANES = 8
_FEWEST_FOR_LANES = 3
_WORDS = 64
_HEADER = ("batch", "threads", "scratch", "scratch size")
_CUDA_SCRATCH_BYTES = 2**30
# Waking a second thread takes about as long as this many multiply-adds.
_WORK_PER_THREAD = 500_000
_COMPILING = threading.Lock()


@dataclass(frozen=True, eq=False)
class Kernel:
    """C++ source that defines `FN void run(const Args& args)` for one batch member; see `prelude.h`.

    Attributes:
        sources: files, joined in order.
        reals: names of floating tensors, read as `args.name[i]` and written by `args.name.set(i, value)`.
        examples: sets of compile-time constants. The tests compile each for CUDA.
        integers: names of int64 tensors, read and written in the same way.
        sizes: names of whole numbers given at each launch, read as `args.name`.
        within: on a CPU, run one member at a time and leave the lanes to parts of it, such as its blocks.
    """

    sources: Sequence[Path]
    reals: Sequence[str]
    examples: Sequence[Mapping[str, int]]
    integers: Sequence[str] = ()
    sizes: Sequence[str] = ()
    within: bool = False

    def lanes(self, like: Tensor) -> int:
        """Return the value of LANES for a batch like this one."""
        return _LANES if like.device.type == "cpu" and (self.within or len(like) >= _FEWEST_FOR_LANES) else 1

    def __call__(
        self,
        constants: Mapping[str, int],
        *,
        scratch: int = 0,
        work: int = 0,
        **arguments: Tensor | int | None,
    ) -> None:
        """Run the kernel on every batch member.

        Args:
            constants: compile-time constants. Each new set takes a second or so to compile, once per machine.
            scratch: numbers of working memory per member, as `args.scratch[i]`.
            work: rough multiply-adds per member, which decides whether more CPU threads pay.
            arguments: sizes and tensors by name; None for a tensor that the kernel will not touch. Tensors
                lead with the batch axis. Those that the kernel writes must be contiguous.
        """
        like = arguments[self.reals[0]]
        assert isinstance(like, Tensor)
        batch, on_cpu = like.shape[0], like.is_cpu
        if batch == 0:
            return
        lanes = self.lanes(like)
        members = 1 if self.within else lanes
        groups = -(-batch // members)
        if on_cpu:
            threads = max(1, min(torch.get_num_threads(), groups, groups * work * members // _WORK_PER_THREAD))
        else:
            threads = max(1, min(batch, _CUDA_SCRATCH_BYTES // max(1, scratch * like.element_size())))
        memory = like.new_empty(threads * scratch * lanes)
        tensors = [_dense(name, arguments[name], like, like.dtype) for name in self.reals]
        tensors += [_dense(name, arguments[name], like, torch.int64) for name in self.integers]
        words: list[Any] = [batch, threads, memory.data_ptr(), scratch]
        for tensor in tensors:
            words += (0, 0) if tensor is None else (tensor.data_ptr(), tensor.stride(0))
        words += [arguments[name] for name in self.sizes]

        kernel = _loaded(self, tuple(constants.items()), like.dtype, lanes, str(like.device))
        packed = _word_vector()()
        memoryview(packed).cast("B").cast("q")[: len(words)] = memoryview(array("q", words))
        if not on_cpu:
            warp = load_warp()
            stream = warp.stream_from_torch(torch.cuda.current_stream(like.device))
            warp.launch(kernel, dim=threads, inputs=[packed, 0], stream=stream)
            return
        # A CPU launch uses one thread but releases the GIL.
        commands = [_recorded(kernel, thread, threading.get_ident()) for thread in range(threads)]
        for command in commands:
            command.set_param_at_index(0, packed)
        in_parallel(lambda thread: commands[thread].launch(), threads)

    def specialise(self, constants: Mapping[str, int], dtype: torch.dtype, lanes: int = 1) -> Any:
        """Build the Warp kernel for one set of constants, without compiling it."""
        warp, vector = load_warp(), _word_vector()
        source = self._source(constants, dtype, lanes)

        @warp.func_native("torchfactor::enter(&words[0], thread);")
        def enter(words: vector, thread: int):  # type: ignore[valid-type,no-untyped-def]  # noqa: ANN202
            ...

        def fused(words: vector, first_thread: int):  # type: ignore[valid-type,no-untyped-def]  # noqa: ANN202
            enter(words, first_thread + warp.tid())

        build = warp.ModuleBuildOptions(extra_cpu_preamble=source, extra_cuda_preamble=source)
        options = {"extra_build_options": build, "enable_backward": False, "optimization_level": 3}
        return warp.kernel(fused, module="unique", module_options=options)

    def _source(self, constants: Mapping[str, int], dtype: torch.dtype, lanes: int) -> str:
        tensors = [*self.reals, *self.integers]
        first_size = len(_HEADER) + 2 * len(tensors)
        assert first_size + len(self.sizes) <= _WORDS
        limits = torch.finfo(dtype)
        end, loop = "words[0]", "word(thread) * LANES; first < words[0]; first += words[1] * LANES"
        if self.within:  # A run of neighbours each: threads that touch the same fresh huge page both clear it.
            edge = "(words[1] ? words[0] * (thread + {}) / words[1] : 0)".format
            end, loop = "first + 1", f"{edge(0)}; first < {edge(1)}; ++first"
        lines = [
            "namespace torchfactor {",
            f"typedef {'double' if dtype == torch.float64 else 'float'} real;",
            f"#define LANES {lanes}",
            f"constexpr real EPS = {limits.eps}, TINY = {limits.tiny**0.5}, SAFE = {limits.max**0.25};",
            *(f"constexpr int {name} = {int(value)};" for name, value in constants.items()),
            _PRELUDE.read_text(),
            "struct Args {",
            *(f"Rows<real> {name};" for name in self.reals),
            *(f"Rows<word> {name};" for name in self.integers),
            *(f"int {name};" for name in self.sizes),
            "Scratch scratch; };",
            *(path.read_text() for path in self.sources),
            "FN void enter(const wp::int64* words, int thread) {",
            "Args args; args.scratch.bind(words[2], words[3], thread, words[1]);",
            *(f"args.{name} = int(words[{first_size + i}]);" for i, name in enumerate(self.sizes)),
            f"for (word first = {loop}) {{",
            *(
                f"args.{name}.bind(words[{i}], words[{i + 1}], first, {end});"
                for name, i in zip(tensors, range(len(_HEADER), first_size, 2), strict=True)
            ),
            "run(args); } } }",
        ]
        return "\n".join(lines)


@functools.cache
def _word_vector() -> Any:
    """Return the type that carries addresses and sizes: wrapping each tensor costs more than a small launch."""
    warp = load_warp()
    return warp.types.vector(length=_WORDS, dtype=warp.int64)


@functools.cache
def _loaded(kernel: Kernel, constants: tuple[tuple[str, int], ...], dtype: torch.dtype, lanes: int, device: str) -> Any:
    """Compile a specialisation, or fetch it from Warp's cache on disk, and load it quietly."""
    warp = load_warp()
    with _COMPILING, warp.ScopedLogLevel(warp.LOG_WARNING):
        built = kernel.specialise(dict(constants), dtype, lanes)
        # An empty batch: loads the module for exactly the launch settings used later.
        warp.launch(built, dim=1, inputs=[_word_vector()(), 0], device=device)
    return built


@functools.lru_cache(maxsize=4096)
def _recorded(kernel: Any, thread: int, caller: int) -> Any:
    """Return a CPU launch to reuse, which skips most of Warp's checks. Each calling thread has its own."""
    return load_warp().launch(kernel, dim=1, inputs=[_word_vector()(), thread], device="cpu", record_cmd=True)


def _dense(name: str, tensor: Tensor | int | None, like: Tensor, dtype: torch.dtype) -> Tensor | None:
    """Check a tensor, since kernels see bare addresses, and make each of its members contiguous."""
    if tensor is None:
        return None
    assert isinstance(tensor, Tensor)
    if tensor.shape[0] != like.shape[0] or tensor.dtype != dtype or tensor.get_device() != like.get_device():
        raise TypeError(f"kernel argument {name} must be a {dtype} tensor of {len(like)} members on {like.device}")
    return tensor if tensor.is_contiguous() or tensor[0].is_contiguous() else tensor.contiguous()
