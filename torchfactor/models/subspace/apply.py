"""Factors of other data, at the weights and matrices of an earlier estimate (Kapetanios 2002).

`old` is the system on its estimation sample, and `errors` are one-step prediction errors, x[t] - C f[t].
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.models.common.panels import Panels
from torchfactor.models.static import em as static
from torchfactor.models.subspace.missing import start_innovations
from torchfactor.models.subspace.regression import Method, states
from torchfactor.models.subspace.system import System, in_window, residuals
from torchfactor.models.subspace.weights import Weights

_INNOVATION_STEPS = 25


def fill_gaps(new: Panels, old: System, weights: Weights, method: Method) -> Tensor:
    """Complete new panels (batch, time, series) period by period, as the E-step of `missing` does."""
    gaps = new.in_sample() - new.observed
    periods = gaps.any(0).any(-1).nonzero()[:, 0].tolist()
    if not periods:
        return new.values
    # Weights that interpolate predict nothing, so there the whole period counts as an innovation.
    predicts = ~weights.equals_pca[:, None, None]
    innovations = _fit_innovations(old._replace(loadings=old.loadings * predicts), weights, method)
    completed, matrix = pad(new.values, (0, 0, method.past, 0)), weights.matrix * predicts
    for period in periods:
        now, observed = slice(period, period + 1), new.observed[:, period, None]
        expected = completed[:, period : period + method.past].flatten(1)[:, None] @ matrix @ old.loadings.mT
        errors = Panels.of((new.values[:, now] - expected).masked_fill(observed == 0, torch.nan))
        expected += static.infer(errors, innovations).means @ innovations.loadings.mT
        completed[:, period + method.past, None] += expected * gaps[:, now]
    return completed[:, method.past :]


def _fit_innovations(old: System, weights: Weights, method: Method) -> static.Params:
    window, n_rows = method.window(old.values, old.lengths), method.n_rows(old.lengths)
    errors = residuals(old, method)[0] * window.sum(1, keepdim=True).sqrt()
    panels = Panels.of(errors.masked_fill(window == 0, torch.nan), n_rows)
    params = start_innovations(panels, (weights.singular_values > 0)[:, None])
    for _ in range(_INNOVATION_STEPS):
        params, _ = static.step(panels, params)
    return params


def applied_states(values: Tensor, lengths: Tensor, old: System, weights: Weights, method: Method) -> Tensor:
    """Return the factors (batch, time + 1, factors) of complete panels.

    Factors that were principal components of the future stay so: the new future is projected on their
    directions.
    """
    path = states(values, weights.matrix)
    if not weights.equals_pca.any():
        return path
    used = in_window(old.factors, method.window(old.values, old.lengths), method)
    sizes = method.n_rows(old.lengths)[:, None] * weights.singular_values.square()
    directions = method.stack(old.values, old.lengths)[1].mT @ used / sizes.where(sizes > 0, 1)[:, None]
    components, inside = (
        pad(rows, (0, 0, method.past, method.future))
        for rows in (method.stack(values, lengths)[1] @ directions, method.window(values, lengths))
    )
    return components.where((inside > 0) & weights.equals_pca[:, None, None], path)
