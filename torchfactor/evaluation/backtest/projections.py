"""A fitted model's own estimates of cells that are not yet published."""

import numpy as np
import torch

from torchfactor.core.errors import OptionError
from torchfactor.core.rows import last_true, pick_rows
from torchfactor.evaluation.backtest.fits import estimates_around_the_end
from torchfactor.evaluation.backtest.origins import Cells, Fitted, Origins, Prediction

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
        first, stop = (int(bound) for bound in ahead.masked_fill(~wanted, 0).aminmax())
        steps = stop + 1 if (wanted & (ahead >= 0)).any() else 0
        backcasts = min(max(-first, 0), int(lengths.max()))
        table, names = estimates_around_the_end(fit, lengths, backcasts, steps, origins.level)
        position = (origins.axes.series[group.columns] if names is None else names).get_indexer(targets)
        if len(inputs := targets[(position < 0) & np.isin(cells.columns.tolist(), group.columns)]):
            raise OptionError(f"the model only reads {inputs[0]!r}, and does not forecast it")
        table = table[:, :, position.tolist()].double()
        rows = (ahead + table.shape[1] - steps).mT[..., None].expand(-1, -1, -1, 3)
        found = pick_rows(table.flatten(2), rows.flatten(2)).unflatten(2, (-1, 3)).transpose(1, 2)
        values[members] = found[..., None, :]
    failed = torch.as_tensor(reasons != "", device=values.device)
    return Prediction(values.masked_fill_(failed[..., None, None, None], torch.nan), reasons)


def has_dynamics(fitted: Fitted) -> bool:
    return all(hasattr(group.current.fit, "forecast") for group in fitted.groups)
