"""Periods that stay out of estimation, and the upheavals that should.

A model is estimated without the excluded periods, and then applied to the whole sample.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import DataError, OptionError, TorchfactorWarning
from torchfactor.core.loop import Callback
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import in_slices
from torchfactor.data.spans import in_words, rows_within
from torchfactor.models.common.inputs import Input

# Distances from a series' median, in interquartile ranges, and the shares of a period's series that lie so far out.
# In FRED-MD, March 2020 has 22% beyond the first distance, and the worst month of 2008 has 11%.
_EXTREME, _EXTREME_SHARE = 5.0, 0.15
_DISTURBED, _DISTURBED_SHARE = 3.0, 0.08
# The distance that is extreme where there are too few series to count.
_EXTREME_ALONE = 10.0
_FEWEST_TOGETHER = 3
_FEWEST_OBSERVATIONS = 20


def fit_excluding(model: Any, given: Input, backend: str, callback: Callback | None) -> Any:
    """Fit a `Model` as its option `exclude` asks."""
    if model.exclude == ():
        return model._fit(given, backend, callback)
    excluded = None if model.exclude is None else excluded_rows(model, given)
    if model.exclude != "auto":
        _warn_if_upheavals(model, given, excluded)
    if excluded is None:
        return model._fit(given, backend, callback)
    # Even a panel with nothing to exclude goes this way, so that its results do not depend on the rest of its batch.
    estimated = _estimate(model, given, excluded, backend, callback)
    if not hasattr(estimated, "apply"):
        raise OptionError(f"exclude needs a fit that has apply, which that of {type(model).__name__} lacks")
    fit = estimated._applied(given)._with_statistics_of(estimated)
    return replace(fit, excluded=excluded if given.batched else excluded[0])


def _estimate(model: Any, given: Input, excluded: Tensor, backend: str, callback: Callback | None) -> Any:
    reduced = replace(given, data=model._without_periods(given, excluded))
    try:
        return model._fit(reduced if model._has_dynamics else _closed_up(reduced, excluded), backend, callback)
    except DataError as error:
        periods = given.labels.periods[0]
        left_out = in_words(periods, excluded[0, : len(periods)].cpu().numpy())
        raise DataError(f"{error} (periods excluded: {left_out})") from error


def excluded_rows(model: Any, given: Input) -> Tensor:
    """Flag the periods (batch, time) that a model's `exclude` names. "auto" judges each panel by itself."""
    if model.exclude == "auto":
        return find_upheavals(model._stationary_form(given))
    flags = np.zeros((len(given.labels.periods), given.data.shape[1]), bool)
    for row, index in zip(flags, given.labels.periods, strict=True):
        row[: len(index)] = rows_within(index, model.exclude)[: len(row)]
    rows = torch.arange(flags.shape[1], device=given.data.device)
    return torch.as_tensor(flags, device=rows.device) & (rows < given.lengths[:, None])


def covering(excluded: Tensor, reach: Sequence[int]) -> Tensor:
    """Flag the cells (batch, time, series) that depend on an excluded period, given the rows that each series spans."""
    so_far = pad(excluded.cumsum(1), (1, 0))
    rows = torch.arange(1, so_far.shape[1], device=excluded.device)[:, None]
    lengths, kinds = np.unique(reach, return_inverse=True)
    return (so_far[:, rows] > so_far[:, (rows - rows.new_tensor(lengths)).clamp_min(0)])[..., kinds.tolist()]


def find_upheavals(data: Tensor) -> Tensor:
    """Flag the periods (batch, time) of stationary data in which many series are extreme together.

    An upheaval is a run of disturbed periods with at least one peak in it, so that its onset and rebound go with it.
    """
    return in_slices(_upheavals, data, slice_size(4 * data[0].numel(), data.device, "memory"))


def _upheavals(data: Tensor) -> Tensor:
    distance = _distances(data)
    if data.shape[2] < _FEWEST_TOGETHER:
        peak, disturbed = (distance > _EXTREME_ALONE).any(2), (distance > _DISTURBED).any(2)
    else:
        observed = (~distance.isnan()).sum(2)
        peak = (distance > _EXTREME).sum(2) >= (_EXTREME_SHARE * observed).clamp_min(_FEWEST_TOGETHER)
        disturbed = (distance > _DISTURBED).sum(2) >= (_DISTURBED_SHARE * observed).clamp_min(_FEWEST_TOGETHER - 1)
    run = (~disturbed).cumsum(1)
    peaks = pad(torch.zeros_like(run), (0, 1)).scatter_add_(1, run, peak.long())
    return disturbed & (peaks.gather(1, run) > 0)


def _distances(data: Tensor) -> Tensor:
    """Measure each cell from its series' median in interquartile ranges; NaN for a short series or a dummy."""
    missing = data.isnan()
    filled, counts = data.masked_fill(missing, torch.inf), (~missing).sum(1, keepdim=True)
    # On a CPU, NumPy sorts ten times as fast as torch, which would take a third of a whole fit's time.
    ordered = torch.from_numpy(np.sort(filled.numpy(), 1)) if data.is_cpu else filled.sort(1).values
    low, median, high = (
        ordered.gather(1, (counts * quarters // 4).clamp_max(len(data[0]) - 1)) for quarters in (1, 2, 3)
    )
    spread = (high - low).masked_fill((high <= low) | (counts < _FEWEST_OBSERVATIONS), torch.nan)
    return (data - median).abs() / spread


def _closed_up(given: Input, excluded: Tensor) -> Input:
    """Take the excluded rows, which are empty, out of each panel."""
    lengths = given.lengths - excluded.sum(1)
    order = excluded.to(torch.uint8).argsort(dim=1, stable=True)[:, : max(1, int(lengths.max()))]
    labels = replace(given.labels, periods=(pd.RangeIndex(order.shape[1]),))
    return replace(given, data=given.data.take_along_dim(order[..., None], 1), lengths=lengths, labels=labels)


def _warn_if_upheavals(model: Any, given: Input, excluded: Tensor | None) -> None:
    """Check a single panel, or the last of a batch of dated ones: a backtest's latest. Simulations are left alone."""
    labels = given.labels.of([len(given.data) - 1])
    periods = labels.periods[0]
    if not isinstance(periods, pd.PeriodIndex | pd.DatetimeIndex) and (
        given.batched or given.data.shape[2] < _FEWEST_TOGETHER
    ):
        return
    data = model._stationary_form(replace(given, data=given.data[-1:], lengths=given.lengths[-1:], labels=labels))
    if excluded is not None:
        data = data.masked_fill(excluded[-1:, :, None], torch.nan)
    found = find_upheavals(data)[0, : len(periods)].cpu().numpy()
    if found.any():
        subject = "many series are extreme together" if data.shape[2] >= _FEWEST_TOGETHER else "the data are extreme"
        warnings.warn(
            f"{subject} in {in_words(periods, found)}, which can dominate the estimates of {type(model).__name__}; "
            "leave those periods out with exclude='auto' or with spans of dates, or keep them with exclude=[]",
            TorchfactorWarning,
            stacklevel=4,
        )
