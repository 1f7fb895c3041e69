"""The options of a coincident index, resolved against the series' names, and the parameters that they imply.

Source: model (3) of Frale (2008). A `process` is an index or an idiosyncratic part, and a `point` is `Free`, flattened.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.autoregression import bounded, stationary_autoregression
from torchfactor.core.errors import OptionError
from torchfactor.models.common.inputs import Labels

# Added to each idiosyncratic variance, on the scale on which a series' changes have unit variance.
VARIANCE_FLOOR = 1e-8


class Options(NamedTuple):
    """The options of `CoincidentIndex` that shape its system."""

    indexes: tuple[tuple[int, float], ...]
    aggregation: Any
    ratios: Any
    cumulate: tuple[Hashable, ...]
    loading_lags: int
    idiosyncratic_lags: Any
    regressors: Any


class Free(NamedTuple):
    """Unconstrained parameters. A variance is a square, so that zero is an ordinary point for the search."""

    loadings: Tensor  # (batch, series, indexes, lags + 1)
    angles: Tensor  # (batch, indexes + series, longest order): `bounded` makes them partial autocorrelations
    deviations: Tensor  # (batch, series)


class Params(NamedTuple):
    loadings: Tensor
    autoregressions: Tensor  # (batch, indexes + series, longest order)
    variances: Tensor  # (batch, indexes + series) of the shocks; one for the indexes
    autocovariances: Tensor  # (batch, indexes + series, depth) of the autoregressions


class Structure:
    """Which series are modelled, and how. Lists have an entry for each modelled series unless they say so.

    Attributes:
        columns: positions in the data.
        regressors: the regressors' positions in the data.
        affected: for each series, the numbers of its regressors.
        orders: autoregressive orders of the indexes, then of the idiosyncratic parts.
        filters: for the same processes, the weights that turn the autoregression into the change of the level.
    """

    def __init__(self, labels: Labels, options: Options) -> None:
        names = labels.series[0]
        given = options.regressors if isinstance(options.regressors, Mapping) else dict.fromkeys(options.regressors)
        self.regressors = [_position("regressors", name, names) for name in given]
        self.columns = [column for column in range(len(names)) if column not in self.regressors]
        self.names, self.regressor_names = names[self.columns], names[self.regressors]
        targets = [
            range(len(self.names)) if series is None else [_position("regressors", s, self.names) for s in series]
            for series in given.values()
        ]
        self.affected = [[k for k, hit in enumerate(targets) if i in hit] for i in range(len(self.names))]

        found = labels.ratios or (1,) * len(names)
        if any(found[column] > 1 for column in self.regressors):
            raise OptionError("regressors must have the frequency of the rows")
        self.ratios = self._per_series("ratios", options.ratios, [found[column] for column in self.columns])
        for name, column, ratio in zip(self.names, self.columns, self.ratios, strict=True):
            if found[column] not in (1, ratio):
                raise OptionError(f"ratios gives {name!r} {ratio} rows a period, but the panel gives {found[column]}")
        self.conversions = self._per_series("aggregation", options.aggregation, ["sum"] * len(self.names))
        cumulated = [_position("cumulate", name, self.names) for name in options.cumulate]
        self.cumulated = [number in cumulated for number in range(len(self.names))]

        lags = options.idiosyncratic_lags
        usual = [(lags if isinstance(lags, int) else 2) * (ratio == 1) for ratio in self.ratios]
        own = usual if isinstance(lags, int) else self._per_series("idiosyncratic_lags", lags, usual)
        self.n_series, self.n_indexes, self.loading_lags = len(self.names), len(options.indexes), options.loading_lags
        self.index_names = [f"index {number + 1}" for number in range(self.n_indexes)]
        self.orders = [order for order, _ in options.indexes] + own
        self.filters = [
            [math.comb(order, lag) * (-theta) ** lag for lag in range(order + 1 if theta else 1)]
            for order, theta in options.indexes
        ] + [[1.0]] * self.n_series
        self.longest = max(self.orders)
        self.depth = max(map(self.kept_lags, range(len(self.orders))))
        self._slots = [k * self.longest + lag for k, order in enumerate(self.orders) for lag in range(order)]
        self.sizes = (self.n_series * self.n_indexes * (self.loading_lags + 1), len(self._slots), self.n_series)

    def kept_lags(self, process: int) -> int:
        """Count the values of a process's autoregression that the state must hold."""
        back = max(0, self.loading_lags - 1 + any(self.cumulated)) if process < self.n_indexes else 0
        return max(self.orders[process], len(self.filters[process]) + back)

    def n_effects(self, series: int) -> int:
        """Count a series' level (unless it is cumulated, and so starts at zero), drift and regressors."""
        return 2 - self.cumulated[series] + len(self.affected[series])

    def fewest_observations(self, series: int) -> int:
        own = self.n_indexes * (self.loading_lags + 1) + self.orders[self.n_indexes + series] + 1
        return self.n_effects(series) + own + 1

    def unpack(self, point: Tensor) -> Free:
        loadings, angles, deviations = point.split(self.sizes, 1)
        padded = point.new_zeros(len(point), len(self.orders) * self.longest).index_copy(1, self._index(point), angles)
        return Free(
            loadings.unflatten(1, (self.n_series, self.n_indexes, -1)),
            padded.view(len(point), len(self.orders), self.longest),
            deviations,
        )

    def pack(self, free: Free) -> Tensor:
        angles = free.angles.flatten(1).index_select(1, self._index(free.angles))
        return torch.cat([free.loadings.flatten(1), angles, free.deviations], 1)

    def params(self, point: Tensor) -> Params:
        loadings, angles, deviations = self.unpack(point)
        autoregressions, autocovariances = stationary_autoregression(bounded(angles), self.depth - 1)
        variances = torch.nn.functional.pad(deviations.square() + VARIANCE_FLOOR, (self.n_indexes, 0), value=1.0)
        return Params(loadings, autoregressions, variances, autocovariances[..., : self.depth] * variances[..., None])

    def change_variances(self, params: Params) -> Tensor:
        """Return the variances (batch, series, indexes + 1) that each process gives each series' changes."""
        lags = self.loading_lags
        span = max(map(len, self.filters)) + lags
        unit = params.autocovariances[:, : self.n_indexes]
        for _ in range(self.depth, span):
            following = (unit.flip(-1)[..., : self.longest] * params.autoregressions[:, : self.n_indexes]).sum(-1)
            unit = torch.cat([unit, following[..., None]], -1)
        positions = torch.arange(span, device=unit.device)
        shifted = [
            [[0.0] * lag + weights + [0.0] * (span - lag - len(weights)) for lag in range(lags + 1)]
            for weights in self.filters[: self.n_indexes]
        ]
        weights = torch.einsum("bnrl,rlj->bnrj", params.loadings, unit.new_tensor(shifted))
        toeplitz = unit[..., (positions[:, None] - positions).abs()]
        common = torch.einsum("bnri,brij,bnrj->bnr", weights, toeplitz, weights)
        return torch.cat([common, params.autocovariances[:, self.n_indexes :, :1]], -1)

    def _index(self, like: Tensor) -> Tensor:
        return torch.tensor(self._slots, dtype=torch.int64).to(like.device, non_blocking=True)

    def _per_series(self, option: str, value: Any, defaults: list[Any]) -> list[Any]:
        if isinstance(value, Mapping):
            chosen = {_position(option, name, self.names): each for name, each in value.items()}
            return [chosen.get(number, default) for number, default in enumerate(defaults)]
        if not isinstance(value, tuple):
            return defaults if value is None else [value] * len(defaults)
        if len(value) != len(defaults):
            raise OptionError(f"{option} has {len(value)} entries for {len(defaults)} series")
        return list(value)


def _position(option: str, name: Hashable, names: pd.Index) -> int:
    if name not in names:
        raise OptionError(f"{option} names {name!r}, which is not among the series {names[:20].tolist()}")
    return names.get_loc(name)
