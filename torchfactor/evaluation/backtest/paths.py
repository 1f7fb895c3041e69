"""Each kind of fit's factors as predictors: their paths, and the series that each belongs to."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import OptionError
from torchfactor.core.rows import pick_rows
from torchfactor.models.block.fit import BlockFit
from torchfactor.models.dynamic.fit import DynamicFit
from torchfactor.models.dynamic.structure import GLOBAL
from torchfactor.models.grouped.fit import GroupedFit
from torchfactor.models.grouped.state import membership
from torchfactor.models.hierarchical.fit import HierarchicalFit
from torchfactor.models.subspace.fit import SubspaceFit


class Paths(NamedTuple):
    values: Tensor  # (batch, time, factors); a column of zeros is padding
    blocks: list[str | None]  # per factor, its block; None for a common factor
    loads: Tensor | None = None  # (batch or 1, series, factors) whether a series lies in the factor's block


def factor_paths(fit: Any) -> Paths:
    """List the common factors of a batch, then those of its blocks or groups."""
    if not isinstance(getattr(fit, "factors", None), Tensor):
        advice = "; use ModelForecast" if hasattr(fit, "forecast") else " and no forecasts, so it cannot be backtested"
        raise OptionError(f"{type(getattr(fit, 'model', fit)).__name__} has no factors{advice}")
    common: list[str | None] = [None] * fit.factors.shape[-1]
    if isinstance(fit, SubspaceFit):
        return Paths(_known_states(fit), common)
    if isinstance(fit, DynamicFit):
        parts = [(None if b.name == GLOBAL else b.name, b.n_factors, b.members) for b in fit.structure.blocks]
        return _in_blocks(fit.factors, parts, len(fit.series))
    if isinstance(fit, HierarchicalFit):
        tree = fit._tree
        nodes = list(zip([None, *tree.names[1:]], tree.sizes, tree.members, strict=True))
        return _in_blocks(torch.cat([fit.factors, fit.block_factors], -1), nodes, len(fit.series))
    if isinstance(fit, BlockFit):
        own, loads = fit.block_factors, fit.block_loadings != 0
        names = np.repeat(fit.block_names, fit.layout.ranks).tolist()
    elif isinstance(fit, GroupedFit):
        groups, rank = fit.group_factors.shape[-2:]
        own, loads = fit.group_factors.flatten(-2), membership(fit.groups, groups).repeat_interleave(rank, -1)
        names = [str(group) for group in range(groups) for _ in range(rank)]
    else:
        return Paths(fit.factors, common)
    return Paths(torch.cat([fit.factors, own], -1), common + names, pad(loads.bool(), (len(common), 0), value=True))


def _in_blocks(values: Tensor, blocks: list[tuple[Any, int, Any]], series: int) -> Paths:
    columns = [(name, members) for name, count, members in blocks for _ in range(count)]
    loads = np.stack([np.isin(np.arange(series), members) for _, members in columns], 1)
    return Paths(values, [name for name, _ in columns], torch.as_tensor(loads, device=values.device)[None])


def _known_states(fit: SubspaceFit) -> Tensor:
    """Date each state by the last period that it uses: the one before it, or for principal components its future."""
    states = pad(fit.factors, (0, 0, 0, 1))
    states = states.scatter(
        1, fit.sample.lengths[:, None, None].expand(-1, 1, states.shape[2]), fit.next_state[:, None]
    )
    shift = torch.where(fit.equals_pca, 1 - fit.model.future, 1)
    rows = torch.arange(fit.factors.shape[1], device=shift.device) + shift[:, None]
    return pick_rows(states, rows.masked_fill(rows < fit.model.past, -1)[..., None])
