"""Fitted principal components."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd
import torch
from torch import Tensor

from torchfactor.models.common.apply import matched, with_data
from torchfactor.models.common.factor_fit import FactorFit
from torchfactor.models.common.fit import delivered
from torchfactor.models.common.inputs import Data
from torchfactor.models.common.summary import frame
from torchfactor.models.pca.imputation import project


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PCAFit(FactorFit):
    """A fitted `PCA`. The factors are orthogonal with unit mean square.

    Attributes:
        explained: (factors,) each factor's share of the completed panel's variance: its marginal R².
        n_factors: the number in use. Where a criterion chose it, a batch has `max_factors` columns of
            factors, loadings and `explained`, zero beyond each panel's own number.
    """

    explained: Tensor
    n_factors: Tensor

    def apply(self, data: Data) -> Self:
        """Regress each period of other data of the same series on these loadings, at these means and scales."""
        new, fits = matched(self, data, dynamic=False)
        fits = with_data(fits, new)
        values = fits.sample.standardized()
        factors = project(values, fits.loadings)
        total = values.where(~values.isnan(), factors @ fits.loadings.mT).square().sum((1, 2))
        # The loadings are orthogonal, so the shares add up even where the new factors are correlated.
        explained = factors.square().sum(1) * fits.loadings.square().sum(1) / total[:, None]
        return delivered(replace(fits, factors=factors, explained=explained), new.batched)

    def _warm_start(self) -> tuple[Tensor, Tensor, Tensor]:
        mean, scale = (x.masked_fill(self.failed[:, None], torch.nan) for x in (self.sample.mean, self.sample.scale))
        return self.loadings, mean, scale

    def _cut(self) -> Self:
        count = self.factors.shape[-1] if self.failed else int(self.n_factors)
        factors, loadings = self.factors[:, :count], self.loadings[:, :count]
        return replace(self, factors=factors, loadings=loadings, explained=self.explained[:count])

    def _frames(self) -> dict[str, pd.DataFrame]:
        return super()._frames() | {"explained": self._highlights()["Variance explained"]}

    def _highlights(self) -> dict[str, pd.DataFrame]:
        shares = torch.stack([self.explained, self.explained.cumsum(0)], -1)
        return {"Variance explained": frame(shares, self.factor_names, ["share", "cumulative"])}
