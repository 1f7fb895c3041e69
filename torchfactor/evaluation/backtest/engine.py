"""Run a backtest."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchfactor.core.devices import device_for, resolve_device, resolve_dtype
from torchfactor.core.errors import DataError, OptionError, TorchfactorWarning
from torchfactor.core.memory import is_out_of_memory, panels_in_memory, release_memory
from torchfactor.core.options import require_choice, require_int
from torchfactor.core.rows import last_true
from torchfactor.evaluation.backtest.forecasters import Forecaster, as_forecaster
from torchfactor.evaluation.backtest.history import read_history
from torchfactor.evaluation.backtest.options import Options
from torchfactor.evaluation.backtest.origins import Cells, Origins
from torchfactor.evaluation.backtest.result import BacktestResult
from torchfactor.evaluation.backtest.tables import assemble, tabulate
from torchfactor.evaluation.backtest.timetable import Timetable, make_timetable
from torchfactor.evaluation.backtest.windows import Windows, cut

# By default, the origins of one batch have at most this many cells. The host cuts a GPU's samples too.
_CELLS_PER_BATCH = {"cpu": 2**25, "cuda": 2**27}


@dataclass(frozen=True)
class Backtest(Options):
    """Forecast from a run of past origins, each time with the data that were known then.

    Attributes:
        start: the first origin, such as "2006Q1". By default the last third of the periods are origins.
        end: the last origin; by default the last from which the shortest horizon stays within the data.
        horizons: in the target's own periods, counted from the one that holds the origin: 0 is a nowcast and -1
            a backcast. A value that is already published is not forecast.
        window: the rows in a rolling window, which ends at the origin; None lets it expand.
        stride: the rows from one origin to the next.
        refit_every: estimate parameters at every so many origins, and keep them between. None keeps those of the
            first. With 1, they are estimated in each round.
        calendar: publication lags. Without any, all series are known up to the origin's own row.
        outliers: at each origin, leave values this many interquartile ranges from their median out of estimation.
            Forecasts still start from all that is published.
        screen_releases: hide the outliers from the forecasts too, new releases included.
        min_observed: at each origin, models leave out series with fewer observations, and constant ones.
        actual: with vintages, score against the "latest" or the "first" release.
        level: the probability of the intervals.
    """

    def run(
        self,
        data: Any,
        target: Any,
        forecasters: Mapping[str, Any],
        *,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = torch.float64,
        backend: str = "auto",
        chunk_size: int | None = None,
    ) -> BacktestResult:
        """Forecast the targets from every origin with every forecaster.

        Args:
            data: a `Panel`, a DataFrame or an array (time, series); or real vintages, as a mapping from their
                dates to panels, or as the list that `read_panel` makes of a folder.
            target: the name of a series, a pattern, or a list of them.
            forecasters: by name; the first is the default benchmark. A bare model stands for its own forecast if
                it has dynamics, and otherwise for a `FactorRegression` on its factors.
            device: as in `fit`, like `dtype` and `backend`; "auto" goes by the estimations in a batch. Forecasting
                equations always use float64.
            chunk_size: the most origins in one batch; by default all, up to about 30 million cells on a CPU and to
                what a GPU has room for. A batch that runs out of memory is halved.

        Raises:
            ValueError: an option is impossible, or no forecast at all could be made.
        """
        work = Work.of(self, data, target, forecasters, chunk_size, device=device, dtype=dtype, backend=backend)
        parts: dict[str, list[pd.DataFrame]] = {name: [] for name in work.forecasters}
        for chunk in work.chunks():
            for name, _, part in work.forecasts(list(parts), chunk):
                parts[name].append(part)
        return work.result(parts)


@dataclass(eq=False)
class Work:
    """A backtest on given data, in steps between which a caller can save and log.

    Attributes:
        size: the most origins in a batch. It falls when memory runs out.
    """

    backtest: Backtest
    timetable: Timetable
    forecasters: dict[str, Forecaster]
    options: dict[str, Any]
    size: int

    @classmethod
    def of(
        cls,
        backtest: Backtest,
        data: Any,
        target: Any,
        forecasters: Mapping[str, Any],
        size: int | None = None,
        **options: Any,
    ) -> "Work":
        if not isinstance(forecasters, Mapping) or not forecasters:
            raise OptionError("forecasters must map names to forecasters or models, such as {'ar': Autoregression()}")
        named = {str(name): as_forecaster(name, given) for name, given in forecasters.items()}
        resolve_device(options["device"])  # A device that is not there is refused before any work.
        require_choice("backend", options["backend"], ("auto", "fused", "tensor"))
        if size is not None:
            require_int("chunk_size", size)
        table = make_timetable(backtest, read_history(data), target)
        estimations = len(np.unique(table.schedule.anchor[:size]))
        options |= {"device": device_for(options["device"], estimations), "dtype": resolve_dtype(options["dtype"])}
        return cls(backtest, table, named, options, size or _default_size(backtest, table, **options))

    def chunks(self) -> list[np.ndarray]:
        """Split the origins' positions into batches."""
        count = len(self.timetable.schedule.row)
        return np.split(np.arange(count), range(self.size, count, self.size))

    def forecasts(self, names: Sequence[str], chunk: np.ndarray) -> Iterator[tuple[str, np.ndarray, pd.DataFrame]]:
        """Yield a forecaster's name, some origins and its results there, until the chunk is done for all names."""
        left, batch = list(names), None
        while left and len(chunk) <= self.size:
            try:
                batch = batch or self.batch(chunk)
                part = self.forecast(left[0], chunk, *batch)
            except Exception as error:
                if len(chunk) == 1 or not is_out_of_memory(error):
                    raise
                batch, self.size = None, len(chunk) // 2
            else:
                yield left.pop(0), chunk, part
        if left:
            release_memory()
            for smaller in np.split(chunk, range(self.size, len(chunk), self.size)):
                yield from self.forecasts(left, smaller)

    def batch(self, chunk: np.ndarray) -> tuple[Origins, Cells]:
        """Cut the samples of some origins, and find the cells that they do not have yet."""
        table, backtest, device = self.timetable, self.backtest, self.options["device"]

        def samples(chosen: np.ndarray) -> Windows:
            return cut(
                table.history.values, table.schedule, chosen, table.lags, backtest.window, backtest.outliers, device
            )

        now = samples(chunk)
        sources, places = np.unique(table.schedule.anchor[chunk], return_inverse=True)
        training = now if backtest.refit_every == 1 else samples(sources)
        if backtest.outliers is not None and not backtest.screen_releases:
            now = replace(now, values=now.published)
        columns, anchors, rows = (torch.as_tensor(v, device=device) for v in (table.targets, places, table.rows[chunk]))
        rows = rows - now.first[:, None, None]
        wanted = rows > last_true(~now.published[..., columns].isnan())[..., None]
        settings = (table.history.axes, backtest.min_observed, backtest.level, self.options)
        return Origins(now, training, anchors, *settings), Cells(columns, rows, wanted)

    def forecast(self, name: str, chunk: np.ndarray, origins: Origins, cells: Cells) -> pd.DataFrame:
        """Return one forecaster's results for a batch, in the form in which they are stored."""
        try:
            with torch.no_grad():
                prediction = self.forecasters[name]._forecast(origins, cells)
        except OptionError as error:
            raise OptionError(f"{name}: {error}") from error
        return tabulate(prediction, origins, cells, int(chunk[0]))

    def result(self, parts: Mapping[str, Sequence[pd.DataFrame]]) -> BacktestResult:
        """Join and label the results, and speak up about failures."""
        table, failures = assemble(self.timetable, parts)
        if table.empty and failures.empty:
            raise OptionError("nothing is left to forecast: at these horizons the target is already published")
        if len(failures):
            first = failures.iloc[0]
            example = f"{first['model']} at {first['origin']}: {first['reason']}"
            if table.empty:
                raise DataError(f"no forecast could be made; {example}")
            count = len(failures.drop_duplicates(["origin", "round"]))
            text = f"forecasts failed at {count} of {len(self.timetable.schedule.row)} origins, such as {example}"
            warnings.warn(text, TorchfactorWarning, stacklevel=3)
        return BacktestResult(self.backtest, failures, table)


def _default_size(backtest: Backtest, table: Timetable, device: torch.device, dtype: torch.dtype, backend: str) -> int:
    periods = int(table.schedule.row[-1]) + 1
    cells = min(periods, backtest.window or periods) * len(table.history.axes.series)
    size = _CELLS_PER_BATCH[device.type] // cells
    return max(1, min(size, panels_in_memory(cells, device, dtype, backend)) if device.type == "cuda" else size)
