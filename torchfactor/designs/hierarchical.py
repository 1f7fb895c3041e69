"""Panels from a dynamic hierarchical factor model with any tree (Ng, Moench and Potter 2008)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.autoregression import partial_autocorrelations
from torchfactor.core.errors import OptionError
from torchfactor.core.limits import MAX_PANEL_CELLS, check_cells
from torchfactor.core.options import require_int, require_real
from torchfactor.core.random import Streams
from torchfactor.designs.base import Design, Simulation
from torchfactor.models.common.inputs import Labels
from torchfactor.models.hierarchical import HierarchicalFactor
from torchfactor.models.hierarchical.dynamics import decompose, propagate, stationary_errors
from torchfactor.models.hierarchical.state import Params, restrictions
from torchfactor.models.hierarchical.tree import MOST_LAGS, OTHERS, PerNode, Tree

_MOST_LEVELS = 12


@dataclass(frozen=True, kw_only=True)
class HierarchicalDesign(Design):
    """Stationary Gaussian panels in which each node's first children lead, with new loadings in each.

    The options from `factor_ar` to `loading_sd` take a number, or a list with one entry per factor or series of
    a node; an autoregression of higher order is a list within that list, as in `[[0.5, 0.2]]`. All but the
    first two may also map the names of nodes to such values, with "*" for the others.

    Attributes:
        n_periods: periods in the sample.
        block_sizes: the series in each block. A list in place of a number makes sub-blocks. Blocks are called
            "1", "2", "2/1" and so on, or by their keys where a mapping stands for a list.
        n_factors: common factors.
        n_block_factors: as in `HierarchicalFactor`.
        loading_lags: as in `HierarchicalFactor`.
        factor_ar: the common factors' autoregressions.
        factor_var: their innovations' variances.
        block_ar: the autoregressions of the errors of each block's factors.
        block_var: their innovations' variances.
        idiosyncratic_ar: the autoregressions of the errors of each block's series.
        idiosyncratic_var: their innovations' variances.
        loading_sd: the standard deviation of the free normal loadings on each node's factors.
        loading_mean: their mean at lag 0.
        loading_decay: multiplies the standard deviation at each further lag.
        missing: the expected share of cells, hidden at random.
        holdout: periods simulated after the sample, on which forecasts are scored.
    """

    n_periods: int = 191
    block_sizes: Any = (10, 10, 10, 10)
    n_factors: int = 1
    n_block_factors: PerNode = 1
    loading_lags: PerNode = 0
    factor_ar: Any = 0.8
    factor_var: Any = 0.15
    block_ar: Any = 0.3
    block_var: Any = 0.3
    idiosyncratic_ar: Any = 0.2
    idiosyncratic_var: Any = 0.6
    loading_sd: Any = 0.4
    loading_mean: float = 0.6
    loading_decay: float = 0.5
    missing: float = 0.0
    holdout: int = 0

    def __post_init__(self) -> None:
        require_int("n_periods", self.n_periods)
        require_int("holdout", self.holdout, 0)
        require_real("loading_mean", self.loading_mean)
        require_real("loading_decay", self.loading_decay, 0)
        require_real("missing", self.missing, 0, 1)
        check_cells(1, self.n_periods + self.holdout, self.n_series)
        _ = self._settings

    @property
    def n_series(self) -> int:
        return sum(size for _, size in _leaves(self.block_sizes, ()))

    @property
    def blocks(self) -> dict[str, Any]:
        """The tree of labels, with the positions of each block's series."""
        tree: dict[str, Any] = {}
        first = 0
        for path, size in _leaves(self.block_sizes, ()):
            branch = tree
            for label in path[:-1]:
                branch = branch.setdefault(label, {})
            branch[path[-1]], first = list(range(first, first + size)), first + size
        return tree

    def simulate(self, streams: Streams) -> Simulation:
        tree, sample = self._tree, slice(self.n_periods)
        series, blocks = tree.n_series, tree.factor_rows[0].stop
        params = self._params(streams.fork("loadings"))
        noise = streams.fork("errors").normal(tree.origin + self.n_periods + self.holdout, len(tree.owners))
        errors = stationary_errors(params, noise.mT)
        values = propagate(tree, params.loadings, errors.clone())[..., tree.origin :].mT
        variances = decompose(tree, params).variances
        complete = values[:, sample, :series].contiguous()
        truth = {
            "factors": values[:, sample, series:blocks],
            "block_factors": values[:, sample, blocks:],
            "common": complete - errors[:, :series, tree.origin :].mT[:, sample],
            "variance_shares": variances / variances.sum(-1, keepdim=True),
            "parent_loadings": params.loadings[..., -tree.shape[0] :],
            "factor_ar": params.ar[:, series:blocks],
            "factor_var": params.variance[:, series:blocks],
            "block_ar": params.ar[:, blocks:],
            "block_var": params.variance[:, blocks:],
        }
        if self.holdout:
            truth["future"] = values[:, self.n_periods :, :series]
        if not self.missing:
            return Simulation(complete, truth)
        hidden = streams.fork("missing").uniform(self.n_periods, series) < self.missing
        return Simulation(complete.masked_fill(hidden, torch.nan), truth | {"complete": complete})

    @cached_property
    def _tree(self) -> Tree:
        model = HierarchicalFactor(
            self.blocks, self.n_factors, self.n_block_factors, loading_lags=self.loading_lags, leader_rule="first"
        )
        return model._tree(Labels((pd.RangeIndex(self.n_periods),), (pd.RangeIndex(self.n_series),)))

    @cached_property
    def _settings(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's autoregression (rows, order), innovation variance (rows,) and loadings' spread (rows,)."""
        tree = self._tree
        groups: dict[str, Sequence[Sequence[int]]] = {
            "factor": [tree.factor_rows[0]],
            "block": [(), *tree.factor_rows[1:]],
            "idiosyncratic": tree.own_series,
        }
        ar: dict[int, Any] = {}
        variance: dict[int, Any] = {}
        for level, rows in groups.items():
            ar |= self._by_row(f"{level}_ar", rows)
            variance |= self._by_row(f"{level}_var", rows)
        spread = self._by_row("loading_sd", tree.children)
        rows_in_order = range(len(tree.owners))
        order = max(map(len, ar.values()))
        coefficients = [[*ar[row], *[0.0] * (order - len(ar[row]))] for row in rows_in_order]
        return (
            torch.tensor(coefficients, dtype=torch.float64),
            torch.tensor([variance[row] for row in rows_in_order], dtype=torch.float64),
            torch.tensor([spread.get(row, 0.0) for row in rows_in_order], dtype=torch.float64),
        )

    def _by_row(self, option: str, groups: Sequence[Sequence[int]]) -> dict[int, Any]:
        """Spread an option over the rows of each node, and check every entry."""
        value, default = getattr(self, option), getattr(HierarchicalDesign, option)
        named = {str(key): entry for key, entry in value.items()} if isinstance(value, Mapping) else {OTHERS: value}
        by_node = {self._tree.node(name, option): entry for name, entry in named.items() if name != OTHERS}
        found: dict[int, Any] = {}
        for node, rows in enumerate(groups):
            entries = _listed(by_node.get(node, named.get(OTHERS, default)))
            if rows and len(entries) not in (1, len(rows)):
                raise OptionError(
                    f"{option} has {len(entries)} entries for {self._tree.names[node]!r}, which needs 1 or {len(rows)}"
                )
            checked = [_checked(option, entry) for entry in entries]
            found |= {row: checked[position % len(checked)] for position, row in enumerate(rows)}
        return found

    def _params(self, streams: Streams) -> Params:
        tree, (factors, lags, _) = self._tree, self._tree.shape
        noise = streams.normal(len(tree.owners), (lags + 1) * factors)
        ar, variance, spread = (values.to(noise) for values in self._settings)
        leaders = torch.tensor(tree.fixed_leaders, device=noise.device)
        free, fixed = (table[:-1, : noise.shape[-1]] for table in restrictions(tree, leaders, noise.dtype))
        lag = lags - torch.arange(noise.shape[-1], device=noise.device) // factors
        drawn = noise * (spread[:, None] * self.loading_decay ** lag.to(noise))
        drawn[..., -factors:] += self.loading_mean
        return Params(fixed + free * drawn, ar.expand(len(noise), -1, -1), variance.expand(len(noise), -1))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def _checked(option: str, entry: Any) -> Any:
    if not option.endswith("_ar"):
        require_real(option, entry, 0, strict=option != "loading_sd")
        return entry
    coefficients = _listed(entry)
    require_int(f"the order of {option}", len(coefficients), 1, MOST_LAGS)
    for coefficient in coefficients:
        require_real(option, coefficient)
    if not (partial_autocorrelations(torch.tensor(coefficients, dtype=torch.float64)).abs() < 1).all():
        raise OptionError(f"{option} must be stationary, which {entry!r} is not")
    return coefficients


def _leaves(sizes: Any, path: tuple[str, ...]) -> list[tuple[tuple[str, ...], int]]:
    """List each block that holds series, with their number."""
    if path and isinstance(sizes, Real):
        require_int(f"the size of block {'/'.join(path)!r}", sizes, 1, MAX_PANEL_CELLS)
        return [(path, int(float(sizes)))]
    if isinstance(sizes, str) or not isinstance(sizes, Mapping | Sequence) or not sizes or len(path) >= _MOST_LEVELS:
        raise OptionError(f"block_sizes must list or map numbers of series, up to {_MOST_LEVELS} deep, not {sizes!r}")
    branches = sizes.items() if isinstance(sizes, Mapping) else enumerate(sizes, 1)
    return [leaf for label, branch in branches for leaf in _leaves(branch, (*path, str(label)))]
