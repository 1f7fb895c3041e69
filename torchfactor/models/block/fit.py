"""The result of the block factor model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.normal import critical_value
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import in_slices
from torchfactor.data.source import listed
from torchfactor.models.block import erm, fused
from torchfactor.models.block.layout import Layout, Structure
from torchfactor.models.block.tables import Plan
from torchfactor.models.common.apply import matched, with_data
from torchfactor.models.common.factor_fit import FactorFit, FactorPaths
from torchfactor.models.common.fit import delivered
from torchfactor.models.common.inputs import Data
from torchfactor.models.common.panels import Panels, over_time
from torchfactor.models.common.summary import frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHARES = ("common", "block", "idiosyncratic")
# EM nears a variance of zero ever more slowly, and may stop before the floor; such shares are reported too.
_TINY = 0.005


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BlockFit(FactorFit):
    """A fitted `BlockFactor`. `factors` and `loadings` are the common ones; `fitted` includes the blocks'.

    The common factors, and those of each block, are rotated so that their weights in the data are
    uncorrelated and falling.

    Attributes:
        block_factors: (time, block factors), in the order of `block_factor_names`.
        packed_loadings: (series, slots) the loadings on each series' own blocks; see `block_loadings`.
        idiosyncratic_var: (series,).
        floored: (series,) whether a variance lies on its floor.
        loglik: the Gaussian log likelihood of the data as the model saw them.
        layout: the blocks and their series.
    """

    block_factors: Tensor = over_time()
    packed_loadings: Tensor
    idiosyncratic_var: Tensor
    floored: Tensor
    loglik: Tensor
    layout: Layout

    @property
    def block_names(self) -> list[str]:
        return self.layout.names.tolist()

    @property
    def block_factor_names(self) -> list[str]:
        return self.layout.factor_names

    @cached_property
    def block_loadings(self) -> Tensor:
        """(series, block factors), zero outside each series' blocks."""
        packed = self.packed_loadings
        dense = packed.new_zeros(*packed.shape[:-1], self.block_factors.shape[-1])
        dense.scatter_add_(-1, self._structure.columns.expand_as(packed), packed)
        return dense.masked_fill_(self.failed[..., None, None], torch.nan)

    @property
    def factor_errors(self) -> Tensor:
        """(time, factors) standard errors of the common factors, given the parameters."""
        return self._errors[0]

    @property
    def block_factor_errors(self) -> Tensor:
        """(time, block factors) standard errors of the block factors, given the parameters."""
        return self._errors[1]

    standard_errors, block_standard_errors = factor_errors, block_factor_errors  # Their names in older programs.

    @cached_property
    def variance_shares(self) -> Tensor:
        """(series, 3): the common, block and idiosyncratic shares of the variance that the model implies."""
        parts = [self.loadings.square().sum(-1), self.packed_loadings.square().sum(-1), self.idiosyncratic_var]
        variances = torch.stack(parts, -1)
        return variances / variances.sum(-1, keepdim=True)

    @cached_property
    def block_variance_shares(self) -> Tensor:
        """(blocks, 3): the means of `variance_shares` over each block, in the order of `block_names`."""
        shares = self.variance_shares.cpu()  # A GPU would add them in no fixed order.
        sums = shares.new_zeros(*shares.shape[:-2], len(self.layout.names) + 1, len(SHARES))
        for owner in self.layout.owners:
            sums.index_add_(-2, torch.tensor(owner.to_numpy() + 1), shares)
        return (sums[..., 1:, :] / shares.new_tensor(self.layout.sizes)[:, None]).to(self.status.device)

    def apply(self, data: Data) -> Self:
        """Find the factors and the likelihood of other data of the same series, at these parameters, means and scales.

        The fit of one panel serves a whole batch; a batch of fits needs as many panels.
        """
        new, fits = matched(self, data, dynamic=False)
        fits = with_data(fits, new)
        factors, block_factors, loglik = fits._infer(errors=False)
        return delivered(replace(fits, factors=factors, block_factors=block_factors, loglik=loglik), new.batched)

    @cached_property
    def _structure(self) -> Structure:
        return self.layout.structure(self.factors.shape[-1], self.factors)

    @cached_property
    def _errors(self) -> tuple[Tensor, Tensor]:
        common, block = self.as_batch()._infer(errors=True)
        return common.reshape(self.factors.shape), block.reshape(self.block_factors.shape)

    def _infer(self, errors: bool) -> tuple[Tensor, ...]:
        """Return what `erm.standard_errors` or `erm.estimates` does, for a batch's data and parameters."""
        plan = Plan.of(self.layout, self.factors.shape[-1])
        if self.backend == "fused" and fused.suits(plan):
            return fused.infer(plan, self.sample, *self._warm_start(), errors=errors)
        data, structure = self.sample.standardized(), self._structure
        panels = replace(Panels.of(data, self.sample.lengths), balanced=not data.isnan().any())
        size = slice_size(data[0].numel() * structure.n_core * structure.free.shape[1], data.device, "memory")
        function = erm.standard_errors if errors else erm.estimates
        return in_slices(lambda part: function(structure, *part), (panels, *self._warm_start()), size)

    def _warm_start(self) -> tuple[Tensor, Tensor]:
        return torch.cat([self.loadings, self.packed_loadings], -1), self.idiosyncratic_var

    def _factor_paths(self) -> FactorPaths:
        count, names = self.factors.shape[-1], np.repeat(self.block_names, self.layout.ranks).tolist()
        loads = pad(self.block_loadings != 0, (count, 0), value=True)
        return FactorPaths(torch.cat([self.factors, self.block_factors], -1), [None] * count + names, loads)

    def _common_component(self) -> Tensor:
        total = super()._common_component()
        for columns, loadings in zip(self._structure.columns.T, self.packed_loadings.unbind(-1), strict=True):
            total.addcmul_(self.block_factors[..., columns], loadings[..., None, :])
        return total

    def _finite(self) -> Tensor:
        return super()._finite() & (self.loglik + self.packed_loadings.sum((-2, -1))).isfinite()

    def _share_frames(self) -> dict[str, pd.DataFrame]:
        shares = frame(self.variance_shares, self.series, SHARES)
        by_block = frame(self.block_variance_shares, self.layout.names.rename("block_name"), SHARES)
        return {"variance_shares": shares, "block_variance_shares": by_block.assign(n_series=self.layout.sizes)}

    def _frames(self) -> dict[str, pd.DataFrame]:
        frames, names = super()._frames(), self.block_factor_names
        series = frames["series"].assign(
            idiosyncratic_var=self.idiosyncratic_var.cpu().numpy(), floored=self.floored.cpu().numpy()
        )
        labels = np.array([*self.layout.names, None], dtype=object)
        for position, (grouping, owner) in enumerate(zip(self.layout.groupings, self.layout.owners, strict=True)):
            series.insert(position, grouping, labels[owner], allow_duplicates=True)
        frames |= {
            "series": series,
            "factor_errors": frame(self.factor_errors, self.periods, self.factor_names),
            "block_factors": frame(self.block_factors, self.periods, names),
            "block_factor_errors": frame(self.block_factor_errors, self.periods, names),
            "block_loadings": frame(self.block_loadings, self.series, names),
            **self._share_frames(),
        }
        return frames | {f"{kind}standard_errors": frames[f"{kind}factor_errors"] for kind in ("", "block_")}

    def _facts(self) -> dict[str, object]:
        facts = super()._facts() | {"blocks": len(self.layout.names), "block factors": self.block_factors.shape[-1]}
        facts["log likelihood"] = float(self.loglik)
        facts |= {
            f"mean {name} share": x for name, x in zip(SHARES, self.variance_shares.mean(0).tolist(), strict=True)
        }
        notes = {
            "series in no block": self.series[np.max(self.layout.owners, 0) < 0],
            "variances at the floor": self.series[self.floored.cpu().numpy()],
            "variances near zero": self.series[(~self.floored & (self.variance_shares[:, 2] < _TINY)).cpu().numpy()],
            "too small to split block from noise": self.layout.ambiguous,
        }
        return facts | {note: listed(names, 12) for note, names in notes.items() if len(names)}

    def _highlights(self) -> dict[str, pd.DataFrame]:
        return {"Shares of variance": self._share_frames()["block_variance_shares"]}

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        from torchfactor.plots.block import plot_shares
        from torchfactor.plots.factors import plot_factors

        def banded(means: Tensor, errors: Tensor, names: list[str]) -> "Figure":
            paths = (means + side * critical_value() * errors for side in (0, -1, 1))
            return plot_factors(*(frame(path, self.periods, names) for path in paths))

        def by_series() -> "Figure":
            order = np.argsort(self.layout.owners[0].to_numpy(), kind="stable")
            return plot_shares(self._share_frames()["variance_shares"].iloc[order])

        return super()._figures() | {
            "factors": lambda: banded(self.factors, self.factor_errors, self.factor_names),
            "block_factors": lambda: banded(self.block_factors, self.block_factor_errors, self.block_factor_names),
            "variance_shares": lambda: plot_shares(self._share_frames()["block_variance_shares"][list(SHARES)]),
            "series_shares": by_series,
        }
