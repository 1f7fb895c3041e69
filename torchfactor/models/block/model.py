"""The options of the block factor model, and the course of a fit."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.errors import OptionError
from torchfactor.core.linalg import outer
from torchfactor.core.loop import Callback, Outcome, iterate
from torchfactor.core.options import require_choice, require_int
from torchfactor.core.random import Streams
from torchfactor.models.base import Context, Model
from torchfactor.models.block import erm, fused
from torchfactor.models.block.fit import BlockFit
from torchfactor.models.block.layout import Layout, Slots, Structure
from torchfactor.models.block.start import start
from torchfactor.models.blocks import freeze_blocks, resolve_blocks
from torchfactor.models.components import variance_floor
from torchfactor.models.fit import factor_signs
from torchfactor.models.inputs import Labels
from torchfactor.models.panels import Panels


@dataclass(frozen=True)
class BlockFactor(Model[BlockFit]):
    """Common factors, factors that load on one block of series only, and white errors, fitted by restricted EM.

    Attributes:
        blocks: one label per series (None for no block, a list for several groupings), a mapping between
            series and labels, a table file, or a pattern on the series' names.
        n_factors: the number of common factors.
        n_block_factors: the number of factors in each block, or a mapping from the names of blocks or
            groupings to their numbers, with 1 for those left out.
        stopping: what `tol` bounds: the "angle" in radians between successive estimates of the common
            factors, or the relative change of the log "likelihood".
    """

    blocks: Any
    n_factors: int = 1
    n_block_factors: int | Mapping[str, int] = 1
    _: KW_ONLY
    stopping: str = "angle"
    max_iter: int = 2000
    tol: float = 1e-4

    _cells_per_pass: ClassVar[int | None] = 2**21

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "blocks", freeze_blocks(self.blocks))
        require_int("n_factors", self.n_factors)
        require_choice("stopping", self.stopping, ("angle", "likelihood"))
        if isinstance(self.n_block_factors, Mapping):
            ranks = {str(name): rank for name, rank in self.n_block_factors.items()}
            for name, rank in ranks.items():
                require_int(f"n_block_factors of {name!r}", rank, 0)
            object.__setattr__(self, "n_block_factors", ranks)
        else:
            require_int("n_block_factors", self.n_block_factors)

    def _layout(self, series: pd.Index, warn: bool = False) -> Layout:
        return Layout.of(resolve_blocks(self.blocks, series, warn=warn), self.n_block_factors)

    def _check(self, labels: Labels) -> None:
        if self.n_factors >= len(labels.series[0]):
            raise OptionError(f"n_factors={self.n_factors} must be below the {len(labels.series[0])} series")
        self._layout(labels.series[0], warn=True)
        first = resolve_blocks(self.blocks, labels.series[0]) if len(labels.series) > 1 else None
        for number, series in enumerate(labels.series[1:], 1):
            if resolve_blocks(self.blocks, series) != first:
                raise OptionError(
                    f"the series of panel {number} fall into other blocks than those of panel 0"
                )

    def _min_periods(self, labels: Labels) -> int:
        layout = self._layout(labels.series[0])
        return self.n_factors + sum(int(layout.ranks[blocks].max()) for blocks, _ in layout.active()) + 2

    def _kernels_win(self, data: Tensor) -> bool:
        # One thread per panel leaves most of a GPU idle, and the tensor path has no loop over time.
        return data.device.type == "cpu"

    @staticmethod
    def _kernels_agree(device: torch.device) -> bool:
        draws = Streams.seeded(0, 3, device).normal(30, 10)
        balanced = draws[..., 1:] + draws[..., :1]
        model = BlockFactor([0, 1, 2] * 3, max_iter=5, tol=0)
        layout = model._layout(pd.RangeIndex(9))
        structure = layout.structure(1, draws)
        for data in (balanced, balanced.where(draws[..., 1:] < 1.5, torch.nan)):
            fast, plain = (
                replace(Panels.of(data), balanced=data is balanced, fused=on) for on in (True, False)
            )
            logliks = (model._solve(layout, structure, panels, None)[3] for panels in (fast, plain))
            if not torch.allclose(*logliks, rtol=1e-8):
                return False
        return True

    def _estimate(self, panels: Panels, context: Context) -> BlockFit:
        layout = self._layout(context.sample.labels.series[0])
        structure = layout.structure(self.n_factors, panels.values)
        outcome, factors, block_factors, loglik = self._solve(layout, structure, panels, context.callback)
        loadings, noise, _ = outcome.state
        common = loadings[..., : self.n_factors]
        rotation = _principal_axes(common.mT @ (common / noise[..., None]), panels.fused)
        rotation = rotation * factor_signs(common @ rotation)
        turned = [
            _turn_blocks(slots, loadings, noise, block_factors, panels.fused) for slots in structure.groupings
        ]
        return BlockFit(
            **context.common(outcome.n_iter, outcome.status),
            factors=factors @ rotation,
            loadings=common @ rotation,
            block_factors=block_factors,
            packed_loadings=torch.cat(turned, -1) * structure.free[:, self.n_factors :],
            idiosyncratic_var=noise,
            floored=noise <= variance_floor(panels),
            loglik=loglik,
            layout=layout,
        )

    def _solve(
        self, layout: Layout, structure: Structure, panels: Panels, callback: Callback | None
    ) -> tuple[Outcome[erm.State], Tensor, Tensor, Tensor]:
        """Return the outcome and, at its parameters, the common factors, block factors and log likelihood."""
        by_angle = self.stopping == "angle"
        loop: Callable[..., Outcome[erm.State]] = partial(
            iterate,
            max_iter=self.max_iter,
            tol=self.tol,
            callback=callback,
            distance=erm.angle if by_angle else None,
        )
        if not (panels.fused and fused.suits(structure)):
            outcome = loop(partial(erm.step, structure), panels, start(layout, structure, panels))
            posterior = erm.infer(structure, panels, outcome.state.loadings, outcome.state.noise)
            return outcome, *erm.by_factor(structure, posterior.core, posterior.leaves), posterior.loglik
        kernels = fused.Kernels.of(layout, structure)
        data, state = kernels.start(panels)
        if callback is None:
            outcome, final = kernels.run(data, state, max_iter=self.max_iter, tol=self.tol, by_angle=by_angle)
        else:
            outcome = loop(kernels.step, data, state)
            _, final = kernels.run(data, outcome.state, max_iter=0)
        leaves = final.leaves.flatten(2)
        padded = leaves.shape[-1] > len(structure.sources)
        return (
            outcome,
            final.factors,
            leaves[..., structure.sources - self.n_factors] if padded else leaves,
            final.loglik,
        )


def _principal_axes(information: Tensor, fused: bool) -> Tensor:
    """Return the rotation (..., k, k) that makes the factors' weights in the data uncorrelated and falling."""
    size = information.shape[-1]
    return torch.ones_like(information) if size == 1 else leading_eigen(information, size, fused=fused)[1]


