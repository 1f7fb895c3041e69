"""The system matrices, by least squares given the factors (Kapetanios 2002).

x[t] = C f[t] + D u[t]    f[t+1] = A f[t] + B u[t]    A `transition`, C `loadings`, B above D `impacts`
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.linalg import cholesky, ridged, solve_spd
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.common.panels import Panels
from torchfactor.models.subspace import fused as kernels
from torchfactor.models.subspace.regression import Method, states
from torchfactor.models.subspace.weights import Weights
from torchfactor.models.subspace.whitening import whiten


class Estimates(NamedTuple):
    """What a fit keeps."""

    weights: Weights
    factors: Tensor  # (batch, time, factors), zero past a panel's length
    next_state: Tensor  # (batch, factors)
    transition: Tensor  # (batch, factors, factors)
    loadings: Tensor  # (batch, series, factors)
    impacts: Tensor  # (batch, *kept_impacts_shape)
    stable: Tensor  # (batch,)

    @classmethod
    def of_kernel(cls, found: dict[str, Tensor]) -> "Estimates":
        return cls(Weights.of_kernel(found), *(found[name] for name in cls._fields[1:]))


class System(NamedTuple):
    """Complete panels, their factors, and the two matrices that are linear in the number of series."""

    values: Tensor  # (batch, time, series)
    lengths: Tensor  # (batch,)
    factors: Tensor  # (batch, time, factors)
    transition: Tensor  # (batch, factors, factors)
    loadings: Tensor  # (batch, series, factors)


def in_window(paths: Tensor, window: Tensor, method: Method) -> Tensor:
    """Keep the periods of (batch, time, columns) that the regression used, with zeros for padding."""
    return paths[:, method.past : method.past + window.shape[1]] * window


def least_squares(regressors: Tensor, targets: Tensor, fused: bool) -> Tensor:
    """Return coefficients (batch, targets, regressors); those of a regressor that is all zeros are zero."""
    return solve_spd(ridged(regressors.mT @ regressors), regressors.mT @ targets, fused).mT


def estimate_system(values: Tensor, lengths: Tensor, factors: Tensor, method: Method, fused: bool) -> System:
    """Estimate A and C on the regression's own periods: the factors of the others are extrapolated."""
    window = method.window(values, lengths)
    used = in_window(factors, window, method)
    loadings = least_squares(used, values[:, method.past : method.past + window.shape[1]], fused)
    transition = least_squares(used[:, :-1] * window[:, 1:], used[:, 1:], fused)
    return System(values, lengths, factors, transition, loadings)


def residuals(system: System, method: Method) -> tuple[Tensor, Tensor]:
    """Return both equations' residuals (batch, rows, series or factors), over the root of their number."""
    window = method.window(system.values, system.lengths)
    window = window * window.sum(1, keepdim=True).rsqrt()
    used = in_window(system.factors, window, method)
    errors = in_window(system.values, window, method).baddbmm_(used, system.loadings.mT, alpha=-1)
    state_errors = (used[:, 1:] - used[:, :-1] @ system.transition.mT) * (window[:, 1:] > 0)
    return errors, pad(state_errors, (0, 0, 0, 1))


def impacts(system: System, method: Method) -> Tensor:
    """Return (batch, factors + series, series): B above the lower triangular D."""
    errors, state_errors = residuals(system, method)
    lower = cholesky(ridged(errors.mT @ errors))
    upper = torch.linalg.solve_triangular(lower.mT, state_errors.mT @ errors, upper=True, left=False)
    return torch.cat([upper, lower], 1)


def complete_estimates(panels: Panels, weights: Weights, method: Method) -> Estimates:
    """Go from the weights to the factors, with their signs, and the system, for panels whose gaps are filled."""
    values, lengths, count = panels.values, panels.lengths, weights.matrix.shape[-1]
    if panels.fused and kernels.suits(values, method):
        rows = weights.matrix.mT.clone(memory_format=torch.contiguous_format)
        given = {"lengths": lengths, "weights": rows, "equals_pca": weights.equals_pca.contiguous()}
        return Estimates.of_kernel(weights._asdict() | kernels.estimate(values, method, count, system=True, **given))
    path = states(values, weights.matrix)
    system = estimate_system(values, lengths, path[:, :-1] * panels.in_sample(), method, panels.fused)
    shape = kernels.kept_impacts_shape(values.shape[-1], count)
    kept = impacts(system, method) if shape[1] else values.new_empty(len(values), *shape)
    next_state = state_after(path, lengths, system.transition, weights.equals_pca, method)
    signs = factor_signs(system.loadings)
    kept[:, :count] *= signs.mT
    return Estimates(
        weights._replace(matrix=weights.matrix * signs),
        system.factors.mul_(signs),
        next_state * signs[:, 0],
        system.transition * signs * signs.mT,
        system.loadings * signs,
        kept,
        is_stable(system.transition),
    )


def state_after(path: Tensor, lengths: Tensor, transition: Tensor, equals_pca: Tensor, method: Method) -> Tensor:
    """Pick the state (batch, factors) of the period after each panel's last from (batch, time + 1, factors)."""
    # Weights that interpolate predict nothing: for centred series they return the first period's components.
    carried = path.take_along_dim((lengths[:, None, None] - method.future).clamp_min(0), 1)
    for _ in range(method.future):
        carried = carried @ transition.mT
    return carried.where(equals_pca[:, None, None], path.take_along_dim(lengths[:, None, None], 1))[:, 0]


def compact_impacts(system: System, method: Method) -> tuple[Tensor, Tensor]:
    """Return B and D for a rotation of the shocks that has no more of them than there are periods."""
    errors, state_errors = residuals(system, method)
    shocks = whiten(errors).scores
    return state_errors.mT @ shocks, errors.mT @ shocks


def predict(system: System, method: Method, state: Tensor, carried: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Return means and variances (batch, steps, series), from the next period's state (batch, factors).

    Where `state_after` has `carried` (batch,) that state forward, it lacks the shocks of those periods.
    """
    state_impact, series_impact = compact_impacts(system, method)
    transition, loadings, noise = system.transition, system.loadings, state_impact @ state_impact.mT
    mean, covariance = state[..., None], torch.zeros_like(noise)
    for _ in range(method.future):
        covariance = transition @ covariance @ transition.mT + noise * carried[:, None, None]
    means, variances = [], []
    for _ in range(steps):
        means.append((loadings @ mean)[..., 0])
        variances.append(torch.linalg.vecdot(loadings @ covariance, loadings))
        mean, covariance = transition @ mean, transition @ covariance @ transition.mT + noise
    return torch.stack(means, 1), torch.stack(variances, 1) + series_impact.square().sum(-1)[:, None]


def is_stable(transition: Tensor) -> Tensor:
    """Say whether all eigenvalues lie inside the unit circle, by whether a high power vanishes."""
    for _ in range(24):
        transition = transition @ transition
    return transition.abs().amax((-2, -1)) < 1e-3
