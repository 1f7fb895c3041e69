"""The forecasts of a backtest, and their scores."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.core.options import require_choice
from torchfactor.data.source import listed
from torchfactor.evaluation.scores import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("origin", "target", "horizon", "model", "forecast", "actual", "lower", "upper", "period", "round")
_KEYS = ("horizon", "round", "month", "steps")
_MOST_LINES = 8


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """What `Backtest.run` returns.

    Attributes:
        backtest: the options that were used.
        failures: a row for each origin, target and model that lacks a forecast, with the reason.
    """

    backtest: Any
    failures: pd.DataFrame
    _table: pd.DataFrame

    def __repr__(self) -> str:
        origins = self._table["origin"]
        size = f"{len(self.models):,} models, {len(self.targets):,} targets, {origins.nunique():,} origins"
        return f"<BacktestResult: {size} ({origins.iloc[0]} to {origins.iloc[-1]}), {len(self.failures):,} failures>"

    @property
    def models(self) -> list[str]:
        return self._table["model"].cat.categories.tolist()

    @property
    def targets(self) -> list[Hashable]:
        return self._table["target"].cat.categories.tolist()

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each forecast. `period` is the row forecast, and `actual` is NaN where it is not in the data.

        `steps` counts the target's periods from its last published value. Monthly origins have their `month` of
        the quarter, and those from files their `vintage`.
        """
        return self._table[[name for name in (*_COLUMNS, "steps", "month", "vintage") if name in self._table]]

    def summary(self, by: str | Sequence[str] | None = None, benchmark: str | None = None) -> pd.DataFrame:
        """Score the models for each target, on the forecasts that they all made.

        A model that made none for some row of the table has `n` = 0 there, and takes none away from the others.

        Args:
            by: any of "horizon", "round", "month" and "steps"; the others are pooled. By default the horizon,
                and the round if there are several.
            benchmark: the model that relative scores and the Diebold-Mariano test refer to; by default the first.
        """
        if by is None:
            by = ["horizon", "round"][: 1 + (self._table["round"].nunique() > 1)]
        keys = list(dict.fromkeys([by] if isinstance(by, str) else by))
        for key in keys:
            require_choice("each of by", key, [name for name in _KEYS if name in self._table])
        return summarise(self._table, keys, self._position(benchmark))

    @property
    def plot_kinds(self) -> tuple[str, ...]:
        return ("forecasts", "scores", "gains")

    def plot(
        self,
        kind: str = "forecasts",
        *,
        target: Hashable | None = None,
        horizon: int | None = None,
        benchmark: str | None = None,
    ) -> "Figure":
        """Draw one target: by default the first, at its shortest horizon. Of many models, the best are shown.

        Args:
            kind: "forecasts" against the actual values, each from the last origin that gave one; "scores", the
                relative MSFE by horizon and round; or "gains", the running sum of the benchmark's squared
                errors less each model's.
            target: the series.
            horizon: for "forecasts" and "gains".
            benchmark: as in `summary`.
        """
        from torchfactor.plots import backtest as plots

        require_choice("kind", kind, self.plot_kinds)
        table = self._table[self._table["target"] == self._one("target", target, self._table)]
        target, position = table["target"].iloc[0], self._position(benchmark)
        shown = self._leading(table, position)
        if kind == "scores":
            scores = summarise(table, ["horizon", "round"], position)
            return plots.plot_scores(scores[scores["model"].isin(shown)], target, self.models[position])
        horizon = self._one("horizon", horizon, table.sort_values("horizon"))
        table = table[(table["horizon"] == horizon) & table["model"].isin(shown)].astype({"model": str})
        title = f"{target}, horizon {horizon}"
        if kind == "forecasts":
            return plots.plot_forecasts(table.dropna(subset="period"), shown, title)
        table = table.drop_duplicates(["origin", "model"], keep="last")
        errors = table.assign(loss=(table["forecast"] - table["actual"]) ** 2)
        losses = errors.pivot(index="origin", columns="model", values="loss").dropna().reindex(columns=shown)
        return plots.plot_gains(
            losses.rsub(losses[self.models[position]], axis=0).cumsum(), self.models[position], title
        )

    def _position(self, benchmark: str | None) -> int:
        models = self.models
        if benchmark is not None and benchmark not in models:
            raise OptionError(f"benchmark must be one of the models ({listed(models, 8)}), not {benchmark!r}")
        return 0 if benchmark is None else models.index(benchmark)

    @staticmethod
    def _one(name: str, value: Any, table: pd.DataFrame) -> Any:
        found = table[name].unique().tolist()
        if value is not None and value not in found:
            raise OptionError(f"there are no forecasts for {name} {value!r}, only for {listed(found)}")
        return found[0] if value is None else value

    def _leading(self, table: pd.DataFrame, benchmark: int) -> list[str]:
        """Return the benchmark and as many of the best models as a figure can show, in their own order."""
        models = np.array(self.models, object)
        if len(models) <= _MOST_LINES:
            return models.tolist()
        errors = summarise(table, [], benchmark)["rmsfe"].reindex(range(len(models))).to_numpy(float, copy=True)
        errors[benchmark] = -1
        return models[np.sort(np.argsort(errors)[:_MOST_LINES])].tolist()
