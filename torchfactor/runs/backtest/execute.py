"""Run a backtest inside a run's folder: resume it, show progress and log to TensorBoard."""

import hashlib
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchfactor.core.errors import OptionError
from torchfactor.evaluation.backtest.engine import Backtest, Work
from torchfactor.evaluation.backtest.history import History
from torchfactor.evaluation.backtest.result import BacktestResult
from torchfactor.evaluation.backtest.timetable import Timetable
from torchfactor.runs.board import Board
from torchfactor.runs.names import safe_name
from torchfactor.runs.parts import Parts
from torchfactor.runs.run import Run
from torchfactor.runs.terminal import say

_COLUMNS = ["case", "variant", "reach", "forecast", "lower", "upper", "reason"]
_MOST_LOGGED_TARGETS = 8


def read_unscreened(run: Run, **changes: Any) -> Any:
    """Read the data without the steps that would look ahead. Each origin finds its outliers and constant series."""
    if run.config["data"].get("min_observed"):
        raise OptionError(
            "data.min_observed would choose series by the whole file, which looks ahead; name them in data.drop, "
            "or with task=backtest set min_observed, which counts at each origin"
        )
    return run.read_data(outliers=None, drop_constant=False, **changes)


def execute(
    run: Run,
    backtest: Backtest,
    data: Any,
    target: Any,
    forecasters: Mapping[str, Any],
    *,
    name: str = "",
    chunk_size: int | None = None,
) -> BacktestResult:
    """Do what `Backtest.run` does, but save each batch. A run with several backtests gives each a `name`."""
    options = run.fit_options | {"device": run.config["device"]}
    work = Work.of(backtest, data, target, forecasters, chunk_size, **options)
    run._worked_on(work.options["device"])
    table, chunks = work.timetable, work.chunks()
    folder = run.out / "parts" / _fingerprint(table.history)
    labels = {key: f"{name} {key}".strip() if name else key for key in work.forecasters}
    stores = {key: Parts(folder / safe_name(label)) for key, label in labels.items()}
    stored = [{key: _stored(store, chunk, table.rows[0].size) for key, store in stores.items()} for chunk in chunks]
    done = sum(len(chunk) for chunk, found in zip(chunks, stored, strict=True) for key in found if found[key])
    total = len(table.rows) * len(stores)
    if done:
        say(f"resuming{f' {name}' * bool(name)}: {done:,} of {total:,} origins x forecasters are stored")
    parts: dict[str, list[pd.DataFrame]] = {key: [] for key in stores}
    with ExitStack() as stack:
        advance = stack.enter_context(run.progress(f"{name or 'backtest'}, origins x forecasters", total, done))
        logs = {key: Log(stack.enter_context(run.board(label)), table) for key, label in labels.items()}
        for chunk, found in zip(chunks, stored, strict=True):
            for key, earlier in found.items():
                if earlier is not None:
                    parts[key] += earlier
                    logs[key].add(chunk, pd.concat(earlier), write=False)
            for key, origins, part in work.forecasts([key for key in found if found[key] is None], chunk):
                parts[key].append(part)
                stores[key].save(_span(origins), pa.Table.from_pandas(part, preserve_index=False))
                if not origins[0]:
                    row = f"{run.out.relative_to(run.root) / labels[key]}"
                    logs[key].board.hparams({"forecaster": labels[key], "run": run.out.name}, row)
                logs[key].add(origins, part, write=True)
                advance(len(origins))
    return work.result(parts)


def _fingerprint(history: History) -> str:
    """Identify the data, so that results from a file that has since changed are never taken up."""
    axes = history.axes
    labels = (axes.periods.astype(str).tolist(), axes.series.astype(str).tolist(), axes.ratios.tolist(), history.rows)
    found = hashlib.sha256(repr(labels).encode())
    found.update(np.ascontiguousarray(history.values).data)
    return found.hexdigest()[:12]


def _span(chunk: np.ndarray) -> range:
    return range(chunk[0], chunk[-1] + 1)


def _stored(store: Parts, chunk: np.ndarray, cases: int) -> list[pd.DataFrame] | None:
    """Return the parts for these origins if all are there, in batches of whatever size. Each has so many `cases`."""

    def parse(table: pa.Table, span: range) -> pd.DataFrame:
        part = table.to_pandas()[_COLUMNS]
        return part[part["case"].between(span.start * cases, span.stop * cases - 1)]

    return None if store.gaps(_span(chunk)) else list(store.load(_span(chunk), parse))


class Log:
    """One forecaster's curves over the origins, for the first targets. A subset search logs its subsets' means."""

    def __init__(self, board: Board, table: Timetable) -> None:
        self.board, self.table = board, table
        names = table.history.axes.series[table.targets[:_MOST_LOGGED_TARGETS]]
        self.tags = [f"{safe_name(name)}/h={horizon}" for name in names for horizon in table.horizons]
        self.sums = np.zeros((2, len(self.tags)))

    def add(self, chunk: np.ndarray, part: pd.DataFrame, write: bool) -> None:
        """Count a batch in the running scores; one from an earlier command has been written before."""
        if self.board.folder is None:
            return
        rows, case = self.table.rows[chunk], part["case"].to_numpy() - chunk[0] * self.table.rows[0].size
        actual = self.table.actual_values(rows, np.arange(rows.shape[1])[:, None]).reshape(-1)

        def by_case(values: np.ndarray) -> np.ndarray:
            means = pd.Series(values).groupby(case).mean().reindex(range(rows.size))
            return means.to_numpy(float).reshape(len(chunk), -1)

        forecast = part["forecast"].to_numpy()
        failed = np.nansum(by_case(part["reason"].notna().to_numpy()), 1)
        shown = slice(len(self.tags))
        curves = {"forecast": by_case(forecast)[:, shown], "actual": actual.reshape(len(chunk), -1)[:, shown]}
        squares = by_case(np.square(forecast - actual[case]))[:, shown]
        sums = self.sums[:, None] + np.stack([np.nan_to_num(squares), ~np.isnan(squares)]).cumsum(1)
        self.sums = sums[:, -1]
        curves["running_rmsfe"] = np.sqrt(sums[0] / np.where(sums[1] > 0, sums[1], np.nan))
        for position, origin in enumerate(chunk.tolist() if write else ()):
            values = {
                f"{kind}/{tag}": value
                for kind, curve in curves.items()
                for tag, value in zip(self.tags, curve[position], strict=True)
            }
            self.board.scalars(values | {"failed_forecasts": failed[position]}, origin)
