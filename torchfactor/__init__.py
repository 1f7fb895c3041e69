"""Factor models estimated on thousands of panels at once, on CUDA or CPU.

The names in `__all__` are the public interface. They load on first use, so that the command line can show
its help or refuse a config without importing torch.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "PCA": "models.pca",
    "StaticFactor": "models.static",
    "DynamicFactor": "models.dynamic",
    "BlockFactor": "models.block",
    "GroupedFactor": "models.grouped",
    "MarkovSwitching": "models.markov",
    "Subspace": "models.subspace",
    "HierarchicalFactor": "models.hierarchical",
    "Disaggregation": "models.disaggregation",
    "CoincidentIndex": "models.coincident",
    "StateSpace": "statespace.kalman.model",
    "DiffuseStateSpace": "statespace.diffuse.model",
    "Backtest": "evaluation.backtest",
    "MeanForecast": "evaluation.backtest",
    "Autoregression": "evaluation.backtest",
    "FactorRegression": "evaluation.backtest",
    "SubsetSearch": "evaluation.backtest",
    "ModelForecast": "evaluation.backtest",
    "WeightedSum": "evaluation.backtest",
    "Factors": "evaluation.backtest",
    "diebold_mariano": "evaluation.forecast_tests",
    "Calendar": "data.calendar",
    "Panel": "data.panel",
    "read_panel": "data.read",
    "load": "models.common.loading",
    "Status": "core.status",
    "Streams": "core.random",
    "TorchfactorError": "core.errors",
    "TorchfactorWarning": "core.errors",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchfactor' has no attribute {name!r}")
    return getattr(import_module(f"torchfactor.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
