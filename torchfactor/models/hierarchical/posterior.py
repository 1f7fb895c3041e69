"""Draws under the names that users see, and the way back to the sampler's tables."""

from typing import Any

import torch
from torch import Tensor

from torchfactor.core.trees import tree_map
from torchfactor.models.hierarchical.diagnostics import largest_rhat
from torchfactor.models.hierarchical.dynamics import decompose
from torchfactor.models.hierarchical.state import Params, Record
from torchfactor.models.hierarchical.tree import Tree

Posterior = dict[str, Tensor]

# Each quantity's axes after those of the chain and the draw.
AXES = {
    "factors": ("period", "factor"),
    "factor_ar": ("factor", "ar_lag"),
    "factor_var": ("factor",),
    "block_factors": ("period", "block_factor"),
    "block_loadings": ("block_factor", "lag", "parent_factor"),
    "block_ar": ("block_factor", "ar_lag"),
    "block_var": ("block_factor",),
    "loadings": ("series", "lag", "parent_factor"),
    "idiosyncratic_ar": ("series", "ar_lag"),
    "idiosyncratic_var": ("series",),
    "variance": ("series",),
    "variance_shares": ("series", "level"),
    "block_variance_shares": ("block", "level"),
}
# The chains must agree on the common results for a fit to converge. The factors' equations are judged apart, since
# they can have modes that leave those results alone. The series' own equations follow from both.
COMMON = ("factors", "block_variance_shares")
EQUATIONS = ("factor_ar", "factor_var", "block_loadings", "block_ar", "block_var")


def rhat_of(posterior: Posterior, names: tuple[str, ...]) -> Tensor:
    """Return the largest R-hat (batch,) of these quantities."""
    return largest_rhat(torch.cat([posterior[name].flatten(3) for name in names], 3))


def summarise(tree: Tree, record: Record, chains: int) -> dict[str, Any]:
    """Return the fields of a fit that follow from its draws."""
    posterior, impacts = _name_draws(tree, record, chains)
    totals = record.totals.unflatten(0, (-1, chains)).mean(1)
    return {
        **{name: posterior[name].mean((1, 2)) for name in ("factors", "block_factors", "variance_shares")},
        "variance_shares_sd": posterior["variance_shares"].std((1, 2)),
        "loadings": impacts,
        "posterior": posterior,
        "signal": _mean_signal(tree, record, chains),
        "completed": totals[..., tree.origin :].mT / record.paths.shape[1],
        "latest": record.latest.unflatten(0, (-1, chains)),
    }


def _name_draws(tree: Tree, record: Record, chains: int) -> tuple[Posterior, Tensor]:
    """Return the draws (batch, chains, draws, ...), and the mean impacts (batch, series, common factors)."""
    series, blocks = tree.n_series, tree.factor_rows[0].stop
    variances, impacts = decompose(tree, tree_map(lambda table: table.flatten(0, 1), record.params))
    variances = variances.unflatten(0, record.paths.shape[:2])
    shares = variances / variances.sum(-1, keepdim=True)
    loadings, ar, variance = record.params
    loadings = loadings.unflatten(-1, (-1, tree.shape[0])).flip(-2)
    paths = record.paths[..., tree.origin :].mT
    draws = {
        "factors": paths[..., : tree.sizes[0]],
        "factor_ar": ar[:, :, series:blocks],
        "factor_var": variance[:, :, series:blocks],
        "block_factors": paths[..., tree.sizes[0] :],
        "block_loadings": loadings[:, :, blocks:],
        "block_ar": ar[:, :, blocks:],
        "block_var": variance[:, :, blocks:],
        "loadings": loadings[:, :, :series],
        "idiosyncratic_ar": ar[:, :, :series],
        "idiosyncratic_var": variance[:, :, :series],
        "variance": variances.sum(-1),
        "variance_shares": shares,
        "block_variance_shares": block_means(tree, shares),
    }
    named = {name: values.unflatten(0, (-1, chains)) for name, values in draws.items()}
    return named, impacts.unflatten(0, (len(paths) // chains, -1)).mean(1)


def block_means(tree: Tree, values: Tensor) -> Tensor:
    """Average (..., series, columns) over the series at or below each block."""
    return torch.stack([values[..., members, :].mean(-2) for members in tree.members[1:]], -2)


def params_of(posterior: Posterior) -> Params:
    """Return the equations (batch, chains, draws, rows, ...) of these draws, without the empty row."""
    own, inherited = posterior["loadings"], posterior["block_loadings"]
    none = own.new_zeros(*posterior["factor_var"].shape, *own.shape[-2:])
    ar, variance = (
        torch.cat([posterior[f"{level}_{kind}"] for level in ("idiosyncratic", "factor", "block")], 3)
        for kind in ("ar", "var")
    )
    return Params(torch.cat([own, none, inherited], 3).flip(-2).flatten(-2), ar, variance)


def _mean_signal(tree: Tree, record: Record, chains: int) -> Tensor:
    """Return the posterior mean (batch, time, series) of what the factors give to each series."""
    factors, lags, _ = tree.shape
    paths, loadings = (
        table.unflatten(0, (-1, chains)).flatten(1, 2) for table in (record.paths, record.params.loadings)
    )
    signal = paths.new_zeros(len(paths), paths.shape[-1] - tree.origin, tree.n_series)
    for own, series in zip(tree.factor_rows, tree.own_series, strict=True):
        stacked = paths[:, :, own.start - tree.n_series : own.stop - tree.n_series].flatten(1, 2)
        weights = loadings[:, :, series].unflatten(-1, (-1, factors))[..., : len(own)]
        for step in range(lags + 1):
            lagged = stacked[..., tree.origin - lags + step : stacked.shape[-1] - lags + step]
            signal[..., series] += lagged.mT @ weights[..., step, :].mT.flatten(1, 2)
    return signal / paths.shape[1]
