"""Small trees, their prior, and the model written out independently of the sampler.

All trees have two factors, one lag and errors of order two at most, so that they share one compiled kernel.
"""

import numpy as np
import pandas as pd
import torch
from scipy.linalg import block_diag, toeplitz
from statsmodels.tsa.arima_process import arma_acovf

from torchfactor import HierarchicalFactor
from torchfactor.models.common.inputs import Labels
from torchfactor.models.hierarchical.state import Params, restrictions

PRIOR = torch.tensor([0.3, 0.5, 0.2, 0.15, 8.0, 0.5, 6.0, 1.0], dtype=torch.float64)
MODELS = {
    "three levels": HierarchicalFactor(list("aaabb"), 1, {"a": 2}, lags=2, loading_lags=1, idiosyncratic_lags={"b": 2}),
    # A block with sub-blocks and a series of its own, a plain block, and a series in no block.
    "four levels": HierarchicalFactor(
        [("a", "x"), ("a", "x"), ("a", "x"), ("a", "y"), "a", "b", "b", None],
        2,
        {"x": 2},
        loading_lags={"*": 1, "b": 0},
        block_lags={"a": 2, "y": 0},
        idiosyncratic_lags={"x": 2, "6": 0},
        leaders={"common": ["b", "a"], "x": [2]},
        lagged_leaders=True,
    ),
}


def tree_of(model):
    return model._tree(Labels((pd.RangeIndex(1),), (pd.RangeIndex(len(model.blocks)),)))


def random_leaders(tree, batch, rng):
    """Fill the places that the tree leaves open, differently in each member."""
    found = []
    for size, children, fixed in zip(tree.sizes, tree.children, tree.leaders, strict=True):
        others = np.array([row for row in children if row not in fixed], dtype=np.int64)
        shuffled = rng.permuted(np.tile(others, (batch, 1)), axis=1)
        found += [np.tile(np.array(fixed, dtype=np.int64), (batch, 1)), shuffled[:, : size - len(fixed)]]
    return torch.from_numpy(np.hstack(found))


def prior_loading_var(tree, batch, rng):
    """Draw `State.loading_var` for lags 1 and 0."""
    dof, scales = float(PRIOR[6]), float(PRIOR[1]) / np.array([2, 1])
    return torch.from_numpy(dof * scales / rng.chisquare(dof, (batch, len(tree.owners) + 1, 2)))


def variances_by_row(tree, loading_var):
    """Give each loading (batch, rows, width) the prior variance of its factor and lag."""
    sources = [[*(tree.factor_rows[owner] if owner >= 0 else ()), -1, -1][:2] for owner in tree.owners]
    return loading_var[:, torch.tensor(sources)].mT.flatten(2)


def prior_params(tree, batch, rng, leaders=None, loading_var=None):
    """Draw equations, without the empty row, from `PRIOR`."""
    (factors, _, order), rows = tree.shape, len(tree.owners)
    leaders = random_leaders(tree, batch, rng) if leaders is None else leaders
    loading_var = prior_loading_var(tree, batch, rng) if loading_var is None else loading_var
    free, fixed = (table[:, :-1].numpy() for table in restrictions(tree, leaders, PRIOR.dtype))
    loading_mean, _, ar_mean, ar_var, dof, scale, *_ = PRIOR.tolist()
    loadings = rng.normal(0, variances_by_row(tree, loading_var).sqrt())
    loadings[..., -factors:] += loading_mean
    ar = np.full((batch, rows, order), np.inf)
    while (bad := ~((abs(ar[..., 1]) < 1) & (abs(ar[..., 0]) < 1 - ar[..., 1]))).any():
        ar[bad] = (rng.normal([ar_mean, 0], ar_var**0.5, ar.shape) * free[..., -order:])[bad]
    variance = dof * scale / rng.chisquare(dof, (batch, rows))
    return Params(*map(torch.from_numpy, (fixed + free[..., :-order] * loadings, ar, variance)))


def draw_errors(params, columns, rng):
    """Draw stationary errors (batch, rows, columns) of order two."""
    shocks = torch.from_numpy(rng.normal(size=(*params.variance.shape, columns))) * params.variance.sqrt()[..., None]
    first, second = params.ar.unbind(-1)
    correlation = first / (1 - second)
    shocks[..., :2] /= (1 - second**2).sqrt()[..., None]
    shocks[..., 0] /= (1 - correlation**2).sqrt()
    shocks[..., 1] += correlation * shocks[..., 0]
    for t in range(2, columns):
        shocks[..., t] += params.ar[..., 0] * shocks[..., t - 1] + params.ar[..., 1] * shocks[..., t - 2]
    return shocks


def add_factors(tree, loadings, values, rows):
    """Add to the errors of these rows, in this order, what their owners' factors give them."""
    factors, lags, _ = tree.shape
    for row in rows:
        for factor, source in enumerate(tree.factor_rows[tree.owners[row]] if tree.owners[row] >= 0 else ()):
            for lag in range(lags + 1):
                weight = loadings[:, row, (lags - lag) * factors + factor, None]
                values[:, row, lag:] += weight * values[:, source, : values.shape[-1] - lag]
    return values


def top_down(tree):
    return [*range(tree.n_series, len(tree.owners)), *range(tree.n_series)]


def dense_covariance(tree, params, periods):
    """Return the covariance (rows, periods, rows, periods) of all variables under one set of equations."""
    rows, columns = len(tree.owners), periods + tree.origin
    errors = block_diag(
        *(
            toeplitz(arma_acovf([1, *-ar.numpy()], [1], columns, float(variance)))
            for ar, variance in zip(params.ar, params.variance, strict=True)
        )
    )
    impulses = torch.eye(rows * columns, dtype=torch.float64).view(-1, rows, columns)
    effects = add_factors(tree, params.loadings[None], impulses, top_down(tree))[..., tree.origin :].flatten(1).numpy()
    return (effects.T @ errors @ effects).reshape(rows, periods, rows, periods)


def dense_posterior(tree, params, data, known_zero=()):
    """Condition on data (time, series); return means (rows, time) and their covariance, with both axes flat."""
    values = np.full((len(tree.owners), len(data)), np.nan)
    values[: tree.n_series] = data.numpy().T
    for row, first in known_zero:
        values[row, first:] = 0
    seen = ~np.isnan(values.ravel())
    covariance = dense_covariance(tree, params, len(data)).reshape(values.size, -1)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    return (gain @ values.ravel()[seen]).reshape(values.shape), covariance - gain @ covariance[seen]


def ragged(data):
    """Hide a late start, a gap, a lone cell, a whole period, and the end of the first block."""
    data = data.clone()
    data[..., :3, 0] = data[..., 2:5, 3] = data[..., 1, 1] = data[..., 6, :] = data[..., -2:, :3] = torch.nan
    return data


def with_empty_row(params):
    pad = torch.nn.functional.pad
    return Params(
        pad(params.loadings, (0, 0, 0, 1)), pad(params.ar, (0, 0, 0, 1)), pad(params.variance, (0, 1), value=1.0)
    )
