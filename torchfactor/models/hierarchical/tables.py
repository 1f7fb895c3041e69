"""Labelled tables of one panel's posterior. `axes` holds the labels of each axis that `posterior.AXES` names."""

import pandas as pd
import torch
from torch import Tensor

from torchfactor.models.common.summary import frame
from torchfactor.models.hierarchical.diagnostics import bulk_ess, interval, rhat, tail_ess
from torchfactor.models.hierarchical.posterior import AXES, Posterior, block_means
from torchfactor.models.hierarchical.tree import Tree

Axes = dict[str, pd.Index]


def coordinates(tree: Tree, periods: pd.Index, series: pd.Index) -> Axes:
    """Label the axes of the posterior."""
    factors, lags, order = tree.shape
    labels = {
        "period": periods,
        "series": series,
        "factor": tree.factor_names[: tree.sizes[0]],
        "block_factor": tree.factor_names[tree.sizes[0] :],
        "block": tree.names[1:],
        "level": tree.levels,
        "lag": range(lags + 1),
        "ar_lag": range(1, order + 1),
        "parent_factor": range(1, factors + 1),
    }
    return {name: pd.Index(values, tupleize_cols=False) for name, values in labels.items()}


def moments(tree: Tree, posterior: Posterior, series: pd.Index) -> dict[str, pd.DataFrame]:
    """Tabulate the posterior means and standard deviations of the equations and of the variance shares.

    "dynamics" has each factor's autoregression and innovation variance, as in the paper's Tables 3, 4 and 6.
    """

    def table(parts: list[Tensor], index: pd.Index, names: list[str]) -> pd.DataFrame:
        draws = torch.cat([part[..., None].flatten(3) for part in parts], -1).flatten(0, 1)
        return frame(torch.cat([draws.mean(0), draws.std(0)], 1), index, [*names, *(f"{name} sd" for name in names)])

    width, lags, order = tree.shape
    factors, blocks = pd.Index(tree.factor_names, name="factor"), pd.Index(tree.names[1:], name="block")
    loadings = [f"factor {n + 1}" + f" lag {lag}" * bool(lag) for lag in range(lags + 1) for n in range(width)]
    ar_names, factor_order = [f"ar{lag + 1}" for lag in range(order)], max(tree.orders[tree.n_series :])
    ar, variance = (torch.cat([posterior[f"factor_{kind}"], posterior[f"block_{kind}"]], 2) for kind in ("ar", "var"))
    equations = [posterior[name] for name in ("loadings", "idiosyncratic_ar", "idiosyncratic_var")]
    shares = torch.cat([posterior["variance"][..., None], posterior["variance_shares"]], -1)
    return {
        "dynamics": table([ar[..., :factor_order], variance], factors, [*ar_names[:factor_order], "variance"]),
        "block_loadings": table([posterior["block_loadings"]], factors[tree.sizes[0] :], loadings),
        "series_equations": table(equations, series, [*loadings, *ar_names, "variance"]),
        "variance_shares": table([shares], series, ["variance", *tree.levels]),
        "block_variance_shares": table([block_means(tree, shares)], blocks, ["variance", *tree.levels]),
    }


def by_chain(posterior: Posterior, levels: list[str]) -> pd.DataFrame:
    """Give each chain's own means, which show whether the chains sit in different modes."""
    paths = posterior["factors"][..., 0].mean(1)
    columns = [
        posterior["factor_ar"][..., 0, :].sum(-1).mean(1),
        posterior["factor_var"][..., 0].mean(1),
        torch.corrcoef(torch.cat([paths.mean(0, keepdim=True), paths]))[0, 1:],
        *posterior["variance_shares"].mean((1, 2)).unbind(-1),
    ]
    names = ["factor_ar", "factor_var", "correlation_with_mean", *levels]
    return frame(torch.stack(columns, 1), pd.RangeIndex(len(paths), name="chain"), names)


def estimates(posterior: Posterior, axes: Axes, names: list[str], level: float) -> pd.DataFrame:
    """Summarise every entry of these quantities that is not fixed."""
    tables = {}
    for name in names:
        draws = posterior[name].flatten(2).movedim(-1, 0)
        pooled = draws.flatten(1)
        lower, upper = interval(pooled, level).unbind(-1)
        columns = {"mean": pooled.mean(1), "sd": pooled.std(1), "lower": lower, "upper": upper}
        columns |= {"rhat": rhat(draws), "ess_bulk": bulk_ess(draws), "ess_tail": tail_ess(draws)}
        labels = [[str(label) for label in axes[axis]] for axis in AXES[name]]
        entries = [", ".join(entry) for entry in pd.MultiIndex.from_product(labels)]
        tables[name] = frame(torch.stack(list(columns.values()), 1), entries, list(columns)).dropna(subset="rhat")
    return pd.concat(tables, names=["quantity", "entry"])
