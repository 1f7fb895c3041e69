"""Grouped factors with unknown membership and missing data (Camacho and Lopez-Buenache 2021)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar, cast

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import LimitError, OptionError, TorchfactorWarning
from torchfactor.core.options import require_choice, require_flag, require_int, require_real
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.inputs import Labels
from torchfactor.models.common.panels import Panels
from torchfactor.models.grouped.fit import GroupedFit
from torchfactor.models.grouped.rotation import in_order, principal_axes
from torchfactor.models.grouped.search import Search, Space
from torchfactor.models.grouped.state import Pool, criterion, firmness, membership
from torchfactor.models.grouped.step import assess, polish

_MOST_GROUPS, _MOST_FACTORS, _MOST_STARTS = 100, 100, 10_000
_MOST_COLUMNS = 2_000


@dataclass(frozen=True)
class GroupedFactor(Model[GroupedFit]):
    """Each series loads on common factors and on those of one group, found with them by least squares.

    Any of the first three options that is "pic" or None is chosen by the panel information criterion (PIC).
    `max_iter`, `tol` and the callback apply to the final fit of the chosen model.

    Attributes:
        n_groups: the number of groups.
        n_factors: the number of common factors; 0 for none.
        n_group_factors: the number of factors of every group, or one number for each.
        max_groups: the most groups to try.
        max_factors: the most common factors to try.
        max_group_factors: the most factors of one group to try.
        min_group_size: the fewest series of a group, lowered if a given number of groups needs it. Without
            it the PIC would give single noisy series groups of their own.
        penalty_scale: the variance that scales the PIC's penalty. By default it is the mean squared residual
            with the most groups and group factors.
        start: "spectral" clusters the squared correlations, and takes as common factors what the groups'
            factors share. "kmeans" is the paper's: it clusters the series, and takes principal components.
        n_starts: the most starts for one candidate model.
        seed: of the starts.
        prune_groups: keep only as many of the PIC's groups as have loadings that lie apart. False leaves the
            choice to the paper's PIC alone, which finds groups in wide panels that have none.
    """

    n_groups: int | str | None = None
    n_factors: int | str | None = None
    n_group_factors: int | Sequence[int] | str | None = None
    max_groups: int = 4
    max_factors: int = 8
    max_group_factors: int = 8
    min_group_size: int = 5
    penalty_scale: float | None = None
    start: str = "spectral"
    n_starts: int = 64
    seed: int = 0
    prune_groups: bool = field(default=True, kw_only=True, metadata={"earlier": False})

    _numbers_per_cell: ClassVar[float | None] = 1

    def __post_init__(self) -> None:
        # Sizes are often those of an earlier fit, or come from an array.
        for option in fields(self):
            if hasattr(value := getattr(self, option.name), "tolist"):
                object.__setattr__(self, option.name, value.tolist())
        super().__post_init__()
        for name in ("n_groups", "n_factors", "n_group_factors"):
            if isinstance(value := getattr(self, name), str):
                require_choice(f"{name}, if not a number,", value, ("pic",))
                object.__setattr__(self, name, None)
        if self.n_groups is not None:
            require_int("n_groups", self.n_groups, 1, _MOST_GROUPS)
        if self.n_factors is not None:
            require_int("n_factors", self.n_factors, 0, _MOST_FACTORS)
        ranks = self.n_group_factors
        if isinstance(ranks, Sequence):
            require_int("the length of n_group_factors", len(ranks), 1, _MOST_GROUPS)
            for rank in ranks:
                require_int("each of n_group_factors", rank, 1, _MOST_FACTORS)
            if self.n_groups not in (None, len(ranks)):
                raise OptionError(f"n_group_factors has {len(ranks)} numbers, but n_groups={self.n_groups}")
            object.__setattr__(self, "n_group_factors", tuple(map(int, ranks)))
        elif ranks is not None:
            require_int("n_group_factors", ranks, 1, _MOST_FACTORS)
        require_int("max_groups", self.max_groups, 1, _MOST_GROUPS)
        require_int("max_factors", self.max_factors, 0, _MOST_FACTORS)
        require_int("max_group_factors", self.max_group_factors, 1, _MOST_FACTORS)
        require_int("min_group_size", self.min_group_size)
        if self.penalty_scale is not None:
            require_real("penalty_scale", self.penalty_scale, 0, strict=True)
        require_choice("start", self.start, ("spectral", "kmeans"))
        require_int("n_starts", self.n_starts, 1, _MOST_STARTS)
        require_int("seed", self.seed, 0)
        require_flag("prune_groups", self.prune_groups)

    def _space(self, series: int) -> Space:
        """List the models to choose among; the maxima shrink to what so many series can carry."""
        # `__post_init__` has turned "pic" into None.
        ranks, fewest = cast(int | Sequence[int] | None, self.n_group_factors), cast(int, self.n_factors or 0)
        count = len(ranks) if isinstance(ranks, Sequence) else cast(int | None, self.n_groups)
        if isinstance(ranks, Sequence):
            low = high = tuple(ranks)
        else:
            most = count or max(
                1, min(self.max_groups, (series - fewest) // ((ranks or 1) + 1), series // self.min_group_size)
            )
            low = (ranks or 1,) * most
            high = (ranks or max(1, min(self.max_group_factors, series // 2)),) * most
        extra = 0 if self.n_factors is not None else min(self.max_factors, max(0, series - sum(low)) // 2)
        smallest = max(1, min(self.min_group_size, series // len(low)))
        return Space(range(count or 1, len(low) + 1), range(fewest, fewest + extra + 1), low, high, smallest)

    def _check(self, labels: Labels) -> None:
        series = len(labels.series[0])
        space = self._space(series)
        needed = space.common[0] + sum(space.low)
        if needed >= series:
            raise OptionError(
                f"n_groups, n_factors and n_group_factors ask for {needed} factors in all, "
                f"which must be fewer than the {series} series"
            )
        columns = (len(space.high) + 1) * space.width
        if columns > _MOST_COLUMNS:
            raise LimitError(
                f"{len(space.high)} groups of up to {space.width} factors are past the limit of "
                f"{_MOST_COLUMNS:,} factors in all"
            )

    def _min_periods(self, labels: Labels) -> int:
        space = self._space(len(labels.series[0]))
        return space.common[0] + max(space.low) + 2

    def _delivered(self, fits: GroupedFit, batched: bool) -> GroupedFit:
        labels, counts = fits.sample.labels, self._space(fits.groups.shape[1]).groups
        # Undated batches are simulations, whose scores show the choices.
        real = not batched or isinstance(labels.periods[0], pd.PeriodIndex | pd.DatetimeIndex)
        if real and len(counts) > 1 and ((fits.n_groups == counts[-1]) & ~fits.failed).any():
            remedy = "raise max_groups" if counts[-1] == self.max_groups else "lower min_group_size"
            warnings.warn(
                f"GroupedFactor chose {counts[-1]} groups, the most allowed, so there may be more; {remedy}, "
                "or give n_groups",
                TorchfactorWarning,
                stacklevel=4,
            )
        return super()._delivered(fits, batched)

    def _estimate(self, panels: Panels, context: Context) -> GroupedFit:
        given = panels.values.new_full(panels.lengths.shape, self.penalty_scale or 0.0)
        if self.standardize:
            return self._select(panels, context, given)
        # A step takes fourth powers of the data, which large or small units would put out of range.
        variance = panels.squares.sum(1) / panels.counts.sum(1)
        unit, callback = variance.sqrt()[:, None, None], context.callback
        fit = self._select(
            replace(panels, values=panels.values / unit, squares=panels.squares / variance[:, None]),
            replace(context, callback=callback and (lambda p: callback(replace(p, objective=p.objective * variance)))),
            given / variance,
        )
        return replace(
            fit,
            loadings=fit.loadings * unit,
            group_loadings=fit.group_loadings * unit,
            mean_squared_residual=fit.mean_squared_residual * variance,
            penalty_scale=fit.penalty_scale * variance,
            pic=fit.pic * variance,
            pic_table=fit.pic_table * variance[:, None, None],
        )

    def _select(self, panels: Panels, context: Context, given_scale: Tensor) -> GroupedFit:
        """Search the models, and fit the best to full accuracy."""
        pool, series = Pool.of(panels), panels.values.shape[-1]
        space = self._space(series)
        search = Search(pool, space, self.start, self.n_starts, self.seed, self.prune_groups)
        best, table = search.run(given_scale if self.penalty_scale else None, context.carried)
        scale, ranks = best.candidates.scale, best.state.ranks
        chosen = best.candidates._replace(low=ranks, high=ranks, scale=torch.zeros_like(scale))
        outcome = polish(pool, chosen, best.state, self.max_iter, self.tol, context.callback)
        found, mean_square = assess(pool, chosen, outcome.state)
        scale = mean_square if space.is_one_model and self.penalty_scale is None else scale
        pic = criterion(pool, chosen._replace(scale=scale), found.state, mean_square * panels.lengths * series)
        table[chosen.panel, best.n_groups - 1, best.n_common] = pic

        firm = firmness(found, panels.squares)
        (factors, groups, ranks), loadings, _ = in_order(found, by_rank=len(set(space.high)) > 1)
        common, own = factors[:, 0], factors[:, 1:]
        on_common, on_own = loadings.unbind(2)
        most_common = space.common[-1]
        if space.groups[0] == 1 and self.n_factors is None and self.n_group_factors is None:
            # The factors of a single group are common to all series, and are reported so.
            alone = (best.n_groups == 1)[:, None]
            common = torch.cat([common, own[:, 0] * alone[..., None]], -1)
            on_common = torch.cat([on_common, on_own * alone[..., None]], -1)
            own, on_own = own * ~alone[..., None, None], on_own * ~alone[..., None]
            ranks = torch.cat([ranks[:, :1] + ranks[:, 1:2] * alone, ranks[:, 1:] * ~alone], 1)
            most_common += max(space.high)
        common, on_common = principal_axes(common[:, None], on_common[:, None], most_common, panels)
        inside = membership(groups, len(space.high)).mT[..., None]
        own, on_own = principal_axes(own, on_own[:, None] * inside, max(space.high), panels)
        return GroupedFit(
            **context.common(outcome.n_iter, outcome.status),
            factors=common[:, 0],
            loadings=on_common[:, 0],
            n_groups=best.n_groups,
            n_factors=ranks[:, 0],
            n_group_factors=ranks[:, 1:],
            groups=groups,
            group_factors=own.transpose(1, 2).contiguous(),
            group_loadings=on_own.sum(1),
            firmness=firm,
            mean_squared_residual=mean_square,
            penalty_scale=scale,
            pic=pic,
            pic_table=table,
        )
