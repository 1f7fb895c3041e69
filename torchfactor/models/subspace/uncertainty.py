"""Standard errors of the factors by the delta method (Kapetanios 2002, sections 3 and 4).

As in the paper, they are conditional on the past and on the weights. Let H be the weighted coefficients. The
factors depend on the data through H H' alone, and to first order the error of H, times H', is a sum over the
future's periods of `left' U right`, where U holds independent shocks of unit variance. So the covariance is a
sum of Kronecker products, and only their small factors are formed.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import eye_like
from torchfactor.models.subspace.regression import Method, Regression, iterate_var, regress, states
from torchfactor.models.subspace.system import System, compact_impacts
from torchfactor.models.subspace.whitening import above_rounding

Terms = tuple[list[Tensor], list[Tensor]]


def factor_errors(system: System, ridge: Tensor, method: Method, at: Tensor) -> Tensor:
    """Return the standard errors (batch, time, factors) for the complete panels `at`, which may be the sample."""
    values, n_rows = system.values, method.n_rows(system.lengths).to(system.values.dtype)
    regression = regress(values, system.lengths, ridge, method)
    coefficients = regression.coefficients()
    square = coefficients @ coefficients.mT
    squares, directions = leading_eigen(square, square.shape[-1])
    squares = squares * above_rounding(squares)
    scores = regression.past.scores @ directions
    responses = _on_future(regression, coefficients.mT @ directions, n_rows)
    find_terms = _gls_terms if method.gls else _ols_terms
    left, right = _products(*find_terms(system, method, scores, responses.chunk(method.future, 1)))

    everywhere = states(at, regression.past.expand(directions))[:, :-1]
    variances = []
    for factor in range(system.factors.shape[-1]):
        # The derivative of an eigenvector times the fourth root of its eigenvalue.
        own = squares[:, factor, None]
        gaps = own - squares + 4 * own * eye_like(square)[factor]
        slopes = everywhere / gaps[:, None]
        variance = torch.linalg.vecdot(slopes @ _covariance(left, right, factor), slopes)
        variances.append(variance * own.sqrt() * n_rows[:, None])
    unused = (system.factors == 0).all(1, keepdim=True)
    return torch.stack(variances, -1).clamp_min(0).sqrt().masked_fill(unused, 0)


def _on_future(regression: Regression, vectors: Tensor, n_rows: Tensor) -> Tensor:
    """Turn combinations of the weighted future into those (batch, future * series, k) of the future."""
    plain = vectors / n_rows.sqrt()[:, None, None]
    if regression.future is None:
        return plain
    weighted = regression.future.expand(vectors[:, : regression.future.root.shape[-1]])
    return weighted.where(regression.canonical[:, None, None], plain)


def _ols_terms(system: System, method: Method, scores: Tensor, responses: tuple[Tensor, ...]) -> Terms:
    """Follow each shock through the fitted system into the rows whose future it is part of (eq. 3)."""
    state_impact, series_impact = compact_impacts(system, method)
    carried = torch.zeros_like(system.loadings.mT @ responses[0])
    lefts, rights = [], []
    for ahead in reversed(range(method.future)):
        lefts.append(pad(scores, (0, 0, ahead, method.future - 1 - ahead)))
        rights.append(series_impact.mT @ responses[ahead] + state_impact.mT @ carried)
        carried = system.loadings.mT @ responses[ahead] + system.transition.mT @ carried
    return lefts, rights


def _gls_terms(system: System, method: Method, scores: Tensor, responses: tuple[Tensor, ...]) -> Terms:
    """Follow the error of the VAR's coefficients through each step of its iteration."""
    _, series_impact = compact_impacts(system, method)
    var, series = iterate_var(system.values, system.lengths, method), system.values.shape[-1]
    carried = pad(torch.cat(responses, 1), (0, 0, var.split, 0))
    lefts, rights = [], []
    for ahead in reversed(range(method.future)):
        inputs = slice(ahead * series, ahead * series + var.split)
        response = carried[:, inputs.stop : inputs.stop + series]
        lefts.append(var.regressors.apply(var.paths[..., inputs]).mT @ scores)
        rights.append(series_impact.mT @ response)
        carried[:, inputs] += var.regressors.expand(var.coefficients @ response)
    return lefts, rights


def _products(lefts: list[Tensor], rights: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return the Kronecker factors (batch, pairs of terms, k, k)."""
    left, right = (torch.stack([a.mT @ b for a in side for b in side], 1) for side in (lefts, rights))
    return left, right


def _covariance(left: Tensor, right: Tensor, factor: int) -> Tensor:
    """Return the covariance (batch, k, k) of the error in one column of H H'."""
    own_left, own_right = left[..., factor, factor, None, None], right[..., factor, factor, None, None]
    mixed = left[..., factor].mT @ right[..., factor, :]
    return (left * own_right + right * own_left).sum(1) + mixed + mixed.mT
