"""When a backtest forecasts, and which rows."""

from typing import Any, NamedTuple

import numpy as np

from torchfactor.core.errors import DataError, OptionError
from torchfactor.data.calendar import Calendar
from torchfactor.data.frequency import span
from torchfactor.evaluation.backtest.history import History
from torchfactor.evaluation.backtest.options import Options
from torchfactor.evaluation.backtest.windows import Schedule


class Timetable(NamedTuple):
    history: History
    schedule: Schedule
    lags: np.ndarray  # (rounds, series); vintages have one row of zeros
    rounds: tuple[Any, ...]
    targets: np.ndarray  # (targets,) positions among the series
    horizons: np.ndarray
    rows: np.ndarray  # (origins, targets, horizons) positions among the periods
    actuals: np.ndarray  # (time, targets)

    def actual_values(self, rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Look up cells by position; NaN outside the data."""
        values = self.actuals[rows.clip(0, len(self.actuals) - 1), targets]
        return np.where((rows >= 0) & (rows < len(self.actuals)) & np.isfinite(values), values, np.nan)


def make_timetable(backtest: Options, history: History, target: Any) -> Timetable:
    """Lay out the origins, and the cells to forecast from each."""
    axes, horizons = history.axes, np.array(backtest.horizons)
    targets = np.empty(0, int) if target is None else axes.find(target, "target")
    if not len(targets):
        raise OptionError("target must name at least one series")
    actuals, ratios = history.actuals(backtest.actual)[:, targets], axes.ratios[targets]
    observed = ~np.isnan(actuals)
    if not observed.any(0).all():
        raise DataError(f"the target {axes.series[targets[observed.any(0).argmin()]]!r} has no observations")

    # A series of a lower frequency stands in the last row of each of its periods.
    every = np.arange(len(axes.periods))[:, None]
    rows = (every + (observed.argmax(0) - every) % ratios)[..., None] + ratios[:, None] * horizons
    if history.rows:
        if backtest.calendar is not None:
            raise OptionError("vintages show what was published when, so they take no calendar")
        origins = np.intersect1d(history.rows, every[span(axes.periods, backtest.start, backtest.end)])
        origins = origins[:: backtest.stride]
        vintage = np.flatnonzero(np.isin(history.rows, origins))
        row = np.array(history.rows)[vintage]
        turn = np.arange(len(row)) - np.searchsorted(row, row)
        lags, rounds = np.zeros((1, len(axes.series)), int), tuple(range(1, turn.max(initial=0) + 2))
    else:
        origins = _origins(backtest, history, (rows[..., 0] < len(every)).any(1))
        table = (backtest.calendar or Calendar()).table(axes.series)
        lags, rounds = table.to_numpy().T, tuple(table.columns)
        row, turn = np.repeat(origins, len(rounds)), np.tile(np.arange(len(rounds)), len(origins))
        vintage = np.zeros_like(row)
    if not len(row):
        raise OptionError(f"there is no origin from start={backtest.start} to end={backtest.end} at these horizons")

    period = backtest.refit_every or len(origins)
    anchor = np.searchsorted(row, origins[np.searchsorted(origins, row) // period * period])
    anchor = np.arange(len(row)) if backtest.refit_every == 1 else anchor
    return Timetable(history, Schedule(row, turn, vintage, anchor), lags, rounds, targets, horizons, rows[row], actuals)


def _origins(backtest: Options, history: History, within_data: np.ndarray) -> np.ndarray:
    chosen = span(history.axes.periods, backtest.start, backtest.end)
    stop = chosen.stop if backtest.end is not None else int(within_data.sum())
    return np.arange(2 * stop // 3 if backtest.start is None else chosen.start, stop, backtest.stride)
