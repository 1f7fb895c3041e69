"""Percentile bands by the parametric bootstrap (Efron and Tibshirani 1993). The notation is that of `Params`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import check_cells
from torchfactor.core.linalg import covariance_root, matvec
from torchfactor.core.random import Streams
from torchfactor.core.trees import repeat
from torchfactor.models.common.inputs import Input
from torchfactor.models.common.panels import Sample
from torchfactor.models.dynamic.problem import Params, aggregate, weight_matrix
from torchfactor.models.dynamic.responses import propagate
from torchfactor.models.dynamic.structure import Structure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Bands:
    """Estimates with percentile bands. Resamples that fail are counted and left out.

    Attributes:
        responses: (steps + 1, series, shocks) in the data's units.
        responses_lower: their band's lower end.
        responses_upper: its upper end.
        loadings_lower: (series, factors).
        loadings_upper: (series, factors).
        n_failed: resamples without a fit.
        level: the bands' probability.
        series: the series' names.
        shocks: the factors' names.
    """

    responses: Tensor
    responses_lower: Tensor
    responses_upper: Tensor
    loadings_lower: Tensor
    loadings_upper: Tensor
    n_failed: Tensor
    level: float
    series: pd.Index
    shocks: tuple[str, ...]

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Return a single panel's responses with their band, and the band of its loadings."""
        if self.n_failed.ndim:
            raise OptionError("the table describes one panel; choose it first, as in fits[0].bootstrap()")
        responses = {"response": self.responses, "lower": self.responses_lower, "upper": self.responses_upper}
        loadings = {"lower": self.loadings_lower, "upper": self.loadings_upper}
        return {
            "responses": _table(responses, step=range(len(self.responses)), series=self.series, shock=self.shocks),
            "loadings": _table(loadings, series=self.series, factor=self.shocks),
        }

    def to_frame(self) -> pd.DataFrame:
        """Return the table "responses" of `to_frames`."""
        return self.to_frames()["responses"]

    def plot(self, series: Sequence[Hashable] | None = None) -> "Figure":
        """Draw the responses of some series, by default the first four."""
        from torchfactor.plots.responses import plot_responses

        chosen = list(self.series[:4] if series is None else [series] if isinstance(series, str) else series)
        if unknown := [name for name in chosen if name not in self.series]:
            raise OptionError(f"{unknown[0]!r} is not among the series")
        return plot_responses(self.to_frame(), chosen)


def _table(columns: dict[str, Tensor], **axes: Sequence[Hashable] | pd.Index) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pd.DataFrame({name: values.flatten().cpu().numpy() for name, values in columns.items()}, index)


def simulate(params: Params, structure: Structure, periods: int, streams: Streams) -> Tensor:
    """Draw complete panels (batch, time, series) on the model's scale."""
    series, size = params.loadings.shape[1:]
    length = periods + structure.presample
    state = params.initial_mean + matvec(covariance_root(params.initial_cov), streams.normal(size * structure.lags))
    shocks = streams.normal(length - structure.lags, size) @ covariance_root(params.state_cov).mT
    later = propagate(params.transition, state[..., None], shocks[..., None])[..., 0]
    factors = torch.cat([state.unflatten(1, (-1, size)).flip(1), later], 1)
    errors = streams.normal(length, series) * params.noise.sqrt()[:, None]
    if structure.autoregressive:
        errors[:, 0] /= (1 - params.persistence**2).sqrt()
        for t in range(1, length):
            errors[:, t].addcmul_(errors[:, t - 1], params.persistence)
    values = errors.baddbmm_(factors, params.loadings.mT)
    return aggregate(values, weight_matrix(structure, values))[:, -periods:]


def resample(params: Params, sample: Sample, structure: Structure, draws: int, seed: int) -> Input:
    """Simulate `draws` panels with the gaps of each of a batch. They carry the parameters that made them."""
    batch, periods, series = sample.data.shape
    check_cells(batch * draws, periods, series)
    params, copies = repeat((params, sample), draws)
    streams = Streams.seeded(seed, list(range(draws)) * batch, sample.data.device, sample.data.dtype)
    data = copies.restore(simulate(params, structure, periods, streams)).masked_fill_(copies.data.isnan(), torch.nan)
    labels = replace(sample.labels, periods=sample.labels.periods[:1], series=sample.labels.series[:1])
    return Input(data, copies.lengths, labels, True, params)


def percentiles(values: Tensor, draws: int, level: float) -> tuple[Tensor, Tensor]:
    """Return central percentiles over each panel's draws, ignoring NaN; `nanquantile` refuses large tensors."""
    values = values.unflatten(0, (-1, draws))
    ordered, last = values.sort(1).values, ((~values.isnan()).sum(1, keepdim=True) - 1).clamp_min(0)
    tail = (last * (1 - level) / 2).floor().long()
    return ordered.gather(1, tail)[:, 0], ordered.gather(1, last - tail)[:, 0]
