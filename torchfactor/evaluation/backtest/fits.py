"""All that a backtest asks of a fit. It uses public members alone, so a user's own model is treated as ours are."""

import inspect
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.rows import pick_rows
from torchfactor.models.common.factor_fit import FactorPaths


def _model_name(fit: Any) -> str:
    return type(getattr(fit, "model", fit)).__name__


def can_apply(fit: Any) -> bool:
    """Say whether a result can be split by panel and applied to other data."""
    return hasattr(fit, "apply") and hasattr(fit, "__getitem__")


def require_apply(fit: Any) -> None:
    if not can_apply(fit):
        raise OptionError(f"{_model_name(fit)} cannot apply its parameters to other data; it needs refit_every=1")


def factor_paths(fit: Any) -> FactorPaths:
    """List the common factors of a batch, then those of its blocks or groups."""
    if hasattr(fit, "factor_paths"):
        return FactorPaths(*fit.factor_paths())
    if not isinstance(getattr(fit, "factors", None), Tensor):
        advice = "; use ModelForecast" if hasattr(fit, "forecast") else " and no forecasts, so it cannot be backtested"
        raise OptionError(f"{_model_name(fit)} has no factors{advice}")
    return FactorPaths(fit.factors, [None] * fit.factors.shape[-1])


def estimates_around_the_end(
    fit: Any, lengths: Tensor, backcasts: int, steps: int, level: float
) -> tuple[Tensor, pd.Index | None]:
    """Estimate each panel's last `backcasts` rows and the `steps` after them, as the series are published.

    Returns:
        The estimates with their intervals (batch, rows, series, 3), and the series' names if the fit gives them.
    """
    takes = inspect.signature(fit.forecast).parameters if hasattr(fit, "forecast") else None
    options: dict[str, Any] = {"level": level} | ({"aggregated": True} if "aggregated" in (takes or ()) else {})
    if takes and "backcasts" in takes:
        backcasts = min(max(backcasts, int(steps == 0)), int(lengths.min()))
        return _stacked(fit.forecast(steps, backcasts=backcasts, **options))
    parts, names = [], None
    if hasattr(fit, "imputed"):
        rows = lengths[:, None, None] + torch.arange(-max(backcasts, 1), 0, device=lengths.device)[:, None]
        parts.append(torch.nn.functional.pad(pick_rows(fit.imputed, rows)[..., None], (0, 2), value=torch.nan))
    if steps or not parts:
        if takes is None:
            raise OptionError(
                f"{_model_name(fit)} does not forecast, so it can at most fill in rows in which other series are "
                "published; use FactorRegression"
            )
        ahead, names = _stacked(fit.forecast(max(steps, 1), **options))
        parts.append(ahead[:, :steps])
    return torch.cat(parts, 1), names


def _stacked(forecast: Any) -> tuple[Tensor, pd.Index | None]:
    names = forecast.labels.series[0] if hasattr(forecast, "labels") else None
    return torch.stack([forecast.mean, forecast.lower, forecast.upper], -1), names
