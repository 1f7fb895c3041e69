"""What the kernels that build on `kernels/filter.h` take, and the launch of a single pass."""

import functools
from bisect import bisect_left
from enum import IntEnum
from itertools import accumulate, chain
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.kernels.kernel import Kernel
from torchfactor.statespace.diffuse.sparse import ONE, Layout, Part, Solution, System

SIZES = ("periods", "series", "rows", "states", "columns", "n_entries", "n_coefficients", "n_drivers")
SETTINGS = ("integrated", "concentrated")
ANY_SIZE = {"STATES": 0, "COLUMNS": 0}
_OPTIONAL = ("gradient", "mean", "variance", "errors", "weights")
AUGMENTED = Kernel(
    "augmented_filter",
    "statespace/diffuse/kernels/augmented.h",
    reads=("data", "coefficients", "drivers"),
    writes=(*Solution._fields, *_OPTIONAL),
    tables=("table:word",),
    sizes=(*SIZES, "task"),
    settings=(*SETTINGS, "joint"),
    shared_bytes=16_384,
    examples=[ANY_SIZE],
)
# In tiny systems the loops cost more than their arithmetic. A large batch repays a compilation for its sizes.
_WIDEST_UNROLLED, _FEWEST_UNROLLED = 10, 256
_FEWEST_SIDE_BY_SIDE = 3


class Task(IntEnum):
    LIKELIHOOD = 0
    SCORE = 1
    SMOOTH = 2
    TRACE = 3


def launch(system: System, task: Task, joint: bool = False, **outputs: Tensor) -> Solution:
    """Run one pass, which fills the `outputs` that its task has."""
    batch, effects = len(system.data), system.layout.effects
    solution = Solution(*(system.data.new_empty(batch, *shape) for shape in ((), (effects,), (effects, effects), ())))
    given = arguments(system) | dict.fromkeys(_OPTIONAL) | outputs
    given |= {"coefficients": system.coefficients, "task": task, "joint": joint, **solution._asdict()}
    AUGMENTED(constants(system), side_by_side=batch >= _FEWEST_SIDE_BY_SIDE, work=work(system), **given)
    return solution


def constants(system: System) -> dict[str, int]:
    states, columns = system.layout.states, system.layout.effects + 1
    unrolled = states + columns <= _WIDEST_UNROLLED and len(system.data) >= _FEWEST_UNROLLED
    return {"STATES": states, "COLUMNS": columns} if unrolled else ANY_SIZE


def work(system: System) -> int:
    """Estimate the multiply-adds of a pass in one direction."""
    layout, (_, periods, series) = system.layout, system.data.shape
    return periods * (series + 4) * (layout.states + 2) * (layout.states + layout.effects + 1)


def arguments(system: System, n_coefficients: int | None = None) -> dict[str, Any]:
    """Return the data, drivers, table, `SIZES` and `SETTINGS`."""
    layout, (_, periods, series) = system.layout, system.data.shape
    count = n_coefficients or system.coefficients.shape[1]
    table, n_entries = _table(layout, series, count, system.data.device)
    sizes = (periods, series, layout.rows, layout.states, layout.effects + 1, n_entries, count, system.drivers.shape[2])
    tensors = {"data": system.data, "drivers": system.drivers, "table": table}
    return tensors | dict(zip(SIZES, sizes, strict=True)) | {name: getattr(system, name) for name in SETTINGS}


@functools.lru_cache(maxsize=64)
def _table(layout: Layout, series: int, n_coefficients: int, device: torch.device) -> tuple[Tensor, int]:
    """Pack the entries as `Entries` reads them, with the transposed transition as a last part; also count them.

    First come each entry's row, column, coefficient and driver, then where each row of each part starts, then where
    each list of entries starts, and then those lists.
    """
    by_row, transposed = (Part.LOADINGS, Part.EFFECTS, Part.NOISE), len(Part)
    entries = [tuple(entry) for entry in layout.entries]
    entries += [
        (transposed, e.column, e.row, e.coefficient, e.driver) for e in layout.entries if e.part == Part.TRANSITION
    ]
    entries.sort()
    starts = [
        bisect_left(entries, (part, row))
        for part in range(transposed + 1)
        for row in range(max(layout.states, layout.rows))
    ]
    lists: list[list[int]] = [[] for _ in range(n_coefficients + 3)]
    for number, (part, row, _, coefficient, driver) in enumerate(entries):
        if coefficient != ONE and part != transposed:
            lists[coefficient].append(number)
        if driver != ONE:
            unobserved = part in by_row and row >= series
            lists[n_coefficients + (2 if part == transposed else 0 if unobserved else 1)].append(number)
    words = [*(number for entry in entries for number in entry[1:]), *starts, len(entries)]
    words += [*accumulate(map(len, lists), initial=len(words) + len(lists) + 1), *chain(*lists)]
    return torch.tensor(words).to(device, non_blocking=True), len(entries)
