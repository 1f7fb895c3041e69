"""The exact static factor model by quasi maximum likelihood (Rubin and Thayer 1982; Doz et al. 2012)."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.errors import OptionError
from torchfactor.core.linalg import cholesky, diagonal, eye_like, inverse_and_logdet, narrow_product, outer
from torchfactor.core.loop import iterate
from torchfactor.core.options import require_int
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.components import principal_components, regress_series, series_moments, variance_floor
from torchfactor.models.common.factor_fit import FactorFit, factor_signs
from torchfactor.models.common.inputs import Labels
from torchfactor.models.common.panels import Panels, over_time
from torchfactor.models.common.summary import frame


class Params(NamedTuple):
    loadings: Tensor  # (batch, series, factors)
    noise: Tensor  # (batch, series)


class Posterior(NamedTuple):
    means: Tensor  # (batch, time, factors)
    covariances: Tensor  # (batch, time, factors, factors), with one period for all when balanced
    loglik: Tensor  # (batch,)


def start(panels: Panels, n_factors: int) -> Params:
    """Start from principal components."""
    factors, _ = principal_components(panels, n_factors)
    loadings, noise = regress_series(panels, *series_moments(panels, factors))
    # EM leaves a variance near zero only very slowly.
    return Params(loadings, torch.maximum(noise, 0.01 * panels.squares / panels.counts))


def infer(panels: Panels, params: Params) -> Posterior:
    """Find the factors' distribution given each period's observed series."""
    loadings, noise = params
    weighted = loadings / noise[..., None]
    signal = narrow_product(panels.values, weighted)
    if panels.balanced:
        information = (loadings.mT @ weighted)[:, None]
    else:
        products = outer(loadings, weighted)
        information = (panels.observed @ products.flatten(2)).unflatten(-1, products.shape[2:])
    precision = information + eye_like(information)
    covariances, logdets = inverse_and_logdet(precision, panels.fused)
    means = (
        narrow_product(signal, covariances[:, 0]) if panels.balanced else (covariances * signal[..., None, :]).sum(-1)
    )
    logdets = logdets.sum(1) * (panels.lengths if panels.balanced else 1)
    apart = (panels.counts * (2 * math.pi * noise).log() + panels.squares / noise).sum(-1)
    return Posterior(means, covariances, -0.5 * (apart + logdets - (means * signal).sum((1, 2))))


def step(panels: Panels, params: Params) -> tuple[Params, Tensor]:
    """Run one EM iteration; return the new parameters and the old ones' log likelihood."""
    means, covariances, loglik = infer(panels, params)
    if panels.balanced:
        total = means.mT @ means + panels.lengths[:, None, None] * covariances[:, 0]
        gram, cross = total[:, None], (means.mT @ panels.values).mT
    else:
        second = (covariances + outer(means, means)) * panels.in_sample()[..., None]
        total = second.sum(1)
        gram, cross = series_moments(panels, means, second)
    loadings, noise = regress_series(panels, gram, cross)
    # Estimating the factors' covariance too, and folding it into the loadings, removes EM's slowest
    # direction and keeps the likelihood rising (Liu, Rubin and Wu 1998).
    return Params(loadings @ cholesky(total / panels.lengths[:, None, None]), noise), loglik


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StaticFit(FactorFit):
    """A fitted `StaticFactor`, rotated so that the factors' weights in the data are uncorrelated and falling.

    Attributes:
        loglik: the Gaussian log likelihood of the data as the model saw them.
        idiosyncratic_var: (series,).
        floored: (series,) whether a variance lies on its floor.
        standard_errors: (time, factors) of the factors, given the parameters.
    """

    loglik: Tensor
    idiosyncratic_var: Tensor
    floored: Tensor
    standard_errors: Tensor = over_time()

    def _frames(self) -> dict[str, pd.DataFrame]:
        frames = super()._frames()
        frames["series"]["idiosyncratic_var"] = self.idiosyncratic_var.cpu().numpy()
        return frames | {"standard_errors": frame(self.standard_errors, self.periods, self.factor_names)}

    def _facts(self) -> dict[str, object]:
        facts = super()._facts() | {"log likelihood": float(self.loglik)}
        if self.floored.any():
            facts["variances at the floor"] = ", ".join(map(str, self.series[self.floored.cpu().numpy()]))
        return facts


@dataclass(frozen=True)
class StaticFactor(Model[StaticFit]):
    """Independent standard normal factors, and white errors with a variance per series, fitted by EM.

    Attributes:
        n_factors: the number of factors.
    """

    n_factors: int = 1

    _numbers_per_cell: ClassVar[float | None] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_int("n_factors", self.n_factors)

    def _check(self, labels: Labels) -> None:
        if self.n_factors >= len(labels.series[0]):
            raise OptionError(f"n_factors={self.n_factors} must be below the {len(labels.series[0])} series")

    def _min_periods(self, labels: Labels) -> int:
        return self.n_factors + 2

    def _estimate(self, panels: Panels, context: Context) -> StaticFit:
        first = start(panels, self.n_factors)
        outcome = iterate(step, panels, first, max_iter=self.max_iter, tol=self.tol, callback=context.callback)
        loadings, noise = outcome.state
        _, rotation = leading_eigen(loadings.mT @ (loadings / noise[..., None]), self.n_factors, fused=panels.fused)
        loadings = loadings @ rotation
        loadings = loadings * factor_signs(loadings)
        means, covariances, loglik = infer(panels, Params(loadings, noise))
        return StaticFit(
            **context.common(outcome.n_iter, outcome.status),
            factors=means,
            loadings=loadings,
            loglik=loglik,
            idiosyncratic_var=noise,
            floored=noise <= variance_floor(panels),
            standard_errors=diagonal(covariances).sqrt().expand_as(means).contiguous(),
        )
