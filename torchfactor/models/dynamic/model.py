"""The options of the dynamic factor model, and its estimation from start to finish."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import check_state_size
from torchfactor.core.loop import Callback
from torchfactor.core.options import require_choice, require_flag, require_int
from torchfactor.core.random import Streams
from torchfactor.core.status import Status
from torchfactor.core.trees import concatenate, take, tree_map, where
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.blocks import freeze_blocks, resolve_blocks
from torchfactor.models.common.components import sample_components
from torchfactor.models.common.copies import warn_if_factors_copy
from torchfactor.models.common.dating import warn_if_dated_by_first_month, warn_if_periods_skipped
from torchfactor.models.common.explosive import warn_if_explosive
from torchfactor.models.common.inputs import Input, Labels
from torchfactor.models.common.panels import Moments, Panels
from torchfactor.models.common.restarts import best_of_starts, check_restarts, random_factors
from torchfactor.models.dynamic import fused, routes
from torchfactor.models.dynamic.fit import DynamicFit, assemble
from torchfactor.models.dynamic.precision import similar_bands
from torchfactor.models.dynamic.problem import Estimate, Params, Problem, flag_off_grid
from torchfactor.models.dynamic.routes import Arranged
from torchfactor.models.dynamic.starts import STARTS, first_start, starting_factors, undivided
from torchfactor.models.dynamic.structure import AGGREGATIONS, GLOBAL, FactorBlock, Structure, series_weights
from torchfactor.statespace.kalman.fused import LARGEST_STATE


@dataclass(frozen=True)
class DynamicFactor(Model[DynamicFit]):
    """Factors that follow a VAR, fitted by EM under any pattern of missing cells.

    Attributes:
        n_factors: factors that load on all series; with `blocks` it may be 0.
        lags: the order of their VAR.
        idiosyncratic: "white" or "ar1" errors.
        blocks: further factors that load on chosen series alone, each block with a VAR of its own: labels per
            series, a mapping, a file or a pattern. A series may be in several blocks.
        n_block_factors: a number for all blocks, or a mapping from their names (1 for those left out).
        block_lags: likewise for their VARs; `lags` by default.
        ratios: for lower-frequency series, the rows in one of their periods, by name. A `Panel` brings its own.
            Each value stands in the last row of its period.
        aggregation: what those series measure, for all or by name: "flow" (the growth of a sum or an average),
            "stock" (the growth of an end-of-period level) or "point" (the last row's own value). "auto" takes
            a sum or an average under the transformation that `Panel.transformed` applied, and otherwise "flow".
        method: "em", or "two-step" to smooth once at the starting values.
        start: "pca", "weighted" or "subspace". "auto" takes the first, and where the data leave the choice of
            factors in doubt it also tries the others and keeps the highest likelihood.
        accelerate: use SQUAREM.
        n_starts: more than 1 adds random starts to `start`, and keeps the highest likelihood.
        seed: of the random starts.
    """

    n_factors: int = 1
    lags: int = 1
    idiosyncratic: str = "white"
    blocks: Any = field(default=None, hash=False)  # Mappings have no hash; equality still compares them.
    _: KW_ONLY
    n_block_factors: int | Mapping[str, int] = field(default=1, hash=False)
    block_lags: int | Mapping[str, int] | None = field(default=None, hash=False)
    ratios: Mapping[str, int] | None = field(default=None, hash=False)
    aggregation: str | Mapping[str, str] = field(default="auto", hash=False)
    method: str = "em"
    start: str = "pca"
    accelerate: bool = True
    n_starts: int = 1
    seed: int = 0

    _numbers_per_cell: ClassVar[float | None] = 0.5
    _per_series: ClassVar[tuple[str, ...]] = ("blocks", "aggregation", "ratios")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_int("n_factors", self.n_factors, 1 if self.blocks is None else 0)
        require_int("lags", self.lags)
        require_choice("idiosyncratic", self.idiosyncratic, ("white", "ar1"))
        require_choice("method", self.method, ("em", "two-step"))
        require_choice("start", self.start, ("auto", *STARTS))
        require_flag("accelerate", self.accelerate)
        check_restarts(self.n_starts, self.seed)
        if self.n_starts > 1 and self.method != "em":
            raise OptionError("n_starts compares the peaks that EM reaches, so it needs method='em'")
        if self.blocks is not None:
            object.__setattr__(self, "blocks", freeze_blocks(self.blocks))
        if not isinstance(self.ratios, Mapping | None):
            raise OptionError(f"ratios must map names of series to whole numbers, not {self.ratios!r}")
        for name in ("n_block_factors", "block_lags", "ratios", "aggregation"):
            option = getattr(self, name)
            if isinstance(option, Mapping):
                object.__setattr__(self, name, {str(key): value for key, value in option.items()})
            for value in option.values() if isinstance(option, Mapping) else [option]:
                if name == "aggregation":
                    require_choice(name, value, AGGREGATIONS)
                elif option is not None or name == "n_block_factors":
                    require_int(name, value)

    def _structure(self, labels: Labels, warn: bool = False) -> Structure:
        names = [str(name) for name in labels.series[0]]
        members = {} if self.blocks is None else resolve_blocks(self.blocks, names, warn=warn).members()
        if self.n_factors and GLOBAL in members:
            raise OptionError(f"a block is called {GLOBAL!r}, as the global factors are; rename it or set n_factors=0")
        counts = _per_name("n_block_factors", self.n_block_factors, list(members), [1] * len(members))
        lags = _per_name("block_lags", self.block_lags, list(members), [self.lags] * len(members))
        blocks = [FactorBlock(GLOBAL, self.n_factors, self.lags, tuple(range(len(names))))] if self.n_factors else []
        blocks += map(FactorBlock, members, counts, lags, map(tuple, members.values()))
        ratios = _per_name("ratios", self.ratios, names, list(labels.ratios or [1] * len(names)))
        kinds = _per_name("aggregation", self.aggregation, names, ["auto"] * len(names))
        check_state_size(sum(block.n_factors for block in blocks) * max(self.lags, *lags, *ratios))
        weights = series_weights(kinds, ratios, labels.differences)
        return Structure(tuple(blocks), tuple(ratios), weights, self.idiosyncratic == "ar1")

    def _check(self, labels: Labels) -> None:
        for block in self._structure(labels, warn=True).blocks:
            if block.n_factors > len(block.members):
                option = "n_factors" if block.name == GLOBAL else f"n_block_factors of block {block.name!r}"
                raise OptionError(f"{option} is {block.n_factors}, more than its {len(block.members)} series")

    def _min_periods(self, labels: Labels) -> int:
        """Each VAR needs as many residuals as it has equations, beyond its coefficients."""
        structure = self._structure(labels)
        return structure.lags + 1 + max(block.n_factors * (block.lags + 1) for block in structure.blocks)

    def _reach(self, labels: Labels) -> list[int]:
        return [len(weights) for weights in self._structure(labels).weights]

    def _fit(self, given: Input, backend: str, callback: Callback | None) -> DynamicFit:
        warn_if_periods_skipped(given.labels)
        warn_if_dated_by_first_month(given, self._structure(given.labels).ratios)
        fit = self._fit_quietly(given, backend, callback)
        warn_if_explosive(fit, fit.transition)
        warn_if_factors_copy(fit)
        return fit

    def _fit_quietly(self, given: Input, backend: str, callback: Callback | None) -> DynamicFit:
        """Fit without judging the data or the result, as suits resamples."""
        structure = self._structure(given.labels)
        states = structure.n_factors * structure.lags if structure.plain else 0
        if backend == "fused" and states > LARGEST_STATE:
            raise OptionError(f"backend='fused' stops at {LARGEST_STATE} states (factors times lags)")
        return super()._fit(given, "tensor" if backend == "auto" and states > LARGEST_STATE else backend, callback)

    def _estimate_screened(self, moments: Moments, context: Context) -> DynamicFit:
        """Leave the data as they are, if kernels that read them so do all the work."""
        structure, start = self._structure(context.sample.labels), context.carried
        usual_start = self.start == "pca" and self.n_starts == 1 and undivided(structure)
        if not (context.fused and structure.plain and (usual_start or start is not None)):
            return super()._estimate_screened(moments, context)
        start = sample_components(context.sample, structure.n_factors)[0] if start is None else start
        problem = fused.arrange(context.sample, structure, floor=True)
        return _result(self._run((problem, None), start, self.max_iter, context.callback), structure, context)

    def _estimate(self, panels: Panels, context: Context) -> DynamicFit:
        structure = self._structure(context.sample.labels)
        problem = routes.arrange_for_em(context.sample, panels, structure)
        if isinstance(problem, Problem) and context.callback is None and len(parts := similar_bands(problem)) > 1:
            return self._estimate_in_parts(panels, context, parts)
        if context.carried is None:
            return _result(self._search(problem, panels, context.callback), structure, context)
        return _result(self._run((problem, None), context.carried, self.max_iter, context.callback), structure, context)

    def _search(self, problem: Arranged, panels: Panels, callback: Callback | None) -> Estimate:
        """Run EM from every start that the options ask for, and keep each panel's highest likelihood."""
        structure, doubtful = problem.structure, None
        if self.start == "auto" and self.method == "em":
            factors, doubtful = first_start(panels, structure)
        else:
            factors = starting_factors(panels, structure, STARTS["pca" if self.start == "auto" else self.start])
        found = self._run((problem, panels), factors, self.max_iter, callback)
        if doubtful is not None and len(members := doubtful.nonzero()[:, 0]):
            best = self._with_rival_starts(*take((problem, panels, found), members))
            found = tree_map(lambda whole, part: whole.index_copy(0, members, part), found, best)
        if self.n_starts == 1:
            return found
        return best_of_starts(
            lambda data, start, limit: _scored(self._run(data, start, limit)),
            _random_start,
            (problem, panels),
            _scored(found),
            n_starts=self.n_starts,
            seed=self.seed,
            max_iter=self.max_iter,
        )

    def _with_rival_starts(self, problem: Arranged, panels: Panels, first: Estimate) -> Estimate:
        best = _scored(first)
        for name in ("weighted", "subspace"):
            factors = starting_factors(panels, problem.structure, STARTS[name])
            other = _scored(self._run((problem, panels), factors, self.max_iter))
            best = where(other[1].isfinite() & ~(best[1] >= other[1]), other, best)
        return best[0]

    def _estimate_in_parts(self, panels: Panels, context: Context, parts: list[Tensor]) -> DynamicFit:
        fits = []
        for members in parts:
            part, sample, carried = take((panels, context.sample, context.carried), members)
            fits.append(self._estimate(part, replace(context, sample=sample, carried=carried)))
        return take(concatenate(fits), torch.cat(parts).argsort())

    def _run(
        self,
        data: tuple[Arranged, Panels | None],
        start: Tensor | Params,
        max_iter: int,
        callback: Callback | None = None,
    ) -> Estimate:
        if self.method == "two-step":
            found = routes.estimate(*data, start, max_iter=0, tol=0.0, accelerate=False)
            return found._replace(status=torch.zeros_like(found.status))
        return routes.estimate(
            *data, start, max_iter=max_iter, tol=self.tol, accelerate=self.accelerate, callback=callback
        )


def _result(found: Estimate, structure: Structure, context: Context) -> DynamicFit:
    sample, status = flag_off_grid(context.sample, found.status, structure)
    return assemble(found, structure, replace(context, sample=sample).common(found.n_iter, status), rotate=True)


def _scored(found: Estimate) -> tuple[Estimate, Tensor]:
    """Add the log likelihood (batch,), which is NaN where EM failed."""
    return found, found.loglik.masked_fill(found.status > Status.MAX_ITER, torch.nan)


def _random_start(data: tuple[Arranged, Panels], streams: Streams) -> Tensor:
    problem, panels = data
    return starting_factors(panels, problem.structure, partial(random_factors, streams=streams))


def _per_name(option: str, value: Any, names: list[str], defaults: list[Any]) -> list[Any]:
    """Spread an option that is one value for all, a mapping from some of the names, or None."""
    if not isinstance(value, Mapping):
        return defaults if value is None else [value] * len(names)
    if unknown := sorted(set(value) - set(names)):
        raise OptionError(f"{option} names {unknown[0]!r}, which is not among {', '.join(names)[:200] or 'the blocks'}")
    return [value.get(name, default) for name, default in zip(names, defaults, strict=True)]
