"""Turn whatever `fit` is given into one tensor and its labels."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import DataError, TorchfactorWarning
from torchfactor.core.limits import check_cells
from torchfactor.core.trees import Shared
from torchfactor.data.panel import Panel

PanelLike: TypeAlias = Tensor | np.ndarray | pd.DataFrame | pd.Series | Panel
Data: TypeAlias = PanelLike | Sequence[PanelLike]


@dataclass(frozen=True, eq=False)
class Labels(Shared):
    """Names along the axes: one index per panel, or a single one that the batch shares.

    Attributes:
        periods: row labels.
        series: column labels.
        ratios: per series, the rows in one of its periods; empty when all have the frequency of the rows.
        differences: per series, as in `Panel`, or None where nothing is known; empty when that holds for all.
    """

    periods: tuple[pd.Index, ...]
    series: tuple[pd.Index, ...]
    ratios: tuple[int, ...] = ()
    differences: tuple[tuple[int, ...] | None, ...] = ()

    def of(self, members: Sequence[int]) -> "Labels":
        """Keep the labels of some panels."""
        periods, series = (
            indexes if len(indexes) == 1 else tuple(indexes[member] for member in members)
            for indexes in (self.periods, self.series)
        )
        return replace(self, periods=periods, series=series)


@dataclass(frozen=True, eq=False)
class Input:
    """Panels as given.

    Attributes:
        data: (batch, time, series), NaN where missing and after a shorter panel's end. It may share memory
            with the caller's tensor.
        lengths: (batch,) periods in each panel.
        labels: their names.
        batched: whether the caller gave a batch axis.
        carried: a tree of whatever else follows each panel to `Context.carried`, such as earlier parameters.
    """

    data: Tensor
    lengths: Tensor
    labels: Labels
    batched: bool
    carried: Any = None

    def with_series(self, series: pd.Index, ratios: tuple[int, ...]) -> "Input":
        """Line the columns up with those of an earlier fit: by name where both have names, else by position."""
        given, data = self.labels.series[0], self.data
        if len(self.labels.series) == 1 and not any(isinstance(names, pd.RangeIndex) for names in (given, series)):
            if len(absent := series.difference(given, sort=False)):
                raise DataError(f"the data lack series {absent[0]!r}, which the model was fitted to")
            data = data[..., given.get_indexer(series).tolist()]
        if data.shape[-1] != len(series):
            raise DataError(f"the data have {data.shape[-1]} series, but the model was fitted to {len(series)}")
        return replace(self, data=data, labels=Labels(self.labels.periods, (series,), ratios))


def gather(data: Data, device: torch.device, dtype: torch.dtype) -> Input:
    """Accept a panel, a stack of panels, or a list of panels whose lengths may differ."""
    if isinstance(data, list | tuple):
        values, lengths, labels = _join([_unpack(item, dimensions=(2,)) for item in data])
        return Input(values.to(device, dtype), lengths.to(device), labels, True)
    values, labels = _unpack(data, dimensions=(2, 3))
    stack = (values if values.ndim == 3 else values[None]).to(device, dtype)
    return Input(stack, torch.full((len(stack),), stack.shape[1], device=device), labels, values.ndim == 3)


def _unpack(item: Any, dimensions: tuple[int, ...]) -> tuple[Tensor, Labels]:
    ratios, differences = (item.ratios, item.differences) if isinstance(item, Panel) else ({}, {})
    item = item.frame if isinstance(item, Panel) else item
    item = item.to_frame() if isinstance(item, pd.Series) else item
    if not isinstance(item, Tensor | np.ndarray | pd.DataFrame):
        raise DataError(
            f"data must be a tensor, an array, a DataFrame, a Panel or a list of them, not {type(item).__name__}"
        )
    shape = tuple(item.shape)
    if len(shape) not in dimensions or 0 in shape:
        expected = "(time, series)" + " or (batch, time, series)" * (3 in dimensions)
        raise DataError(f"data must have shape {expected} with no empty axis, not {shape}")
    check_cells(*(1, *shape)[-3:])
    if isinstance(item, pd.DataFrame):
        per_series = tuple(ratios.get(name, 1) for name in item.columns) if ratios else ()
        lags = tuple(map(differences.get, item.columns.tolist())) if differences else ()
        return _frame_values(item), Labels((item.index,), (item.columns,), per_series, lags)
    return _array_values(item), Labels((pd.RangeIndex(shape[-2]),), (pd.RangeIndex(shape[-1]),))


def _array_values(array: Tensor | np.ndarray) -> Tensor:
    if array.is_complex() if isinstance(array, Tensor) else array.dtype.kind not in "fiub":
        raise DataError(f"data must hold real numbers, not {array.dtype}")
    if isinstance(array, Tensor):
        return array.detach()
    plain = np.ma.filled(array.astype(np.float64), np.nan) if isinstance(array, np.ma.MaskedArray) else array
    return torch.from_numpy(np.require(plain, np.float32 if plain.dtype == np.float32 else np.float64, ["C", "W"]))


def _frame_values(frame: pd.DataFrame) -> Tensor:
    if frame.columns.has_duplicates:
        raise DataError(f"series {frame.columns[frame.columns.duplicated()][0]!r} appears twice")
    if isinstance(frame.index, pd.PeriodIndex | pd.DatetimeIndex) and not (
        frame.index.is_monotonic_increasing and frame.index.is_unique
    ):
        raise DataError("the dates must rise from row to row; sort them and remove repeats")
    for name, kind in frame.dtypes.items():
        if kind.kind not in "fiub" and pd.api.types.infer_dtype(frame[name]) not in _NUMERIC_OBJECTS:
            raise DataError(f"series {name!r} is not numeric; drop it, or make it the index if it holds dates")
    return _array_values(frame.to_numpy(dtype=np.float64, na_value=np.nan))


_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")


def _join(items: list[tuple[Tensor, Labels]]) -> tuple[Tensor, Tensor, Labels]:
    if not items:
        raise DataError("the list of panels is empty")
    first = items[0][1]
    names = first.series[0]
    check_cells(len(items), max(len(values) for values, _ in items), len(names))
    panels, series, unlike = [], [], list[tuple[Any, int]]()
    for number, (values, labels) in enumerate(items):
        columns, ratios, lags = labels.series[0], labels.ratios, labels.differences
        if len(columns) != len(names):
            raise DataError(f"panel {number} has {len(columns)} series, but panel 0 has {len(names)}")
        if not columns.equals(names) and columns.isin(names).all():  # The same series in another order.
            order = columns.get_indexer(names).tolist()
            values, columns, ratios = values[:, order], names, ratios and tuple(ratios[i] for i in order)
            lags = lags and tuple(lags[i] for i in order)
        if ratios != first.ratios:
            raise DataError(f"the series of panel {number} have other frequencies than those of panel 0")
        if lags != first.differences:
            pairs = zip(names, ratios, lags, first.differences, strict=False)
            unlike += [(name, number) for name, ratio, own, usual in pairs if ratio > 1 and own != usual]
        panels.append(values.to(items[0][0].device, torch.float64))
        series.append(columns)
    if unlike:
        warnings.warn(
            f"series {unlike[0][0]!r} is transformed differently in panels 0 and {unlike[0][1]}, but a batch shares "
            "the aggregation weights of its first panel; fit them apart",
            TorchfactorWarning,
            stacklevel=2,
        )
    shared = all(columns.equals(names) for columns in series)
    periods = tuple(labels.periods[0] for _, labels in items)
    return (
        torch.nn.utils.rnn.pad_sequence(panels, batch_first=True, padding_value=torch.nan),
        torch.tensor([len(panel) for panel in panels]),
        Labels(periods, (names,) if shared else tuple(series), first.ratios, first.differences),
    )
