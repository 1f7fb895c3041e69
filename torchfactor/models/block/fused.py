"""The start and the ERM iterations (Cicconi 2008) as one kernel, for models with one grouping.

The notation is that of `erm`. R counts the common factors, and Q the most factors of a block.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfactor.core.devices import allocate
from torchfactor.core.kernels.launch import Kernel
from torchfactor.core.loop import Outcome
from torchfactor.core.status import Status
from torchfactor.core.trees import put, take
from torchfactor.models.block.erm import Solution, State
from torchfactor.models.block.layout import Layout, Structure
from torchfactor.models.block.start import LEAST_NOISE, start
from torchfactor.models.block.stopping import FLAT, Rule
from torchfactor.models.common.components import variance_floor
from torchfactor.models.common.panels import Panels

# Products within a block cost its size per series, and its start the square of that. Larger blocks do without.
_LARGEST = 64
# The kernels keep matrices of this order in registers and on the stack.
_MOST_LOADINGS = 16
# The status of a panel that the kernel gives back untouched.
UNSTARTED = -1
_CONSTANTS = {
    "LARGEST": _LARGEST,
    "UNSTARTED": UNSTARTED,
    "OK": Status.OK,
    "MAX_ITER": Status.MAX_ITER,
    "FAILURE": Status.NUMERICAL_FAILURE,
}

BALANCED, GAPS = (
    Kernel(
        [Path(__file__).parent / "kernels" / f"{name}.h" for name in ("tiles", "load", "algebra", *variant, "iterate")],
        reals=(
            *("values", "observed", "squares", "counts", "limits", "copy", "mean", "scale"),
            *(*State._fields, "block_factors", "loglik"),
        ),
        integers=("members", "edges", "columns", "outcome"),
        sizes=(
            *("periods", "series", "slots", "tiles", "width", "gram_size"),
            *("max_iter", "by_angle", "by_gain", "raw", "standardize", "begin", "finish"),
        ),
        examples=[{"R": 1, "Q": 1, **_CONSTANTS}],
        within=True,
    )
    for variant in (("start", "balanced"), ("gaps",))
)


class Raw(NamedTuple):
    """Where the kernel puts what it learns from balanced data that are not yet standardised."""

    copy: Tensor
    mean: Tensor
    scale: Tensor
    standardize: bool


def suits(structure: Structure) -> bool:
    """Say whether the kernels can fit this model."""
    return len(structure.groupings) == 1 and structure.free.shape[1] <= _MOST_LOADINGS


@dataclass(frozen=True, eq=False)
class Kernels:
    """The kernels, set up for one layout. Blocks of like size share a tile, one per lane; see `tiles.h`.

    Attributes:
        layout: the blocks.
        structure: their index tensors.
        sizes: (tiles,) slots, falling.
        tables: "members" (slots, lanes) series, "edges" (tiles + 1,) first slots, and "columns" (tiles, rank,
            lanes) positions among the block factors; -1 is padding.
    """

    layout: Layout
    structure: Structure
    sizes: np.ndarray
    tables: dict[str, Tensor]

    @classmethod
    def of(cls, layout: Layout, structure: Structure, like: Tensor) -> "Kernels":
        ((blocks, owner),) = layout.active()
        lanes, loose = BALANCED.lanes(like), owner < 0
        # Series in no block are cut into blocks without factors.
        owner = np.where(loose, len(blocks) + (loose.cumsum() - 1) // np.bincount(owner[~loose]).min(), owner)
        counts = np.bincount(owner)
        falling = np.argsort(-counts, kind="stable")
        tile, lane = np.divmod(falling.argsort(), lanes)
        sizes = counts[falling[::lanes]]
        edges, order = np.r_[0, sizes.cumsum()], owner.argsort(kind="stable")
        within = np.arange(len(owner)) - np.repeat(counts.cumsum() - counts, counts)
        members = np.full((edges[-1], lanes), -1)
        members[edges[tile[owner[order]]] + within, lane[owner[order]]] = order
        leaves = structure.leaves
        columns = np.full((len(sizes), leaves.used.shape[1], lanes), -1)
        columns[tile[: len(blocks)], :, lane[: len(blocks)]] = leaves.columns.where(leaves.used > 0, -1).cpu().numpy()
        tables = {"members": members, "edges": edges, "columns": columns}
        return cls(layout, structure, sizes, {k: torch.tensor(v, device=like.device).long() for k, v in tables.items()})

    @property
    def can_start(self) -> bool:
        """Whether the kernel finds the start of a balanced panel itself."""
        return bool(self.sizes[0] <= _LARGEST)

    def step(self, panels: Panels, state: State) -> tuple[State, Tensor]:
        """Do what `erm.step` does."""
        found = self.launch(panels, state, Rule(1), finish=False)
        return found.outcome.state, found.loglik

    def run(self, panels: Panels, rule: Rule) -> Solution:
        """Iterate from the paper's start."""
        if not (panels.balanced and self.can_start):
            return self.launch(panels, start(self.layout, self.structure, panels), rule)
        found = self.launch(panels, None, rule)
        left = (found.outcome.status == UNSTARTED).nonzero()[:, 0]  # Too close eigenvalues for subspace iteration.
        if len(left):
            rest = take(panels, left)
            put(found, left, self.launch(rest, start(self.layout, self.structure, rest), rule))
        return found

    def launch(
        self, panels: Panels, state: State | None, rule: Rule, *, finish: bool = True, raw: Raw | None = None
    ) -> Solution:
        """Iterate in one launch.

        Args:
            panels: the data. With `raw`, they are the user's own, and their `squares` are filled in.
            state: where to begin; None for the paper's start.
            rule: when to stop.
            finish: estimate all factors, and the log likelihood, at the last parameters.
            raw: standardise the data too.
        """
        (batch, periods, series), new = panels.values.shape, panels.values.new_zeros
        common, packed, width = self.structure.n_factors, self.structure.free.shape[1], len(self.structure.sources)
        if state is None:
            result = State(new(batch, series, packed), new(batch, series), new(batch, periods, common))
        else:
            result = State(*(tensor.clone(memory_format=torch.contiguous_format) for tensor in state))
        block_factors, loglik = allocate(panels.values, batch, periods * finish, width), new(batch)
        outcome = panels.lengths.new_zeros(batch, 2)
        limit = math.sin(min(rule.tol, math.pi / 2)) ** 2 if rule.stopping != "likelihood" else rule.tol
        floor = float(variance_floor(Panels.of(torch.ones(1, 1, 1, dtype=loglik.dtype))))
        slots, small = int(self.sizes.sum()), self.sizes[self.sizes <= _LARGEST]
        gram_size = int((small * (small + 1) // 2).sum())
        # An upper bound on what either kernel claims: the data, numbers per slot, per tile and per period, the start.
        scratch = slots * (periods + 13 + packed * (packed + 7)) + len(self.sizes) * packed * (packed + 1)
        scratch += 3 * common * (periods + 4) + gram_size + 3 * int(min(self.sizes[0], _LARGEST)) ** 2
        (BALANCED if panels.balanced else GAPS)(
            {"R": common, "Q": packed - common, **_CONSTANTS},
            values=panels.values,
            observed=None if panels.balanced else panels.observed,
            squares=panels.squares,
            counts=panels.counts,
            limits=loglik.new_tensor([limit, LEAST_NOISE, floor, FLAT * rule.tol]).expand(batch, -1),
            **(raw._asdict() if raw else {"copy": None, "mean": None, "scale": None, "standardize": False}),
            **result._asdict(),
            block_factors=block_factors if finish else None,
            loglik=loglik,
            **{name: table.expand(batch, *table.shape) for name, table in self.tables.items()},
            outcome=outcome,
            periods=periods,
            series=series,
            slots=slots,
            tiles=len(self.sizes),
            width=width,
            gram_size=gram_size,
            max_iter=min(rule.max_iter, 2**31 - 1),
            by_angle=rule.stopping != "likelihood",
            by_gain=rule.stopping == "both",
            raw=raw is not None,
            begin=state is None,
            finish=finish,
            scratch=scratch,
            work=min(rule.max_iter + 2, 20) * packed * periods * series,
        )
        return Solution(Outcome(result, *outcome.T.contiguous()), result.factors, block_factors, loglik)
