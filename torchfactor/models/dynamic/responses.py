"""Impulse responses, and bands for them and for the loadings by the parametric bootstrap."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import MAX_HORIZON, check_cells
from torchfactor.core.linalg import covariance_root, matvec
from torchfactor.core.options import require_int, require_real
from torchfactor.core.random import Streams
from torchfactor.core.trees import repeat
from torchfactor.models.common.inputs import Input
from torchfactor.models.dynamic.problem import Params, aggregate, weight_matrix
from torchfactor.models.dynamic.structure import Structure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchfactor.models.dynamic.fit import DynamicFit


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

    def to_frame(self) -> pd.DataFrame:
        """Return a single panel's responses and their band, by step, series and shock."""
        if self.n_failed.ndim:
            raise OptionError("the table describes one panel; choose it first, as in fits[0].bootstrap()")
        labels = [range(len(self.responses)), self.series, self.shocks]
        columns = {"response": self.responses, "lower": self.responses_lower, "upper": self.responses_upper}
        index = pd.MultiIndex.from_product(labels, names=["step", "series", "shock"])
        return pd.DataFrame({name: values.flatten().cpu().numpy() for name, values in columns.items()}, index)

    def plot(self, series: Sequence[Hashable] | None = None) -> "Figure":
        """Draw the responses of some series, by default the first four."""
        from torchfactor.plots.responses import plot_responses

        chosen = list(self.series[:4] if series is None else [series] if isinstance(series, str) else series)
        if unknown := [name for name in chosen if name not in self.series]:
            raise OptionError(f"{unknown[0]!r} is not among the series")
        return plot_responses(self.to_frame(), chosen)


def propagate(transition: Tensor, state: Tensor, shocks: Tensor) -> Tensor:
    """Run a VAR from states (batch, m, columns) through shocks (batch, time, r, columns); return its values."""
    values = []
    for shock in shocks.unbind(1):
        values.append(transition @ state + shock)
        state = torch.cat([values[-1], state[:, : -shock.shape[1]]], 1)
    return torch.stack(values, 1)


def respond(params: Params, scale: Tensor, structure: Structure, steps: int, cumulative: bool) -> Tensor:
    """Return the series' responses (batch, steps + 1, series, shocks)."""
    require_int("steps", steps, 0, MAX_HORIZON)
    check_cells(len(scale), steps + 1, params.loadings[0].numel())
    shocks = pad(covariance_root(params.state_cov)[:, None], (0, 0, 0, 0, structure.window - 1, steps))
    factors = propagate(params.transition, torch.zeros_like(params.transition.mT), shocks)
    series = factors.permute(0, 3, 1, 2) @ (params.loadings * scale[..., None]).mT[:, None]
    series = aggregate(series, weight_matrix(structure, series)).permute(0, 2, 3, 1)
    return series.cumsum(1) if cumulative else series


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


def bootstrap(fits: "DynamicFit", draws: int, steps: int, cumulative: bool, level: float, seed: int) -> Bands:
    """Refit `draws` simulated panels for each of a batch of fits, each from the parameters that made it."""
    require_int("draws", draws, 2)
    require_real("level", level, 0, 1, strict=True)
    sample, structure, (batch, periods, series) = fits.sample, fits.structure, fits.sample.data.shape
    check_cells(batch * draws, periods, series)
    estimate = respond(fits._params(), sample.scale, structure, steps, cumulative)
    params, copies = repeat((fits._params(), sample), draws)
    streams = Streams.seeded(seed, list(range(draws)) * batch, sample.data.device, sample.data.dtype)
    data = copies.restore(simulate(params, structure, periods, streams)).masked_fill_(copies.data.isnan(), torch.nan)
    labels = replace(sample.labels, periods=sample.labels.periods[:1], series=sample.labels.series[:1])
    start = params if fits.model.method == "em" else None
    refits = fits.model._fit(Input(data, copies.lengths, labels, True, start), fits.backend, None)

    # A factor whose loadings sum to about zero would flip between resamples under the usual rule of signs.
    loadings = refits.loadings * (refits.sample.scale / copies.scale)[..., None]
    signs = (loadings * params.loadings).sum(1, keepdim=True).sign()
    responses = respond(refits._params(), refits.sample.scale, structure, steps, cumulative) * signs[:, None]
    ends = (
        end for values in (responses, loadings * signs) for end in _percentiles(values.unflatten(0, (batch, -1)), level)
    )
    responses_lower, responses_upper, loadings_lower, loadings_upper = ends
    return Bands(
        responses=estimate,
        responses_lower=responses_lower,
        responses_upper=responses_upper,
        loadings_lower=loadings_lower,
        loadings_upper=loadings_upper,
        n_failed=refits.failed.view(batch, draws).sum(1),
        level=level,
        series=fits.series,
        shocks=tuple(fits.factor_names),
    )


def _percentiles(values: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Return central percentiles over axis 1, ignoring NaN; `nanquantile` refuses large tensors."""
    ordered, last = values.sort(1).values, ((~values.isnan()).sum(1, keepdim=True) - 1).clamp_min(0)
    tail = (last * (1 - level) / 2).floor().long()
    return ordered.gather(1, tail)[:, 0], ordered.gather(1, last - tail)[:, 0]
