"""Run a backtest."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchfactor.core.devices import resolve_device, resolve_dtype
from torchfactor.core.errors import DataError, OptionError, TorchfactorWarning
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

# By default, the origins of one batch have at most this many cells.
_CELLS_PER_BATCH = 2**25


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
            device: as in `fit`, like `dtype` and `backend`. Forecasting equations always use float64.
            chunk_size: the most origins in one batch; by default all, up to about 30 million cells.

        Raises:
            ValueError: an option is impossible, or no forecast at all could be made.
        """
        work = Work.of(self, data, target, forecasters, device=device, dtype=dtype, backend=backend)
        parts: dict[str, list[pd.DataFrame]] = {name: [] for name in work.forecasters}
        for chunk in work.chunks(chunk_size):
            batch = work.batch(chunk)
            for name, found in parts.items():
                found.append(work.forecast(name, chunk, *batch))
        return work.result(parts)


@dataclass(frozen=True, eq=False)
class Work:
    """A backtest on given data, in steps between which a caller can save and log."""

    backtest: Backtest
    timetable: Timetable
    forecasters: dict[str, Forecaster]
    options: dict[str, Any]

    @classmethod
    def of(cls, backtest: Backtest, data: Any, target: Any, forecasters: Mapping[str, Any], **options: Any) -> "Work":
        if not isinstance(forecasters, Mapping) or not forecasters:
            raise OptionError("forecasters must map names to forecasters or models, such as {'ar': Autoregression()}")
        named = {str(name): as_forecaster(name, given) for name, given in forecasters.items()}
        options |= {"device": resolve_device(options["device"]), "dtype": resolve_dtype(options["dtype"])}
        require_choice("backend", options["backend"], ("auto", "fused", "tensor"))
        return cls(backtest, make_timetable(backtest, read_history(data), target), named, options)

    def chunks(self, size: int | None) -> list[np.ndarray]:
        """Split the origins' positions into batches."""
        rows = self.timetable.schedule.row
        if size is None:
            periods = min(int(rows[-1]) + 1, self.backtest.window or int(rows[-1]) + 1)
            size = max(1, _CELLS_PER_BATCH // (periods * len(self.timetable.history.axes.series)))
        require_int("chunk_size", size)
        return np.split(np.arange(len(rows)), range(size, len(rows), size))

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
