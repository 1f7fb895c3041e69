"""Scores of estimated monthly values against the hidden truth."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.cells import mean_squared_error
from torchfactor.core.devices import resolve_device, resolve_dtype
from torchfactor.core.normal import critical_value
from torchfactor.core.options import require_real
from torchfactor.designs.base import Simulation
from torchfactor.models.coincident import CoincidentFit, CoincidentIndex
from torchfactor.models.common.inputs import Data, gather
from torchfactor.models.common.levels.fit import LevelsFit


@dataclass(frozen=True)
class TrueParameters:
    """An estimator that takes the design's `parameters` as known, and so shows what estimating them costs."""

    model: CoincidentIndex

    def fit(
        self,
        data: Data,
        parameters: Mapping[str, Tensor],
        *,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = torch.float64,
        backend: str = "auto",
    ) -> CoincidentFit:
        """Smooth at parameters that are named like the fields of a fit, in the data's units."""
        return self.model._at(gather(data, resolve_device(device), resolve_dtype(dtype)), parameters, backend)


def monthly(fit: Any, simulation: Simulation, level: float = 0.95) -> dict[str, Tensor]:
    """Score the last series of a fit against the truth's `monthly` values and `quarterly` totals.

    `monthly_rmse`, `growth_rmse` (of the changes) and `coverage` refer to the months of published quarters, and
    `nowcast_mse` and `nowcast_coverage` to the totals of the other quarters.
    """
    require_real("level", level, 0, 1, strict=True)
    if not isinstance(fit, LevelsFit) or "monthly" not in simulation.truth:
        return {}
    critical, known = critical_value(level), simulation.inputs["target"].shape[1]
    values, errors, totals, total_errors = (
        fit._wide(part)[..., -1] for part in (fit.values, fit.standard_errors, fit.aggregates, fit.aggregate_errors)
    )
    truth, values, errors = (part[:, : 3 * known] for part in (simulation.truth["monthly"], values, errors))
    scores = {
        "monthly_rmse": mean_squared_error(truth, values).sqrt(),
        "growth_rmse": mean_squared_error(truth.diff(), values.diff()).sqrt(),
        "coverage": ((values - truth).abs() <= critical * errors).double().mean(1),
    }
    if (later := simulation.truth["quarterly"][:, known:]).numel():
        totals, total_errors = (part[:, 3 * known + 2 :: 3] for part in (totals, total_errors))
        scores["nowcast_mse"] = mean_squared_error(later, totals)
        scores["nowcast_coverage"] = ((totals - later).abs() <= critical * total_errors).double().mean(1)
    return scores
