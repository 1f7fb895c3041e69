"""Pseudo-real-time backtests: every forecast origin is a member of one batch."""

from torchfactor.evaluation.backtest.engine import Backtest
from torchfactor.evaluation.backtest.forecasters import (
    Autoregression,
    FactorRegression,
    MeanForecast,
    ModelForecast,
    SubsetSearch,
    WeightedSum,
)
from torchfactor.evaluation.backtest.predictors import Factors
from torchfactor.evaluation.backtest.result import BacktestResult

__all__ = [
    "Autoregression",
    "Backtest",
    "BacktestResult",
    "FactorRegression",
    "Factors",
    "MeanForecast",
    "ModelForecast",
    "SubsetSearch",
    "WeightedSum",
]
