"""The options of the block factor model, and the course of a fit."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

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
from torchfactor.models.block.layout import Layout
from torchfactor.models.block.rotation import rotated
from torchfactor.models.block.start import start, warm_start
from torchfactor.models.block.stopping import RULES, Rule, iterate_by
from torchfactor.models.block.tables import Plan
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.blocks import freeze_blocks, resolve_blocks
from torchfactor.models.common.copies import warn_if_factors_copy
from torchfactor.models.common.fit import mask_failed
from torchfactor.models.common.inputs import Input, Labels
from torchfactor.models.common.panels import Moments, Panels, Sample, standardized_panels
from torchfactor.models.common.restarts import best_of_starts, check_restarts, random_factors

T = TypeVar("T")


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
            log likelihood per observed cell below a hundredth of `tol`; it is accelerated once the angle settles.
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

    def _fit(self, given: Input, backend: str, callback: Callback | None) -> BlockFit:
        """On a CPU, hand a simulated batch straight to the kernel, which copies and screens each panel in its cache."""
        data, labels = given.data, given.labels
        simulated = given.batched and not isinstance(labels.periods[0], pd.PeriodIndex | pd.DatetimeIndex)
        plain = simulated and callback is None and given.carried is None and self.n_starts == 1
        if plain and backend in ("auto", "fused") and data.device.type == "cpu":
            self._check(labels)
            plan = Plan.of(self._layout(labels), self.n_factors)
            long_enough = data.shape[1] >= self._min_periods(labels)
            if fused.suits_tiles(plan, data.device) and long_enough and data[0].sum().isfinite():
                return self._fit_unscreened(given, plan)
        return super()._fit(given, backend, callback)

    def _fit_unscreened(self, given: Input, plan: Plan) -> BlockFit:
        data, lengths, labels = given.data, given.lengths, given.labels
        mean, scale, counts, squares = (data.new_empty(data[:, 0].shape) for _ in range(4))
        sample = Sample(allocate(data, *data.shape), mean, scale, lengths.clone(), torch.full_like(lengths, -1), labels)
        screened = fused.Screened(sample, Moments(counts, squares, True))
        solution = fused.solve_unscreened(plan, screened, data, self.standardize, self._rule)
        fits = self._assemble(solution, squares / counts, Context(self, sample, True, None))
        left = (fits.status == fused.UNSTARTED).nonzero()[:, 0]
        if len(left):  # They have gaps or faults, or need the exact start.
            rest = super()._fit(Input(data[left], lengths[left], labels.of(left.tolist()), True), "fused", None)
            put(replace(fits, sample=replace(sample, labels=None)), left, rest)  # type: ignore[arg-type]
        return mask_failed(fits)

    def _delivered(self, fits: BlockFit, batched: bool) -> BlockFit:
        fits = super()._delivered(fits, batched)
        warn_if_factors_copy(fits)
        return fits

    def _estimate_screened(self, moments: Moments, context: Context) -> BlockFit:
        plan = Plan.of(self._layout(context.sample.labels), self.n_factors)
        if not (context.fused and fused.suits(plan)):  # The fit names the path that ran.
            panels = standardized_panels(context.sample, moments, context.fused)
            return self._estimate(panels, replace(context, fused=False))
        data, variances = fused.Screened(context.sample, moments), moments.squares / moments.counts

        def draw(copies: fused.Screened, streams: Streams) -> erm.State:
            return fused.start(
                plan, copies, random_factors(standardized_panels(*copies, True), self.n_factors, streams)
            )

        first = warm_start(fused.start(plan, data), variances, *context.carried) if context.carried else None
        return self._assemble(self._search(partial(fused.solve, plan), draw, data, first, context), variances, context)

    def _estimate(self, panels: Panels, context: Context) -> BlockFit:
        layout, variances = self._layout(context.sample.labels), panels.squares / panels.counts
        structure = layout.structure(self.n_factors, panels.values)

        def solve(data: Panels, first: erm.State | None, rule: Rule, callback: Callback | None) -> erm.Solution:
            outcome = iterate_by(
                rule, partial(erm.step, structure), data, first or start(layout, structure, data), callback
            )
            state = outcome.state._replace(loadings=rotated(structure, *outcome.state[:2], data.fused))
            return erm.Solution(replace(outcome, state=state), *erm.estimates(structure, data, *state[:2]))

        def draw(copies: Panels, streams: Streams) -> erm.State:
            return start(layout, structure, copies, random_factors(copies, self.n_factors, streams))

        first = warm_start(start(layout, structure, panels), variances, *context.carried) if context.carried else None
        return self._assemble(self._search(solve, draw, panels, first, context), variances, context)

    def _search(
        self,
        solve: Callable[[T, erm.State | None, Rule, Callback | None], erm.Solution],
        draw: Callable[[T, Streams], erm.State],
        data: T,
        first: erm.State | None,
        context: Context,
    ) -> erm.Solution:
        """Solve from the given parameters, or else from the paper's start and any random ones."""

        def run(copies: T, state: erm.State, max_iter: int) -> tuple[erm.Solution, Tensor]:
            found = solve(copies, state, self._rule._replace(max_iter=max_iter), None)
            return found, found.loglik

        usual, n_starts = solve(data, first, self._rule, context.callback), self.n_starts if first is None else 1
        return best_of_starts(
            run, draw, data, (usual, usual.loglik), n_starts=n_starts, seed=self.seed, max_iter=self.max_iter
        )

    def _assemble(self, solution: erm.Solution, variances: Tensor, context: Context) -> BlockFit:
        outcome, factors, block_factors, loglik = solution
        loadings, noise, _ = outcome.state
        return BlockFit(
            **context.common(outcome.n_iter, outcome.status),
            factors=factors,
            loadings=loadings[..., : self.n_factors].contiguous(),
            block_factors=block_factors,
            packed_loadings=loadings[..., self.n_factors :].contiguous(),
            idiosyncratic_var=noise,
            floored=noise <= variances * (fused.floor_share(noise.dtype) * (1 + 8 * torch.finfo(noise.dtype).eps)),
            loglik=loglik,
            layout=self._layout(context.sample.labels),
        )
