"""A fitted model's own estimates of cells that are not yet published."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.rows import last_true, pick_rows
from torchfactor.evaluation.backtest.origins import Cells, Fitted, Origins, Prediction
from torchfactor.models.common.levels.fit import LevelsFit
from torchfactor.models.dynamic.fit import DynamicFit

_LEFT_OUT = "the target is constant, or has fewer than {} observations"


def project(fitted: Fitted, origins: Origins, cells: Cells) -> Prediction:
    """Read each cell from the model's forecast or, within its sample, from the values that it fills in."""
    values = origins.now.values.new_full((*cells.wanted.shape, 1, 3), torch.nan)
    reasons = np.repeat(fitted.reasons[:, None], len(cells.columns), 1)
    reasons[~fitted.used[:, cells.columns.tolist()]] = _LEFT_OUT.format(origins.min_observed)
    targets = origins.axes.series[cells.columns.tolist()]
    for group in fitted.groups:
        fit, members, wanted = group.current.fit, group.members, cells.wanted[group.members]
        lengths = (last_true(group.current.filled) + 1 - group.current.offset).clamp_min(1)
        ahead = cells.rows[members] - (group.current.offset + lengths)[:, None, None]
        names = _outputs(fit, origins.axes.series[group.columns])
        position = names.get_indexer(targets)
        if len(inputs := targets[(position < 0) & np.isin(cells.columns.tolist(), group.columns)]):
            raise OptionError(f"the model only reads {inputs[0]!r}, and does not forecast it")
        first, stop = (int(bound) for bound in ahead.masked_fill(~wanted, 0).aminmax())
        steps = stop + 1 if (wanted & (ahead >= 0)).any() else 0
        table = _around_the_end(fit, lengths, max(first, -int(lengths.max())), steps, origins.level)
        table = table[:, :, position.tolist()].double()
        rows = (ahead + table.shape[1] - steps).mT[..., None].expand(-1, -1, -1, 3)
        found = pick_rows(table.flatten(2), rows.flatten(2)).unflatten(2, (-1, 3)).transpose(1, 2)
        values[members] = found[..., None, :]
    failed = torch.as_tensor(reasons != "", device=values.device)
    return Prediction(values.masked_fill_(failed[..., None, None, None], torch.nan), reasons)


def has_dynamics(fitted: Fitted) -> bool:
    return all(hasattr(group.current.fit, "forecast") for group in fitted.groups)


def _outputs(fit: Any, inputs: pd.Index) -> pd.Index:
    return fit._outputs().series[0] if isinstance(fit, LevelsFit) else inputs


def _around_the_end(fit: Any, lengths: Tensor, first: int, steps: int, level: float) -> Tensor:
    """Return (batch, rows, series, 3) for the rows from `first` to `steps`, where 0 follows each panel's last."""
    if isinstance(fit, DynamicFit) and (steps or first):
        return _stacked(fit.forecast(steps, level=level, backcasts=min(-first, int(lengths.min()))))
    if isinstance(fit, LevelsFit):
        mean, errors = fit._wide(fit.aggregates), fit._wide(fit.aggregate_errors)
        reach = errors * torch.special.ndtri(errors.new_tensor(0.5 + level / 2))
        inside = torch.stack([mean, mean - reach, mean + reach], -1)
    elif hasattr(fit, "imputed"):
        inside = torch.nn.functional.pad(fit.imputed[..., None], (0, 2), value=torch.nan)
    else:
        inside = None
    rows = lengths[:, None, None] + torch.arange(min(first, -1), 0, device=lengths.device)[:, None]
    parts = [] if inside is None else [pick_rows(inside.flatten(2), rows).unflatten(2, (-1, 3))]
    if steps or not parts:
        if not hasattr(fit, "forecast"):
            raise OptionError(
                f"{type(getattr(fit, 'model', fit)).__name__} does not forecast, so it can at most fill in rows in "
                "which other series are published; use FactorRegression"
            )
        options = {"aggregated": True} if isinstance(fit, LevelsFit) else {}
        parts.append(_stacked(fit.forecast(max(steps, 1), level=level, **options))[:, :steps])
    return torch.cat(parts, 1)


def _stacked(forecast: Any) -> Tensor:
    return torch.stack([forecast.mean, forecast.lower, forecast.upper], -1)
