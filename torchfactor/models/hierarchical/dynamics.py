"""What a set of equations implies: simulated paths, variances by level, and forecasts.

Source: Ng, Moench and Potter (2008); `equation.py` has the notation. Rows are those of the tree without the empty one.
Leading axes are free, and broadcast.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import in_slices
from torchfactor.models.hierarchical.equation import whiteners
from torchfactor.models.hierarchical.state import Params
from torchfactor.models.hierarchical.tree import Tree


class Decomposition(NamedTuple):
    variances: Tensor  # (..., series, levels)
    impacts: Tensor  # (..., series, common factors): each series' response to them within the period


def explained(tree: Tree, loadings: Tensor, node: int, paths: Tensor) -> Tensor:
    """Return (..., children, time - lags): what a node's factors (..., factors, time) give to its children."""
    factors, lags, _ = tree.shape
    own, periods = loadings[..., tree.children[node], :], paths.shape[-1] - lags
    # Term by term, because a matrix product would round differently from one batch size to another.
    terms = (
        own[..., step * factors + factor, None] * paths[..., factor, None, step : step + periods]
        for step in range(lags + 1)
        for factor in range(tree.sizes[node])
    )
    total = next(terms)
    for term in terms:
        total += term
    return total


def propagate(tree: Tree, loadings: Tensor, errors: Tensor) -> Tensor:
    """Turn errors (..., rows, time) into values, in place. The first `lags` columns are values already."""
    for node, own in enumerate(tree.factor_rows):
        paths = errors[..., own.start : own.stop, :]
        errors[..., tree.children[node], tree.shape[1] :] += explained(tree, loadings, node, paths)
    return errors


def stationary_errors(params: Params, noise: Tensor) -> Tensor:
    """Turn standard normal noise (..., rows, time) into each row's stationary autoregression."""
    taps, weights = whiteners(params.ar)
    order, spreads = params.ar.shape[-1], (params.variance[..., None] / weights).sqrt()
    errors: list[Tensor] = []
    for time, shock in enumerate(noise.unbind(-1)):
        used = min(time, order)
        error = shock * spreads[..., used]
        for lag in range(1, used + 1):
            error -= taps[..., used, order - lag] * errors[-lag]
        errors.append(error)
    return torch.stack(errors, -1)


def simulate(tree: Tree, params: Params, noise: Tensor) -> Tensor:
    """Return values (..., rows, time) from noise of that shape. They are stationary from `Tree.origin` on."""
    return propagate(tree, params.loadings, stationary_errors(params, noise))


def decompose(tree: Tree, params: Params) -> Decomposition:
    """Split each series' stationary variance by the level whose errors cause it, for params (batch, ...)."""
    factors, lags, _ = tree.shape
    length, series = tree.presample[0] + 1, tree.n_series
    sources, ancestors = _sources(tree, params.variance)

    def measure(part: Params) -> Decomposition:
        impulses = pad(sources[:-1, :, None], (lags, length - 1)).repeat(len(part.ar), 1, 1, 1)
        responses = propagate(tree, part.loadings[:, None], impulses)[:, :, :series, lags:]
        covariances = _autocovariances(part, length)
        inherited = covariances[:, ancestors]
        shared = inherited[..., 0] * responses.square().sum(-1)
        for lag in range(1, length):
            shared += 2 * inherited[..., lag] * (responses[..., lag:] * responses[..., :-lag]).sum(-1)
        by_level = shared.unflatten(1, (-1, factors)).sum(2).mT
        variances = torch.cat([by_level, covariances[:, :series, :1]], -1)
        return Decomposition(variances, responses[:, : tree.sizes[0], :, 0].mT)

    return in_slices(measure, params, slice_size(sources.numel() * (length + lags) * 4, sources.device))


def predict(tree: Tree, params: Params, recent: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Return the series' means and variances (batch, series, steps), given every row's latest values.

    Args:
        tree: the model's shape.
        params: (batch, ...).
        recent: (batch, rows, lags + order). Of a series, only the last `order` are read.
        steps: periods to look ahead.
    """
    _, lags, order = tree.shape
    sources, _ = _sources(tree, recent)

    def moments(given: tuple[Params, Tensor]) -> tuple[Tensor, Tensor]:
        part, values = given
        errors = values[..., lags:].clone()
        for node, own in enumerate(tree.factor_rows):
            errors[:, tree.children[node]] -= explained(tree, part.loadings, node, values[:, own.start : own.stop])
        expected = torch.cat([values[..., order:], _continued(part.ar, errors, steps)], -1)
        means = propagate(tree, part.loadings, expected)[:, : tree.n_series, lags:]
        shocks = part.variance.sqrt()[..., None]
        impulses = torch.cat([shocks, _continued(part.ar, pad(shocks, (order - 1, 0)), steps)[..., :-1]], -1)
        responses = propagate(tree, part.loadings[:, None], sources[..., None] * pad(impulses, (lags, 0))[:, None])
        return means, responses[:, :, : tree.n_series, lags:].square().sum(1).cumsum(-1)

    return in_slices(moments, (params, recent), slice_size(sources.numel() * (steps + lags) * 4, sources.device))


def _sources(tree: Tree, like: Tensor) -> tuple[Tensor, Tensor]:
    """Group the errors so that a series meets at most one of each group: by depth and factor, then its own.

    Returns:
        The groups' rows (groups, rows), as ones and zeros, and the row (groups - 1, series) in each that a series
        meets; any row where it meets none.
    """
    factors, count = tree.shape[0], (max(tree.depths) + 1) * tree.shape[0]
    sources = torch.zeros(count + 1, len(tree.owners), dtype=like.dtype)
    ancestors = torch.zeros(count, tree.n_series, dtype=torch.int64)
    sources[-1, : tree.n_series] = 1
    for depth, own, members in zip(tree.depths, tree.factor_rows, tree.members, strict=True):
        for factor, row in enumerate(own):
            sources[depth * factors + factor, row], ancestors[depth * factors + factor, members] = 1, row
    return sources.to(like.device), ancestors.to(like.device)


def _autocovariances(params: Params, length: int) -> Tensor:
    """Return the errors' autocovariances (..., rows, length), by the equations of Yule and Walker."""
    taps, weights = whiteners(params.ar)
    order, found = params.ar.shape[-1], [params.variance / weights[..., 0]]
    for distance in range(1, length):
        used = min(distance, order)
        found.append(-torch.linalg.vecdot(taps[..., used, order - used : order], torch.stack(found[-used:], -1)))
    return torch.stack(found, -1)


def _continued(ar: Tensor, recent: Tensor, steps: int) -> Tensor:
    """Run autoregressions on, without shocks, from their latest values (..., order)."""
    path, coefficients = list(recent.unbind(-1)), ar.flip(-1)
    for _ in range(steps):
        path.append(torch.linalg.vecdot(coefficients, torch.stack(path[-ar.shape[-1] :], -1)))
    return torch.stack(path[-steps:], -1)
