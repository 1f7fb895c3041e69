"""Labelled tables of one panel's posterior."""

from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor

from torchfactor.models.common.summary import frame
from torchfactor.models.hierarchical.diagnostics import bulk_ess, quantiles, rhat, tail_ess
from torchfactor.models.hierarchical.posterior import AXES, block_means

if TYPE_CHECKING:
    from torchfactor.models.hierarchical.fit import HierarchicalFit


def coordinates(fit: "HierarchicalFit") -> dict[str, pd.Index]:
    """Label the axes of the posterior."""
    tree = fit._tree
    factors, lags, order = tree.shape
    labels = {
        "period": fit.periods,
        "series": fit.series,
        "factor": fit.factor_names,
        "block_factor": fit.block_factor_names,
        "block": fit.block_names,
        "level": tree.levels,
        "lag": range(lags + 1),
        "ar_lag": range(1, order + 1),
        "parent_factor": range(1, factors + 1),
    }
    return {name: pd.Index(values, tupleize_cols=False) for name, values in labels.items()}


def dynamics(fit: "HierarchicalFit") -> pd.DataFrame:
    """Give each factor's autoregression and innovation variance, as in the paper's Tables 3, 4 and 6."""
    ar, variance = (
        torch.cat([fit.posterior[f"{level}_{kind}"] for level in ("factor", "block")], 2) for kind in ("ar", "var")
    )
    order = max(fit._tree.orders[fit._tree.n_series :])
    names = [*(f"ar{lag + 1}" for lag in range(order)), "variance"]
    draws = torch.cat([ar[..., :order], variance[..., None]], -1)
    return _moments(draws, pd.Index([*fit.factor_names, *fit.block_factor_names], name="factor"), names)


def series_equations(fit: "HierarchicalFit") -> pd.DataFrame:
    """Give each series' loadings on its block's factors, and the law of its error."""
    posterior, (factors, lags, order) = fit.posterior, fit._tree.shape
    parts = [
        posterior["loadings"].flatten(-2),
        posterior["idiosyncratic_ar"],
        posterior["idiosyncratic_var"][..., None],
    ]
    names = [*_loading_names(factors, lags), *(f"ar{lag + 1}" for lag in range(order)), "variance"]
    return _moments(torch.cat(parts, -1), fit.series, names)


def block_loadings(fit: "HierarchicalFit") -> pd.DataFrame:
    """Give each block factor's loadings on its parent's factors."""
    index = pd.Index(fit.block_factor_names, name="factor")
    return _moments(fit.posterior["block_loadings"].flatten(-2), index, _loading_names(*fit._tree.shape[:2]))


def shares(fit: "HierarchicalFit", by_block: bool) -> pd.DataFrame:
    """Give the model's variance of each series, or their mean in each block, and its shares by level."""
    draws = torch.cat([fit.posterior["variance"][..., None], fit.posterior["variance_shares"]], -1)
    names = ["variance", *fit._tree.levels]
    if by_block:
        return _moments(block_means(fit._tree, draws), pd.Index(fit.block_names, name="block"), names)
    return _moments(draws, fit.series, names)


def by_chain(fit: "HierarchicalFit") -> pd.DataFrame:
    """Give each chain's own means, which show whether the chains sit in different modes."""
    posterior = fit.posterior
    paths = posterior["factors"][..., 0].mean(1)
    columns = [
        posterior["factor_ar"][..., 0, :].sum(-1).mean(1),
        posterior["factor_var"][..., 0].mean(1),
        torch.corrcoef(torch.cat([paths.mean(0, keepdim=True), paths]))[0, 1:],
        *posterior["variance_shares"].mean((1, 2)).unbind(-1),
    ]
    names = ["factor_ar", "factor_var", "correlation_with_mean", *fit.levels]
    return frame(torch.stack(columns, 1), pd.RangeIndex(len(paths), name="chain"), names)


def estimates(fit: "HierarchicalFit", names: list[str], level: float) -> pd.DataFrame:
    """Summarise every entry of these quantities that is not fixed."""
    labels, tables = coordinates(fit), {}
    for name in names:
        draws = fit.posterior[name].flatten(2).movedim(-1, 0)
        pooled = draws.flatten(1)
        lower, upper = quantiles(pooled, [0.5 - level / 2, 0.5 + level / 2]).unbind(-1)
        columns = {"mean": pooled.mean(1), "sd": pooled.std(1), "lower": lower, "upper": upper}
        columns |= {"rhat": rhat(draws), "ess_bulk": bulk_ess(draws), "ess_tail": tail_ess(draws)}
        axes = [[str(label) for label in labels[axis]] for axis in AXES[name]]
        entries = [", ".join(entry) for entry in pd.MultiIndex.from_product(axes)]
        tables[name] = frame(torch.stack(list(columns.values()), 1), entries, list(columns)).dropna(subset="rhat")
    return pd.concat(tables, names=["quantity", "entry"])


def _loading_names(factors: int, lags: int) -> list[str]:
    return [f"factor {n + 1}" + f" lag {lag}" * bool(lag) for lag in range(lags + 1) for n in range(factors)]


def _moments(draws: Tensor, index: pd.Index, names: list[str]) -> pd.DataFrame:
    """Tabulate the means of draws (chains, draws, rows, columns), and then their standard deviations."""
    pooled = draws.flatten(0, 1)
    return frame(torch.cat([pooled.mean(0), pooled.std(0)], 1), index, [*names, *(f"{name} sd" for name in names)])
