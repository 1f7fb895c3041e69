"""EM for the exact static factor model (Rubin and Thayer 1982; Doz, Giannone and Reichlin 2012).

x[t] = loadings f[t] + e[t], where f[t] is standard normal and `noise` holds the variances of e[t].
"""

from typing import NamedTuple

from torch import Tensor

from torchfactor.core.linalg import cholesky, diagonal, eye_like, inverse_and_logdet, narrow_product, outer, unpack
from torchfactor.models.common.components import (
    collapse_series,
    principal_components,
    regress_series,
    series_moments,
    starting_regression,
)
from torchfactor.models.common.panels import Panels


class Params(NamedTuple):
    loadings: Tensor  # (batch, series, factors)
    noise: Tensor  # (batch, series)


class Posterior(NamedTuple):
    means: Tensor  # (batch, time, factors)
    covariances: Tensor  # (batch, time, factors, factors), with one period for all when balanced
    loglik: Tensor  # (batch,)

    @property
    def errors(self) -> Tensor:
        return diagonal(self.covariances).sqrt().expand_as(self.means).contiguous()


def start(panels: Panels, n_factors: int) -> Params:
    """Start from principal components."""
    return Params(*starting_regression(panels, principal_components(panels, n_factors)[0]))


def infer(panels: Panels, params: Params) -> Posterior:
    """Find the factors' distribution given each period's observed series."""
    information, signal, noise_loglik = collapse_series(panels, *params)
    information = unpack(information)
    precision = information + eye_like(information)
    covariances, logdets = inverse_and_logdet(precision, panels.fused)
    means = (
        narrow_product(signal, covariances[:, 0]) if panels.balanced else (covariances * signal[..., None, :]).sum(-1)
    )
    logdets = logdets.sum(1) * (panels.lengths if panels.balanced else 1)
    return Posterior(means, covariances, noise_loglik - 0.5 * (logdets - (means * signal).sum((1, 2))))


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
