"""Principal components beside the hierarchical factors (Ng, Moench and Potter 2008, Tables 2, 4 and 5)."""

from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.linalg import ridged, solve_spd
from torchfactor.models.common.components import principal_directions
from torchfactor.models.common.criteria import choose_count
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.common.summary import frame
from torchfactor.models.hierarchical.tree import Tree

# The paper's largest count for the criterion.
_MOST_FACTORS = 8


class _Components(NamedTuple):
    paths: Tensor  # (time, count), of unit variance
    shares: Tensor  # (count,) of the total variance
    criterion: int  # the number of factors by Bai and Ng's IC2


def compare(
    tree: Tree, data: Tensor, common: Tensor, blocks: Tensor, periods: pd.Index, count: int
) -> dict[str, pd.DataFrame]:
    """Return `HierarchicalFit.compare_components` for complete data, common factors and block factors (time, ...)."""
    data, common, blocks = (z_scores(values.double()) for values in (data, common, blocks))
    # The first step takes each block or sub-block that holds series of its own.
    own = {node: rows for node, rows in enumerate(tree.own_series) if rows}
    first = {node: _components(data[:, rows], tree.sizes[node]) for node, rows in own.items()}
    stacked = torch.cat([part.paths for part in first.values()], 1)
    pooled = {"one-step": _components(data, count), "two-step": _components(stacked, count)}

    by_block = {}
    for node, part in first.items():
        leftover = _residuals(part.paths, pooled["two-step"].paths[:, : tree.sizes[0]])
        columns = {"r_squared_on_common": 1 - leftover.var(0), "error_ar": _ar(leftover)}
        by_block[tree.names[node]] = _described(part, len(own[node]), columns)
    overall = {}
    for (name, part), inputs in zip(pooled.items(), (data, stacked), strict=True):
        correlation = (1 - _residuals(part.paths, common).var(0)).clamp_min(0).sqrt()
        overall[name] = _described(part, inputs.shape[1], {"correlation_with_common": correlation})

    leftover = z_scores(_residuals(pooled["one-step"].paths, common))
    overlap = (leftover.T @ blocks / (len(data) - 1)).square()
    leading = torch.stack([common[:, 0], *(part.paths[:, 0] for part in pooled.values())], 1)
    return {
        "blocks": pd.concat(by_block, names=["block"]),
        "pooled": pd.concat(overall, names=["method"]),
        "residuals": frame(overlap, _numbers(len(overlap)), tree.factor_names[tree.sizes[0] :]),
        "paths": frame(leading * (common[:, 0] @ leading).sign(), periods, ["hierarchical", *pooled]),
    }


def z_scores(values: Tensor) -> Tensor:
    """Standardise values (..., time, columns) over time."""
    return (values - values.mean(-2, keepdim=True)) / values.std(-2, keepdim=True).clamp_min(
        torch.finfo(values.dtype).tiny
    )


def _components(values: Tensor, count: int) -> _Components:
    periods, series = values.shape
    rank = min(periods - 1, series)
    squares, directions = principal_directions(values[None], min(rank, max(count, _MOST_FACTORS + 1)), False)
    total, lengths = values.square().sum()[None], torch.tensor([periods], device=values.device)
    criterion = int(choose_count("icp2", squares[:, : _MOST_FACTORS + 1], total, lengths, series)) if rank > 1 else 0
    paths = z_scores(values @ (directions * factor_signs(directions))[0, :, :count])
    return _Components(paths, (squares[0] / total)[:count], criterion)


def _residuals(targets: Tensor, regressors: Tensor) -> Tensor:
    return targets - regressors @ solve_spd(ridged(regressors.T @ regressors), regressors.T @ targets)


def _ar(paths: Tensor) -> Tensor:
    return (paths[1:] * paths[:-1]).sum(0) / paths[:-1].square().sum(0)


def _numbers(count: int) -> pd.Index:
    return pd.RangeIndex(1, count + 1, name="component")


def _described(part: _Components, series: int, more: dict[str, Tensor]) -> pd.DataFrame:
    columns = {"share": part.shares, "ar": _ar(part.paths), **more}
    table = frame(torch.stack(list(columns.values()), 1), _numbers(len(part.shares)), list(columns))
    sizes = {"periods": len(part.paths), "series": series, "ic2": part.criterion}
    return table.assign(**sizes)[[*sizes, *columns]]
