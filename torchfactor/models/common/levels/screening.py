"""Why panels in levels cannot be fitted, and warnings about those that can."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import TorchfactorWarning
from torchfactor.core.linalg import cholesky, diagonal, ridged
from torchfactor.core.status import Status
from torchfactor.models.common.base import Context


class Faults:
    """Collects why panels cannot be fitted. The first fault that is noted for a panel stands."""

    def __init__(self, like: Tensor) -> None:
        self.status = torch.zeros(len(like), dtype=torch.int64, device=like.device)
        self.culprit = self.status - 1

    def note(self, status: Status, found: Tensor, columns: list[int]) -> None:
        """Take flags (batch, columns) for the series at these positions."""
        if not columns:
            return
        anywhere, first = found.max(1) if len(columns) > 1 else (found[:, 0], None)
        new = anywhere & (self.status == Status.OK)
        self.status = self.status.masked_fill(new, status)
        self.culprit = self.culprit.masked_fill(new, columns[0])
        if first is not None:
            self.culprit = self.culprit.new_tensor(columns)[first].where(new, self.culprit)

    def common(self, context: Context, n_iter: Tensor, status: Tensor) -> dict[str, Any]:
        """Return the fields of `Fit`, with the faults in place of the statuses that estimation gave."""
        context = replace(context, sample=replace(context.sample, culprit=self.culprit))
        return context.common(n_iter, status.where(self.status == Status.OK, self.status))


def collinear(columns: Tensor) -> Tensor:
    """Flag (batch, k) each of the columns (batch, time, k) that those before it explain."""
    gram = columns.mT @ columns
    return diagonal(cholesky(ridged(gram))).square() <= 1e-11 * diagonal(gram) + 1e-150


def warn(message: str, panels: Tensor) -> None:
    """Warn once if any of the flags (batch,) is set."""
    if count := int(panels.sum()):
        where = f" (in {count} of {len(panels)} panels)" * (len(panels) > 1)
        warnings.warn(message + where, TorchfactorWarning, stacklevel=2)


def warn_if_negative(values: Tensor, data: Tensor, names: pd.Index, sound: Tensor) -> None:
    """Warn about series whose data (batch, time, series) are never negative, but whose estimates are."""
    if not (values < 0).any():
        return
    slack = 1e-9 * data.nan_to_num(0.0).amax(1, keepdim=True)
    odd = (values < -slack).any(1) & ~(data < 0).any(1) & sound[:, None]
    listed = ", ".join(repr(name) for name in names[odd.any(0).cpu().numpy()].tolist())
    warn(f"some estimated values of {listed} are negative, although none of the data is", odd.any(1))
