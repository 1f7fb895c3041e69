"""Small panels for backtests, and a plain least-squares forecast to check them against."""

import numpy as np
import pandas as pd

from torchfactor import Panel

NAMES = ["a1", "a2", "a3", "a4", "b1", "b2", "b3", "b4"]
BLOCKS = [name[0] for name in NAMES]


def monthly(periods=64, seed=0):
    """A persistent common factor, and one for each of two blocks."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(periods, 3))
    for row in range(1, periods):
        factors[row] += 0.6 * factors[row - 1]
    values = 0.6 * factors[:, :1] + factors[:, 1:].repeat(4, 1) + 0.5 * rng.normal(size=(periods, 8)) + np.arange(8)
    return pd.DataFrame(values, pd.period_range("2000-01", periods=periods, freq="M"), NAMES)


def with_quarterly(frame, levels=False):
    """Keep three series, and add the quarterly sums of a fourth as gdp."""
    frame = (frame - frame.mean()).cumsum() + 100 if levels else frame
    gdp = frame["a4"].rolling(3).sum().where(frame.index.month % 3 == 0)
    return Panel(frame[["a1", "a2", "a3"]].assign(gdp=gdp), ratios={"gdp": 3})


def design(known, target, row, lags, predictors=None, predictor_lags=1, ratio=1):
    """Return the target and its regressors for rows 0 to `row`, each as far back as its last value is from `row`."""
    rows = pd.RangeIndex(max(row + 1, len(known)))
    series = known[target].reset_index(drop=True).reindex(rows)
    terms = {("own", lag): series.shift(row - series.last_valid_index() + lag * ratio) for lag in range(lags)}
    for name, values in ({} if predictors is None else predictors.reset_index(drop=True).reindex(rows)).items():
        terms |= {(name, lag): values.shift(row - values.last_valid_index() + lag) for lag in range(predictor_lags)}
    return series, pd.DataFrame(terms | {("constant", 0): pd.Series(1.0, rows)})


def least_squares(series, terms, row):
    complete = terms.notna().all(axis=1) & series.notna()
    coefficients = np.linalg.lstsq(terms[complete], series[complete])[0]
    return terms.loc[row].to_numpy() @ coefficients
