"""What the results of all factor models share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.cells import fill_gaps
from torchfactor.core.devices import allocate
from torchfactor.core.trees import unbatched
from torchfactor.models.common.fit import Fit
from torchfactor.models.common.panels import over_time
from torchfactor.models.common.summary import frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FactorPaths(NamedTuple):
    """All of a fit's factors, as predictors."""

    values: Tensor  # (time, factors); a column of zeros is padding
    blocks: list[str | None]  # per factor, its block or group; None for a common factor
    loads: Tensor | None = None  # (series, factors) whether a series lies in the factor's block; None if all do

    @classmethod
    def in_blocks(cls, values: Tensor, blocks: Sequence[tuple[str | None, int, Any]], series: int) -> "FactorPaths":
        """Label a batch's paths, given each block's name, number of factors and positions of series."""
        columns = [(name, members) for name, count, members in blocks for _ in range(count)]
        loads = torch.as_tensor(np.stack([np.isin(np.arange(series), members) for _, members in columns], 1))
        return cls(values, [name for name, _ in columns], loads.to(values.device).expand(len(values), -1, -1))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FactorFit(Fit):
    """The result of a factor model. Each factor has the sign that makes its loadings sum to a positive number.

    Attributes:
        factors: (time, factors).
        loadings: (series, factors), on the scale on which the model saw the data.
    """

    factors: Tensor = over_time()
    loadings: Tensor

    @cached_property
    def fitted(self) -> Tensor:
        """(time, series): what the factors explain, in the data's units."""
        return self._within_sample(self.sample.restore(self._common_component()))

    @cached_property
    def imputed(self) -> Tensor:
        """(time, series): the data, with the model's estimates in their missing cells."""
        return fill_gaps(self.sample.data, self._expected(), self.backend == "fused")

    @cached_property
    def r_squared(self) -> Tensor:
        """(series,): the share of each series' variation, over its observed cells, that the factors explain."""
        data = self.sample.data
        total = (data - self.sample.mean[..., None, :]).square().nansum(-2)
        return (1 - (data - self.fitted).square().nansum(-2) / total).masked_fill(self.failed[..., None], torch.nan)

    @property
    def factor_names(self) -> list[str]:
        return [f"factor {number + 1}" for number in range(self.factors.shape[-1])]

    def factor_paths(self) -> FactorPaths:
        """List all factors side by side, those of blocks or groups too, dated by the last period that they use."""
        paths = self.as_batch()._factor_paths()
        return paths if self.batched else unbatched(paths)

    def _factor_paths(self) -> FactorPaths:
        """Return `factor_paths` for a batch."""
        return FactorPaths(self.factors, [None] * self.factors.shape[-1])

    def _within_sample(self, values: Tensor) -> Tensor:
        """Put NaN in (..., time, columns) past each panel's length, in place."""
        if (self.sample.lengths >= values.shape[-2]).all():
            return values
        periods = torch.arange(values.shape[-2], device=values.device)
        return values.masked_fill_((periods >= self.sample.lengths[..., None])[..., None], torch.nan)

    def _common_component(self) -> Tensor:
        """Return (..., time, series) on the model's scale."""
        common = allocate(self.factors, *self.factors.shape[:-1], self.loadings.shape[-2])
        return torch.matmul(self.factors, self.loadings.mT, out=common)

    def _expected(self) -> Tensor:
        """Return the estimates (..., time, series) of missing cells, in the data's units."""
        return self.fitted

    def _finite(self) -> Tensor:
        return (self.factors.sum((-2, -1)) + self.loadings.sum((-2, -1))).isfinite()

    def _frames(self) -> dict[str, pd.DataFrame]:
        return {
            "factors": frame(self.factors, self.periods, self.factor_names),
            "loadings": frame(self.loadings, self.series, self.factor_names),
            "fitted": frame(self.fitted, self.periods, self.series),
            "imputed": frame(self.imputed, self.periods, self.series),
            "series": frame(self.r_squared[:, None], self.series, ["r_squared"]),
        }

    def _facts(self) -> dict[str, object]:
        return {"factors": self.factors.shape[-1], "mean R²": float(self.r_squared.mean())}

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        from torchfactor.plots.factors import plot_factors, plot_loadings

        return {
            "factors": lambda: plot_factors(self._frames()["factors"]),
            "loadings": lambda: plot_loadings(self._frames()["loadings"]),
        }


def factor_signs(loadings: Tensor) -> Tensor:
    """Return the signs (..., 1, factors) that make loadings (..., series, factors) sum to positive numbers.

    Where they sum to zero, as in the second component of two series, earlier series weigh a little more.
    """
    tilt = torch.linspace(1, 0, loadings.shape[-2], dtype=loadings.dtype, device=loadings.device)
    totals = (loadings * (1 + torch.finfo(loadings.dtype).eps ** 0.5 * tilt[:, None])).sum(-2, keepdim=True)
    return 1 - 2 * (totals < 0).to(loadings.dtype)
