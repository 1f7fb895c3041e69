"""The data that the benchmarks of the first estimators share."""

import os
from pathlib import Path

import numpy as np
import pandas as pd


def dynamic_panels(
    batch: int, periods: int, series: int, *, factors: int = 2, missing: float = 0, ragged: int = 0, serial: float = 0
) -> np.ndarray:
    """Simulate AR(2) factors and AR(1) errors; `ragged` is the most periods that a series lacks at its end."""
    rng = np.random.default_rng(0)
    paths, errors = rng.normal(size=(batch, periods, factors)), rng.normal(size=(batch, periods, series))
    for t in range(2, periods):
        paths[:, t] += 0.5 * paths[:, t - 1] + 0.2 * paths[:, t - 2]
        errors[:, t] += serial * errors[:, t - 1]
    data = paths @ rng.normal(size=(batch, factors, series)) + errors * rng.uniform(1, 2, (batch, 1, series))
    data[rng.random(data.shape) < missing] = np.nan
    data[np.arange(periods)[:, None] >= periods - rng.integers(0, ragged + 1, (batch, 1, series))] = np.nan
    return data


def monthly(panel: np.ndarray) -> pd.DataFrame:
    """Label a panel as the peers need it."""
    periods = pd.period_range("2000-01", periods=len(panel), freq="M")
    return pd.DataFrame(panel, periods, [f"x{number}" for number in range(panel.shape[1])])


def data_file(name: str) -> Path:
    """Find a third-party file."""
    path = Path(os.environ.get("TORCHFACTOR_DATA", "")) / name
    if not path.is_file():
        raise FileNotFoundError(f"needs {name} under $TORCHFACTOR_DATA")
    return path


def unexplained(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return the share of their factors' variance that ours cannot reproduce."""
    residuals = theirs - ours @ np.linalg.lstsq(ours, theirs)[0]
    return float(np.square(residuals).sum() / np.square(theirs).sum())
