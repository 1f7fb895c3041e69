"""Whole backtests, against loops over the origins with statsmodels and with NumPy. The peers do a sample of them."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.fred import forecast_gap, from_start, statsmodels_fit
from benchmarks.harness import CORES, Row, agreement, on_all_cores, timed
from benchmarks.panels import data_file

_ORIGINS, _STEPS, _TARGET = 120, 3, "INDPRO"
_PREDICTORS, _MAX_SIZE, _SUBSET_ORIGINS = 24, 4, 48


class StatsmodelsOrigin:
    """Screen one origin's sample, fit by EM to a relative change of 1e-6, and forecast."""

    warm = False

    def __call__(self, sample: pd.DataFrame) -> tuple[pd.DataFrame, int, pd.Series]:
        low, median, high = np.nanquantile(sample, [0.25, 0.5, 0.75], axis=0, method="hazen")
        sample = sample.mask(((sample - median).abs() > 10 * (high - low)) & (high > low))
        # A process's first call is not timed, and need only load the libraries.
        start, results = statsmodels_fit(sample, 1e-6 if self.warm else 1, idiosyncratic_ar1=False)
        self.warm = True
        return results.forecast(_STEPS), results.mle_retvals["iter"], start


def _dynamic() -> Row:
    from torchfactor import Backtest, DynamicFactor, Panel
    from torchfactor.data.read import read_one

    frame = read_one(data_file("fred/md_2019M09.csv")).transformed(start="1960-01", outliers=None).frame
    origins, model = frame.index[-_ORIGINS - _STEPS : -_STEPS], DynamicFactor(4, 2, tol=1e-6)

    def ours(first: int) -> Any:
        backtest = Backtest(origins[first], origins[-1], range(1, _STEPS + 1), outliers=10, screen_releases=True)
        return backtest.run(frame, _TARGET, {"dynamic": model}, device="cpu")

    ours(-8)
    seconds, result = timed(lambda: ours(0), repeats=1, warm=False)
    sampled = [origins[(2 * core + 1) * _ORIGINS // (2 * CORES)] for core in range(CORES)]
    each, found = on_all_cores(StatsmodelsOrigin(), [frame.loc[:origin] for origin in sampled])
    forecasts = result.forecasts.pivot(index="origin", columns="horizon", values="forecast").loc[sampled].to_numpy()
    panels = [Panel(frame).transformed(end=origin) for origin in sampled]
    fits = model.fit(panels, device="cpu")
    own = fits.forecast(_STEPS).mean[..., frame.columns.get_loc(_TARGET)].numpy()
    agreement("forecasts of the backtest and of separate fits", np.abs(forecasts - own).max(), 1e-8)
    # The likelihood has several peaks, so answers are comparable only from the same starting values.
    gaps = [
        forecast_gap(from_start(fit, start, panel, iterations), theirs)
        for fit, panel, (theirs, iterations, start) in zip(fits, panels, found, strict=True)
    ]
    note = f"the peer timed on {len(sampled)} origins, at {np.mean([count for _, count, _ in found]):.0f} iterations; "
    note += "from its starting values, " + agreement("all series' standardised forecasts", np.max(gaps), 5e-2)
    work = f"Backtest of 4 dynamic factors with 2 lags on FRED-MD, {_ORIGINS} origins"
    return Row(work, seconds, "statsmodels", each * _ORIGINS, 100, note=note)


def lstsq_origin(sample: np.ndarray) -> tuple[np.ndarray, float]:
    """Forecast column 0 from a constant, itself and each subset of the others; also return the choice of the BIC."""
    design, outcome = np.column_stack([np.ones(len(sample)), sample]), sample[1:, 0]
    forecasts, scores, rows = [], [], len(outcome)
    for size in range(1, _MAX_SIZE + 1):
        squares = []
        for subset in combinations(range(2, design.shape[1]), size):
            columns = design[:, (0, 1, *subset)]
            coefficients, residual, *_ = np.linalg.lstsq(columns[:-1], outcome)
            forecasts.append(columns[-1] @ coefficients)
            squares.append(residual[0])
        scores.append(rows * np.log(squares) + size * np.log(rows))
    return np.array(forecasts), forecasts[np.concatenate(scores).argmin()]


def _subsets() -> list[Row]:
    from torchfactor import Backtest, SubsetSearch

    draws = np.random.default_rng(0).normal(size=(40 + _SUBSET_ORIGINS, _PREDICTORS + 2))
    data = draws[:, 1:] + draws[:, :1]
    sampled = np.linspace(39, len(data) - 2, 2 * CORES).round().astype(int)
    each, found = on_all_cores(lstsq_origin, [data[: origin + 1] for origin in sampled], repeats=2)
    rows = []
    for position, (choose, what) in enumerate({"all": "every forecast tabulated", "bic": "the best by BIC"}.items()):
        search = {"search": SubsetSearch(list(range(1, _PREDICTORS + 1)), _MAX_SIZE, choose=choose)}
        seconds, result = timed(lambda: Backtest(39).run(data, 0, search, device="cpu"))  # noqa: B023
        forecasts = result.forecasts["forecast"].to_numpy().reshape(_SUBSET_ORIGINS, -1)[sampled - 39]
        gap = np.abs(forecasts - np.array([each_origin[position] for each_origin in found]).reshape(len(sampled), -1))
        work = f"Backtest of all 12,950 subsets of {_PREDICTORS} predictors, {_SUBSET_ORIGINS} origins, {what}"
        note = agreement("forecasts", gap.max(), 1e-9)
        rows.append(Row(work, seconds, "NumPy lstsq", each * _SUBSET_ORIGINS, 30, note=note))
    return rows


def run() -> list[Row]:
    return [*_subsets(), _dynamic()]
