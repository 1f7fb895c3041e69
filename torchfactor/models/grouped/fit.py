"""The result of `GroupedFactor`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.data.source import listed
from torchfactor.models.common.apply import least_squares_factors, matched, with_data
from torchfactor.models.common.factor_fit import FactorFit, FactorPaths
from torchfactor.models.common.fit import delivered
from torchfactor.models.common.inputs import Data
from torchfactor.models.common.panels import Panels, over_time
from torchfactor.models.common.summary import frame
from torchfactor.models.grouped.state import Candidates, Pool, State, criterion, firmness, membership
from torchfactor.models.grouped.step import assess

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STRUCTURES = ("common factors only", "common and group factors", "group factors only")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupedFit(FactorFit):
    """A fitted `GroupedFactor`. `factors` and `loadings` are the common ones.

    Factors have unit mean square, and within each set are uncorrelated and in falling importance. A batch pads
    groups and factors with zeros to the largest model tried; a single panel only its groups' unequal ranks.

    Attributes:
        n_groups: the number of groups.
        n_factors: the number of common factors.
        n_group_factors: (groups,) the number of each group's factors.
        groups: (series,) each series' group. Groups count from 0, the largest first.
        group_factors: (time, groups, rank).
        group_loadings: (series, rank) on the factors of the series' own group.
        firmness: (series,) the share of its residual squares in the best other group that a series' own group
            saves: 0 for a tie, and 1 when there is no other group.
        mean_squared_residual: residual squares of the observed cells, divided by periods times series.
        penalty_scale: the variance that scaled the penalty. PICs compare only at the same one.
        pic: the panel information criterion.
        pic_table: (most groups, most common factors + 1) the lowest PIC found for each number of groups, from
            1, and of common factors, from 0; NaN where none was tried.
    """

    n_groups: Tensor
    n_factors: Tensor
    n_group_factors: Tensor
    groups: Tensor
    group_factors: Tensor = over_time()
    group_loadings: Tensor
    firmness: Tensor
    mean_squared_residual: Tensor
    penalty_scale: Tensor
    pic: Tensor
    pic_table: Tensor

    @property
    def structure(self) -> str | list[str]:
        """Which of the paper's three structures the model has; in a batch, a list."""
        codes = torch.where(self.n_groups == 1, 0, 1 + (self.n_factors == 0)).reshape(-1).tolist()
        failed = self.failed.reshape(-1).tolist()
        names = ["failed" if broken else STRUCTURES[code] for code, broken in zip(codes, failed, strict=True)]
        return names if self.batched else names[0]

    def apply(self, data: Data) -> Self:
        """Find the factors of other data of the same series, at these groups, loadings, means and scales.

        The fit of one panel serves a whole batch; a batch of fits needs as many panels. No other model is tried,
        so `pic_table` has one entry.
        """
        new, fits = matched(self, data, dynamic=False)
        fits, count = with_data(fits, new), fits.factors.shape[-1]
        loadings = torch.cat([fits.loadings, fits._spread_loadings()], -1)
        paths = least_squares_factors(fits.sample.standardized(), loadings)
        own = paths[..., count:].unflatten(-1, fits.group_factors.shape[-2:])
        return delivered(replace(fits, factors=paths[..., :count], group_factors=own)._scored(), new.batched)

    def _scored(self) -> Self:
        """Find a batch's residual, PIC and firmness from its data and factors."""
        data, panel = self.sample.standardized(), torch.arange(len(self), device=self.status.device)
        pool = Pool.of(Panels.of(data, self.sample.lengths))
        ranks = torch.cat([self.n_factors[:, None], self.n_group_factors], 1).clamp_min(0)
        width, blocks = max(1, int(ranks.max())), (self.factors[:, None], self.group_factors.transpose(1, 2))
        factors = torch.cat([pad(block, (0, width - block.shape[-1])) for block in blocks], 1)
        state = State(factors.nan_to_num(0, 0, 0), self.groups.clamp_min(0), ranks)
        chosen = Candidates(panel, ranks, ranks, torch.ones_like(panel), self.penalty_scale)
        squares = (data - self._common_component()).square().nansum((1, 2))
        pic, table = criterion(pool, chosen, state, squares), torch.full_like(self.pic_table, torch.nan)
        # With a single group, the table counts as common only those factors that the search did.
        best = (self.pic_table == self.pic[:, None, None]).flatten(1).max(1).indices
        table.view(len(self), -1)[panel, best] = pic
        return replace(
            self,
            firmness=firmness(assess(pool, chosen, state)[0]._replace(state=state), pool.panels.squares),
            mean_squared_residual=squares / self.sample.lengths / data.shape[-1],
            pic=pic,
            pic_table=table,
        )

    def _warm_start(self) -> Tensor:
        return self.groups

    def _factor_paths(self) -> FactorPaths:
        count, (groups, rank) = self.factors.shape[-1], self.group_factors.shape[-2:]
        names = [str(group) for group in range(groups) for _ in range(rank)]
        loads = pad(membership(self.groups, groups).repeat_interleave(rank, -1), (count, 0), value=True)
        return FactorPaths(
            torch.cat([self.factors, self.group_factors.flatten(-2)], -1), [None] * count + [*names], loads
        )

    def _spread_loadings(self) -> Tensor:
        """Return loadings (..., series, groups * rank) on all groups' factors, zero outside a series' own."""
        inside = membership(self.groups, self.group_factors.shape[-2])
        return (inside[..., None] * self.group_loadings[..., None, :]).flatten(-2)

    def _common_component(self) -> Tensor:
        return super()._common_component() + self.group_factors.flatten(-2) @ self._spread_loadings().mT

    def _finite(self) -> Tensor:
        return super()._finite() & (self.pic + self.group_factors.sum((-3, -2, -1))).isfinite()

    def _cut(self) -> Self:
        if self.failed:
            return self
        groups, common, rank = int(self.n_groups), int(self.n_factors), int(self.n_group_factors.max())
        return replace(
            self,
            factors=self.factors[:, :common],
            loadings=self.loadings[:, :common],
            n_group_factors=self.n_group_factors[:groups],
            group_factors=self.group_factors[:, :groups, :rank],
            group_loadings=self.group_loadings[:, :rank],
        )

    def _frames(self) -> dict[str, pd.DataFrame]:
        frames, rank = super()._frames(), self.group_factors.shape[-1]
        pairs = [(group, j) for group, count in enumerate(self.n_group_factors.tolist()) for j in range(count)]
        columns = [group * rank + j for group, j in pairs]
        names = [f"group {group} factor {j + 1}" for group, j in pairs]
        frames["group_factors"] = frame(self.group_factors.flatten(1)[:, columns], self.periods, names)
        frames["group_loadings"] = frame(self._spread_loadings()[:, columns], self.series, names)
        frames["series"].insert(0, "group", self.groups.cpu().numpy())
        frames["series"].insert(1, "firmness", self.firmness.cpu().numpy())
        return frames | self._highlights()

    def _facts(self) -> dict[str, object]:
        facts: dict[str, object] = {
            "structure": self.structure,
            "groups": int(self.n_groups),
            "common factors": int(self.n_factors),
            "mean squared residual": float(self.mean_squared_residual),
            "mean R²": float(self.r_squared.mean()),
            "PIC": float(self.pic),
        }
        unpruned = int(self.pic_table.nan_to_num(torch.inf).amin(1).argmin()) + 1
        if unpruned > self.n_groups:
            facts["groups by the PIC alone"] = unpruned
        # Least squares all but interpolates such a series, and its imputed values can be wild.
        short = (~self.sample.data.isnan()).sum(0) < 2 * (self.n_factors + self.n_group_factors[self.groups])
        if short.any():
            facts["too short to impute well"] = listed(self.series[short.cpu().numpy()], 12)
        return facts

    def _highlights(self) -> dict[str, pd.DataFrame]:
        by_group = frame(torch.stack([self.r_squared, self.firmness], 1), self.series, ["r_squared", "firmness"])
        grouped = by_group.groupby(self.groups.cpu().numpy())
        groups = grouped.mean().rename_axis("group")
        groups.insert(0, "series", grouped.size())
        groups.insert(1, "factors", self.n_group_factors.cpu().numpy())
        rows, columns = self.pic_table.shape
        pic = frame(self.pic_table, pd.RangeIndex(1, rows + 1, name="groups"), [f"{n} common" for n in range(columns)])
        return {"groups": groups, "pic": pic.dropna(how="all").dropna(axis=1, how="all")}

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        from torchfactor.plots.factors import plot_factors, plot_loadings
        from torchfactor.plots.grouped import plot_membership, plot_pic

        def joined(name: str) -> pd.DataFrame:
            frames = self._frames()
            return pd.concat([frames[name], frames[f"group_{name}"]], axis=1)

        return {
            "factors": lambda: plot_factors(joined("factors")),
            "loadings": lambda: plot_loadings(joined("loadings")),
            "groups": lambda: plot_membership(self._frames()["series"]),
            "pic": lambda: plot_pic(self._highlights()["pic"]),
        }
