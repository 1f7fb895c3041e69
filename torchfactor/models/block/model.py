"""The options of the block factor model, and the course of a fit."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.devices import allocate
from torchfactor.core.errors import OptionError
from torchfactor.core.loop import Callback
from torchfactor.core.options import require_choice, require_int
from torchfactor.core.random import Streams
from torchfactor.core.trees import put
from torchfactor.models.block import erm, fused
from torchfactor.models.block.fit import BlockFit
from torchfactor.models.block.layout import Layout, Structure
from torchfactor.models.block.rotation import rotate_blocks, rotate_common
from torchfactor.models.block.start import start, warm_start
from torchfactor.models.block.stopping import RULES, Rule, iterate_by
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.blocks import freeze_blocks, resolve_blocks
from torchfactor.models.common.components import variance_floor
from torchfactor.models.common.copies import warn_if_factors_copy
from torchfactor.models.common.fit import mask_failed
from torchfactor.models.common.inputs import Input, Labels
from torchfactor.models.common.panels import Panels, Sample
from torchfactor.models.common.restarts import best_of_starts, check_restarts, random_factors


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
            factors, or the relative change of the log "likelihood". "both" asks for that angle, and for a gain in
            log likelihood per observed cell below a thousandth of `tol`.
        n_starts: starting points, of which the highest likelihood is kept: principal components, then random ones.
        seed: of the random starts.
    """

    blocks: Any
    n_factors: int = 1
    n_block_factors: int | Mapping[str, int] = 1
    _: KW_ONLY
    stopping: str = "both"
    n_starts: int = 1
    seed: int = 0
    max_iter: int = 2000
    tol: float = 1e-4

    _numbers_per_cell: ClassVar[float | None] = 1
    _per_series: ClassVar[tuple[str, ...]] = ("blocks",)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "blocks", freeze_blocks(self.blocks))
        require_int("n_factors", self.n_factors)
        require_choice("stopping", self.stopping, RULES)
        check_restarts(self.n_starts, self.seed)
        if isinstance(self.n_block_factors, Mapping):
            ranks = {str(name): rank for name, rank in self.n_block_factors.items()}
            for name, rank in ranks.items():
                require_int(f"n_block_factors of {name!r}", rank, 0)
            object.__setattr__(self, "n_block_factors", ranks)
        else:
            require_int("n_block_factors", self.n_block_factors)

    @property
    def _rule(self) -> Rule:
        return Rule(self.max_iter, self.tol, self.stopping)

    @cached_property
    def _latest(self) -> list[tuple[pd.Index, Layout]]:
        """The last series seen and their layout, which takes as long to work out as several fits."""
        return []

    def _layout(self, labels: Labels, warn: bool = False) -> Layout:
        series = labels.series[0]
        for known, layout in self._latest:
            if known is series or (isinstance(known, pd.RangeIndex) and known.identical(series)):
                return layout
        layout = Layout.of(resolve_blocks(self.blocks, series, warn=warn), self.n_block_factors)
        self._latest[:] = [(series, layout)]
        return layout

    def _check(self, labels: Labels) -> None:
        if self.n_factors >= len(labels.series[0]):
            raise OptionError(f"n_factors={self.n_factors} must be below the {len(labels.series[0])} series")
        self._layout(labels, warn=True)
        first = resolve_blocks(self.blocks, labels.series[0]) if len(labels.series) > 1 else None
        for number, series in enumerate(labels.series[1:], 1):
            if resolve_blocks(self.blocks, series) != first:
                raise OptionError(f"the series of panel {number} fall into other blocks than those of panel 0")

    def _min_periods(self, labels: Labels) -> int:
        layout = self._layout(labels)
        return self.n_factors + sum(int(layout.ranks[blocks].max()) for blocks, _ in layout.active()) + 2

    def _kernels_win(self, data: Tensor) -> bool:
        # One thread per panel leaves most of a GPU idle, and the tensor path has no loop over time.
        return data.device.type == "cpu"

    @staticmethod
    def _kernels_agree(device: torch.device) -> bool:
        draws = Streams.seeded(0, 3, device).normal(30, 10)
        balanced = draws[..., 1:] + draws[..., :1]
        model = BlockFactor([0, 1, 2] * 3, max_iter=5, tol=0)
        layout = Layout.of(resolve_blocks(model.blocks, range(9)), 1)
        for data in (balanced, balanced.where(draws[..., 1:] < 1.5, torch.nan)):
            both = (replace(Panels.of(data, fused=on), balanced=data is balanced) for on in (True, False))
            fast, plain = (
                _solve(layout, layout.structure(1, data), panels, None, model._rule).loglik for panels in both
            )
            if not torch.allclose(fast, plain, rtol=1e-8):
                return False
        return True

    def _fit(self, given: Input, backend: str, callback: Callback | None) -> BlockFit:
        """Hand a balanced batch straight to the kernel: copying and standardising it first would double the time."""
        data = given.data.contiguous()
        dated = isinstance(given.labels.periods[0], pd.PeriodIndex | pd.DatetimeIndex)  # Such panels are checked.
        plain = given.batched and not dated and callback is None and given.carried is None
        plain = plain and self.n_starts == 1 and self.exclude is None
        if plain and backend in ("auto", "fused") and self._kernels_win(data):
            self._check(given.labels)
            layout = self._layout(given.labels)
            structure = layout.structure(self.n_factors, data)
            if fused.suits(structure) and data.shape[1] >= self._min_periods(given.labels) and data[0].sum().isfinite():
                kernels = fused.Kernels.of(layout, structure, data)
                if kernels.can_start:
                    return self._fit_raw(replace(given, data=data), kernels)
        return super()._fit(given, backend, callback)

    def _fit_raw(self, given: Input, kernels: fused.Kernels) -> BlockFit:
        data, lengths, labels = given.data, given.lengths, given.labels
        mean, scale, squares = (data.new_full(data[:, 0].shape, value) for value in (0, 1, 1))
        observed, counts = (data.new_full((), value) for value in (1, data.shape[1]))
        panels = Panels(data, observed.expand_as(data), counts.expand_as(mean), squares, lengths, True, True)
        raw = fused.Raw(allocate(data, *data.shape), mean, scale, self.standardize)
        solution = kernels.launch(panels, None, self._rule, raw=raw)
        sample = Sample(raw.copy, mean, scale, lengths.clone(), torch.full_like(lengths, -1), labels)
        fits = self._assemble(kernels.layout, kernels.structure, panels, solution, Context(self, sample, True, None))
        left = (fits.status == fused.UNSTARTED).nonzero()[:, 0]
        if len(left):  # They have gaps or faults, or need the exact start.
            rest = super()._fit(Input(data[left], lengths[left], labels.of(left.tolist()), True), "fused", None)
            put(replace(fits, sample=replace(sample, labels=None)), left, rest)  # type: ignore[arg-type]
        return mask_failed(fits)

    def _delivered(self, fits: BlockFit, batched: bool) -> BlockFit:
        fits = super()._delivered(fits, batched)
        warn_if_factors_copy(fits)
        return fits

    def _estimate(self, panels: Panels, context: Context) -> BlockFit:
        layout = self._layout(context.sample.labels)
        structure = layout.structure(self.n_factors, panels.values)
        context = replace(context, fused=context.fused and fused.suits(structure))  # The fit names the path that ran.
        first = warm_start(layout, structure, panels, *context.carried) if context.carried else None
        solution = _solve(layout, structure, panels, first, self._rule, context.callback)

        def run(copies: Panels, state: erm.State, max_iter: int) -> tuple[erm.Solution, Tensor]:
            found = _solve(layout, structure, copies, state, self._rule._replace(max_iter=max_iter))
            return found, found.loglik

        def draw(copies: Panels, streams: Streams) -> erm.State:
            return start(layout, structure, copies, random_factors(copies, self.n_factors, streams))

        if first is None:
            usual = solution, solution.loglik
            solution = best_of_starts(
                run, draw, panels, usual, n_starts=self.n_starts, seed=self.seed, max_iter=self.max_iter
            )
        return self._assemble(layout, structure, panels, solution, context)

    def _assemble(
        self, layout: Layout, structure: Structure, panels: Panels, solution: erm.Solution, context: Context
    ) -> BlockFit:
        outcome, factors, block_factors, loglik = solution
        packed, noise, _ = outcome.state
        factors, loadings = rotate_common(factors, packed[..., : self.n_factors], noise, panels.fused)
        rotated = [rotate_blocks(slots, block_factors, packed, noise, panels.fused) for slots in structure.groupings]
        return BlockFit(
            **context.common(outcome.n_iter, outcome.status),
            factors=factors,
            loadings=loadings,
            block_factors=block_factors,
            packed_loadings=torch.cat(rotated, -1) * structure.free[:, self.n_factors :],
            idiosyncratic_var=noise,
            floored=noise <= variance_floor(panels) * (1 + 8 * torch.finfo(noise.dtype).eps),
            loglik=loglik,
            layout=layout,
        )


def _solve(
    layout: Layout,
    structure: Structure,
    panels: Panels,
    first: erm.State | None,
    rule: Rule,
    callback: Callback | None = None,
) -> erm.Solution:
    """Iterate from these parameters, or from the paper's start."""
    kernels = fused.Kernels.of(layout, structure, panels.values) if panels.fused and fused.suits(structure) else None
    if kernels and callback is None:
        return kernels.run(panels, rule) if first is None else kernels.launch(panels, first, rule)
    step = kernels.step if kernels else partial(erm.step, structure)
    outcome = iterate_by(rule, step, panels, first or start(layout, structure, panels), callback)
    if kernels is None:
        return erm.Solution(outcome, *erm.estimates(structure, panels, outcome.state.loadings, outcome.state.noise))
    final = kernels.launch(panels, outcome.state, Rule(0))
    return final._replace(outcome=replace(outcome, state=final.outcome.state))
