"""What a kernel takes, and the C++ source of one of its specialisations."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import NamedTuple

import torch

PACKAGE = Path(__file__).parents[2]
LANES = 8
HEADER_WORDS = 5
_KINDS = {"real": None, "word": torch.int64, "bool": torch.bool, "double": torch.float64}
_OPENING = [f"core/kernels/library/{name}.h" for name in ("team", "memory", "packs")]
_INCLUDE = re.compile(r'#include "([\w/]+\.h)"')


class TensorArgument(NamedTuple):
    name: str
    kind: str  # its type in C++
    dtype: torch.dtype | None  # None for the kernel's floating type
    written: bool
    batched: bool


@dataclass(frozen=True, eq=False)
class Spec:
    """A C++ file that defines `run(args, work)` for one batch member; docs/kernels.md shows how to write one.

    A tensor is named as "name" if it has the floating type of the fit, and otherwise as "name:word" (int64),
    "name:bool" or "name:double". The first floating one settles the type and the device.

    Attributes:
        name: what profilers and error messages call the kernel.
        path: its file, from the package's folder.
        reads: tensors that lead with the batch axis.
        writes: those that it writes, and may read too.
        tables: tensors that it reads, which all members share.
        sizes: whole numbers that the layout of its scratch may depend on.
        settings: other whole numbers.
        numbers: floating ones.
        team: the threads for each member on CUDA, a multiple of 32.
        shared_bytes: the shared memory that `Arena::claim_shared` may hand out on CUDA.
        examples: sets of compile-time constants, which the tests compile for CUDA.
        trial: upper limits on settings, which keep the check on first use short.
    """

    name: str
    path: str
    _: KW_ONLY
    reads: Sequence[str] = ()
    writes: Sequence[str] = ()
    tables: Sequence[str] = ()
    sizes: Sequence[str] = ()
    settings: Sequence[str] = ()
    numbers: Sequence[str] = ()
    team: int = 64
    shared_bytes: int = 0
    examples: Sequence[Mapping[str, int]] = ({},)
    trial: Mapping[str, int] = field(default_factory=dict)

    @functools.cached_property
    def tensors(self) -> list[TensorArgument]:
        found = []
        for names, written, batched in (
            (self.reads, False, True),
            (self.writes, True, True),
            (self.tables, False, False),
        ):
            for name, _, kind in (entry.partition(":") for entry in names):
                found.append(TensorArgument(name, kind or "real", _KINDS[kind or "real"], written, batched))
        return found

    @property
    def n_words(self) -> int:
        return HEADER_WORDS + len(self.sizes) + len(self.settings) + len(self.numbers) + 3 * len(self.tensors)

    @functools.cached_property
    def has_scratch(self) -> bool:
        return re.search(r"\bstruct Work\b", _joined([self.path], [])) is not None

    def files(self) -> list[str]:
        """List the files of the source."""
        seen: list[str] = []
        _joined([*_OPENING, self.path, "core/kernels/library/entry.h"], seen)
        return seen


class Specialisation(NamedTuple):
    """One compilation of a kernel."""

    spec: Spec
    constants: tuple[tuple[str, int], ...]
    dtype: torch.dtype
    on_cuda: bool
    members: int = 1  # that a CPU thread takes at once, one in each lane

    @property
    def team(self) -> int:
        return self.spec.team if self.on_cuda else 1

    def source(self) -> str:
        limits, seen = torch.finfo(self.dtype), list[str]()
        macros = {
            "ON_CUDA": self.on_cuda,
            "TEAM": self.team,
            "LANES": 1 if self.on_cuda else LANES,
            "MEMBERS": self.members,
            "SHARED_BYTES": self.spec.shared_bytes,
            "HAS_WORK": self.spec.has_scratch,
        }
        lines = [
            "namespace torchfactor {",
            f"typedef {'double' if self.dtype == torch.float64 else 'float'} real;",
            *(f"#define {name} {int(value)}" for name, value in macros.items()),
            f"constexpr real EPS = {limits.eps}, TINY = {limits.tiny**0.5}, SAFE = {limits.max**0.25};",
            *(f"constexpr int {name} = {int(value)};" for name, value in self.constants),
            _joined(_OPENING, seen),
            f'#line 1 "the arguments of {self.spec.name}"',
            *_arguments(self.spec),
            _joined([self.spec.path, "core/kernels/library/entry.h"], seen),
            "}",
        ]
        return "\n".join(lines) + "\n"


def _arguments(spec: Spec) -> list[str]:
    """Declare `Sizes` and `Args`, which unpack a launch's words for one member."""
    place = iter(range(HEADER_WORDS, spec.n_words))
    sizes = [f"const int {name} = int(words[{next(place)}]);" for name in spec.sizes]
    others = [f"const int {name} = int(words[{next(place)}]);" for name in spec.settings]
    others += [f"const double {name} = as_number(words[{next(place)}]);" for name in spec.numbers]
    for tensor in spec.tensors:
        kind = tensor.kind if tensor.written else f"const {tensor.kind}"
        address, stride, count = (f"words[{next(place)}]" for _ in range(3))
        others.append(
            f"const Span<{kind}> {tensor.name}{{reinterpret_cast<{kind}*>({address}) + member * {stride}, {count}}};"
        )
    return [
        "FN double as_number(word bits) { union { word whole; double number; } both = {bits}; return both.number; }",
        "struct Sizes { const word* const words;",
        *sizes,
        "FN Sizes(const word* given) : words(given) {} };",
        "struct Args : Sizes { const word member;",
        *others,
        "FN Args(const word* given, word which) : Sizes(given), member(which) {}",
        # With several members at once: how many there are, and the arguments of each. Spare lanes repeat the last.
        "FN int n_members() const { return int(smaller(word(MEMBERS), words[0] - member)); }",
        "FN Args at(int l) const { return Args(words, member + smaller(l, n_members() - 1)); } };",
    ]


def _joined(paths: Sequence[str], seen: list[str]) -> str:
    """Paste files and those that they include, each once, with marks that let a compiler name them."""
    lines = []
    for path in paths:
        if path in seen:
            continue
        seen.append(path)
        lines.append(f'#line 1 "torchfactor/{path}"')
        for number, line in enumerate((PACKAGE / path).read_text().splitlines(), 1):
            if included := _INCLUDE.fullmatch(line):
                lines += [_joined([included[1]], seen), f'#line {number + 1} "torchfactor/{path}"']
            else:
                lines.append(line)
    return "\n".join(lines)
