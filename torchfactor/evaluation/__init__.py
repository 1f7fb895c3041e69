"""Accuracy metrics, forecast equations, backtests and forecast tests."""
