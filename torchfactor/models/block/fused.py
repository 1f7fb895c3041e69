"""The start and the iterations as kernels, for models with one grouping."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfactor.core.kernels.launch import Kernel
from torchfactor.core.loop import Outcome
from torchfactor.core.status import Status
from torchfactor.core.trees import put, take
from torchfactor.models.block import start as tensor_start
from torchfactor.models.block.erm import State
from torchfactor.models.block.layout import Layout, Structure
from torchfactor.models.components import variance_floor
from torchfactor.models.panels import Panels

_FOLDER = Path(__file__).parent / "kernels"
_CODES = {"OK": Status.OK, "MAX_ITER": Status.MAX_ITER, "FAILURE": Status.NUMERICAL_FAILURE}
_BLOCKS, _SHAPE = ("order", "edges", "ranks"), ("periods", "series", "n_blocks")

START = Kernel(
    [_FOLDER / "shared.h", _FOLDER / "start.h"],
    reals=("values", "squares", "spare", "loadings", "noise", "factors", "grams", "settled"),
    integers=_BLOCKS,
    sizes=(*_SHAPE, "largest"),
    examples=[{"R": 2, "Q": 2}],
)
BALANCED, GAPS = (
    Kernel(
        [_FOLDER / f"{name}.h" for name in ("shared", "algebra", variant, "iterate")],
        reals=(
            *("values", "observed", "squares", "counts", "floor", "grams", "limit", "spare"),
            *("loadings", "noise", "factors", "leaves", "loglik"),
        ),
        integers=(*_BLOCKS, "outcome"),
        sizes=(*_SHAPE, "gram_size", "max_iter", "by_angle", "finish"),
        examples=[{"R": 2, "Q": 2, **_CODES}],
    )
    for variant in ("balanced", "gaps")
)
# Products within a block cost its size per series, and its start the square of that.
_LARGEST_BLOCK = 64
# The kernels keep matrices of this order in registers and on the stack.
_MOST_LOADINGS = 16


class Data(NamedTuple):
    panels: Panels
    grams: (
        Tensor | None
    )  # (batch, entries): each block's products, as a triangle; None to go period by period


class Estimates(NamedTuple):
    factors: Tensor  # (batch, time, common)
    leaves: Tensor  # (batch, time, blocks, width)
    loglik: Tensor


def suits(structure: Structure) -> bool:
    """Say whether the kernels can fit this model."""
    return len(structure.groupings) == 1 and structure.free.shape[1] <= _MOST_LOADINGS


@dataclass(frozen=True, eq=False)
class Kernels:
    """The kernels, set up for one layout.

    Attributes:
        layout: the blocks.
        structure: their index tensors.
        sizes: (blocks,) numbers of series.
        indexes: the series sorted by block, the blocks' edges among them, and their ranks.
    """

    layout: Layout
    structure: Structure
    sizes: np.ndarray
    indexes: tuple[Tensor, ...]

    @classmethod
    def of(cls, layout: Layout, structure: Structure) -> "Kernels":
        ((blocks, owner),) = layout.active()
        owner = np.where(owner < 0, len(blocks), owner)
        sizes = np.bincount(owner, minlength=len(blocks) + 1)
        arrays = (
            owner.argsort(kind="stable"),
            np.r_[0, sizes.cumsum()],
            np.r_[layout.ranks.to_numpy()[blocks], 0],
        )
        indexes = tuple(
            torch.tensor(array, dtype=torch.int64, device=structure.free.device) for array in arrays
        )
        return cls(layout, structure, sizes[:-1], indexes)

    def start(self, panels: Panels) -> tuple[Data, State]:
        """Return what stays fixed, and the same state as `start.start` up to rotations."""
        largest = int(self.sizes.max())
        if not panels.balanced or largest > _LARGEST_BLOCK:
            return Data(panels, None), tensor_start.start(self.layout, self.structure, panels)
        (batch, periods, series), new = panels.values.shape, panels.values.new_empty
        common, packed = self.structure.n_factors, self.structure.free.shape[1]
        state = State(new(batch, series, packed), new(batch, series), new(batch, periods, common))
        grams, settled = new(batch, int((self.sizes * (self.sizes + 1) // 2).sum())), new(batch)
        START(
            {"R": common, "Q": packed - common},
            **self._shared(panels, state),
            grams=grams,
            settled=settled,
            largest=largest,
            scratch=largest * (3 * largest + 1 + common + periods),
            work=20 * common * periods * series,
        )
        state.noise.clamp_min_(tensor_start.LEAST_NOISE * panels.squares / panels.counts)
        unsettled = (settled == 0).nonzero()[:, 0]  # Their eigenvalues lie too close for subspace iteration.
        if len(unsettled):
            put(state, unsettled, tensor_start.start(self.layout, self.structure, take(panels, unsettled)))
        return Data(panels, grams), state

    def step(self, data: Data, state: State) -> tuple[State, Tensor]:
        """Do what `erm.step` does."""
        outcome, estimates = self.run(data, state, max_iter=1, finish=False)
        return outcome.state, estimates.loglik

    def run(
        self,
        data: Data,
        state: State,
        *,
        max_iter: int,
        tol: float = 0,
        by_angle: bool = False,
        finish: bool = True,
    ) -> tuple[Outcome[State], Estimates]:
        """Iterate in one launch and, with `finish`, estimate the factors at the last parameters."""
        panels, grams = data
        (batch, periods, series), new = panels.values.shape, panels.values.new_empty
        common, packed = self.structure.n_factors, self.structure.free.shape[1]
        blocks, width = len(self.sizes), packed - common
        state = State(*(tensor.clone(memory_format=torch.contiguous_format) for tensor in state))
        estimates = Estimates(state.factors, new(batch, periods * finish, blocks, width), new(batch))
        outcome = panels.lengths.new_empty(batch, 2)
        limit = math.sin(min(tol, math.pi / 2)) ** 2 if by_angle else tol
        gram_size = 0 if grams is None else grams.shape[1]
        own = (
            series * (packed * (packed + 3) // 2 + periods)
            if grams is None
            else 2 * series * packed + gram_size
        )
        (GAPS if grams is None else BALANCED)(
            {"R": common, "Q": width, **_CODES},
            **self._shared(panels, state),
            observed=panels.observed if grams is None else None,
            counts=panels.counts,
            floor=variance_floor(panels),
            grams=grams,
            limit=new(batch).fill_(limit),
            leaves=estimates.leaves if finish else None,
            loglik=estimates.loglik,
            outcome=outcome,
            gram_size=gram_size,
            max_iter=min(max_iter, 2**31 - 1),
            by_angle=by_angle,
            finish=finish,
            scratch=series * (packed + 6) + 2 * periods * common + (blocks + 1) * width * (packed + 1) + own,
            work=min(max_iter + 1, 20) * packed * periods * series,
        )
        return Outcome(state, *(column.contiguous() for column in outcome.unbind(1))), estimates

    def _shared(self, panels: Panels, state: State) -> dict[str, Any]:
        (batch, periods, series), common = panels.values.shape, self.structure.n_factors
        return {
            "values": panels.values,
            "squares": panels.squares,
            "spare": panels.values.new_empty(batch, (2 * common + 1) * series + common * periods),
            **state._asdict(),
            **{name: index.expand(batch, -1) for name, index in zip(_BLOCKS, self.indexes, strict=True)},
            **dict(zip(_SHAPE, (periods, series, len(self.sizes)), strict=True)),
        }
