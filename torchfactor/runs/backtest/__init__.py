"""`task=backtest`, and what the forecasting studies share with it."""