def _turn_blocks(slots: Slots, packed: Tensor, noise: Tensor, block_factors: Tensor, fused: bool) -> Tensor:
    """Rotate and sign a grouping's factors like the common ones, in place; return their new loadings."""
    loadings = packed[..., slots.span]
    information = erm.sum_by_block(slots, outer(loadings, loadings / noise[..., None]))
    rotation = _principal_axes(information, fused)
    loadings = (loadings[..., None] * rotation[:, slots.owners]).sum(-2)
    # As in `factor_signs`, earlier series weigh a little more, which settles a sum of zero.
    tilt = torch.linspace(1, 0, noise.shape[1], dtype=noise.dtype, device=noise.device)[:, None]
    totals = erm.sum_by_block(slots, loadings * (1 + torch.finfo(noise.dtype).eps ** 0.5 * tilt))
    signs = 1 - 2 * (totals < 0).to(noise.dtype)
    if loadings.shape[-1] == 1:
        block_factors *= noise.new_ones(len(noise), 1, block_factors.shape[-1]).index_copy(
            2, slots.columns[:, 0], signs.mT
        )
    else:
        used = slots.used > 0
        paths = (block_factors[..., slots.columns] * slots.used).transpose(1, 2) @ (
            rotation * signs[:, :, None]
        )
        block_factors[..., slots.columns[used]] = paths.transpose(1, 2)[..., used]
    return loadings * signs[:, slots.owners]
