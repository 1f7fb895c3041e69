"""Scores of a batch of fits against the truth, one number per replication.

A metric set is any callable `(fit, simulation) -> {name: (batch,) tensor}`. It leaves out what does not
apply to an estimator, and gives NaN where a score is not defined for one replication.
"""

from typing import Any

import torch
from torch import Tensor

from torchfactor.core.cells import mean_squared_error
from torchfactor.core.linalg import cholesky, ridged
from torchfactor.designs.base import Simulation


def trace_r2(truth: Tensor, estimate: Tensor, *, centre: bool = False) -> Tensor:
    """Return the share (batch,) of true factors (batch, time, r) that estimates (batch, time, k) span.

    This is the trace statistic of Stock and Watson (2002). With `centre`, the regression has a constant.
    """
    truth, estimate = truth.double(), estimate.double()
    if centre:
        truth, estimate = (values - values.mean(1, keepdim=True) for values in (truth, estimate))
    lower = cholesky(ridged(estimate.mT @ estimate))
    projected = torch.linalg.solve_triangular(lower, estimate.mT @ truth, upper=False)
    return projected.square().sum((1, 2)) / truth.square().sum((1, 2))


def recovery(fit: Any, simulation: Simulation, centre: bool = True) -> dict[str, Tensor]:
    """Score the factors (`trace_r2`), the common component (`common_mse`) and filled cells (`imputed_mse`)."""
    truth, scores, fused = simulation.truth, {}, getattr(fit, "backend", None) == "fused"
    if "factors" in truth and hasattr(fit, "factors"):
        scores["trace_r2"] = trace_r2(truth["factors"], fit.factors, centre=centre)
    if "common" in truth and hasattr(fit, "fitted"):
        scores["common_mse"] = mean_squared_error(truth["common"], fit.fitted, None, fused)
    if "complete" in truth and hasattr(fit, "imputed"):
        scores["imputed_mse"] = mean_squared_error(truth["complete"], fit.imputed, simulation.data, fused)
    return scores


def forecasts(fit: Any, simulation: Simulation) -> dict[str, Tensor]:
    """Score a model's own forecasts of the held-out periods, and the coverage of their intervals."""
    if "future" not in simulation.truth or not hasattr(fit, "forecast"):
        return {}
    future = simulation.truth["future"]
    forecast = fit.forecast(future.shape[1])
    inside = (forecast.lower <= future) & (future <= forecast.upper)
    return {
        "forecast_mse": mean_squared_error(future, forecast.mean),
        "forecast_coverage": inside.double().mean((1, 2)),
    }


def effort(fit: Any, simulation: Simulation) -> dict[str, Tensor]:
    """Report the number of `iterations`, and whether the fit `converged`."""
    fields = {"iterations": "n_iter", "converged": "converged"}
    return {name: getattr(fit, field) for name, field in fields.items() if hasattr(fit, field)}
