"""The result that the models of series in levels share: values at the frequency of the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import DataError
from torchfactor.core.limits import MAX_HORIZON
from torchfactor.core.loop import Callback
from torchfactor.core.options import require_flag, require_int
from torchfactor.core.rows import pick_rows
from torchfactor.core.status import Status
from torchfactor.core.trees import tree_map
from torchfactor.models.common.exclusion import fit_excluding
from torchfactor.models.common.fit import Fit
from torchfactor.models.common.forecast import Forecast, check_forecast
from torchfactor.models.common.inputs import Input, Labels
from torchfactor.models.common.levels.aggregation import total_weight
from torchfactor.models.common.levels.diagnostics import InnovationTests
from torchfactor.models.common.levels.problem import Estimates, Problem
from torchfactor.models.common.panels import over_time
from torchfactor.models.common.summary import frame
from torchfactor.statespace.diffuse import augmented
from torchfactor.statespace.diffuse.sparse import Moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LevelsFit(Fit):
    """A fit that estimates series at the frequency of the rows.

    Standard errors of values include the uncertainty of starting values, drifts and regression coefficients,
    but take the other parameters as known. A `held` fit takes all but the starting values as known.

    Attributes:
        values: the series in each row, given all the data.
        standard_errors: those of `values`.
        aggregates: the series as they are published, estimated where they are not yet. One of a lower
            frequency stands in the last row of each of its periods, and is NaN in the others.
        aggregate_errors: their standard errors.
        loglik: the log likelihood that the model's `likelihood` names.
        n_observations: observations in it.
        n_parameters: estimated quantities, starting values and regression coefficients included.
        held: the parameters come from another sample, through `apply` or `exclude`.
    """

    values: Tensor = over_time()
    standard_errors: Tensor = over_time()
    aggregates: Tensor = over_time()
    aggregate_errors: Tensor = over_time()
    loglik: Tensor
    n_observations: Tensor
    n_parameters: int
    held: bool = False

    @property
    def aic(self) -> Tensor:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> Tensor:
        return self.n_parameters * self.n_observations.to(self.loglik.dtype).log() - 2 * self.loglik

    @property
    def filtered_values(self) -> Tensor:
        """Like `values`, given the data up to each row; NaN until those determine it."""
        return self._filtered["values"]

    @property
    def filtered_errors(self) -> Tensor:
        """The standard errors of `filtered_values`."""
        return self._filtered["standard_errors"]

    @property
    def innovations(self) -> Tensor:
        """Standardised errors of predicting each observation from all before it; NaN where there is none."""
        return self._filtered["innovations"]

    def innovation_tests(self, lags: int = 12) -> InnovationTests:
        """Test each series' innovations for autocorrelation (Ljung-Box) and normality (Jarque-Bera)."""
        require_int("lags", lags)
        return InnovationTests.of(self._wide(self.innovations), lags, self._outputs().series[0])

    def problems(self) -> dict[int, str]:
        found = super().problems()
        for member in found:
            fit = self[member] if self.batched else self
            status, culprit = Status(int(fit.status)), int(fit.sample.culprit)
            if status == Status.CONSTANT_SERIES and (~fit.sample.data[:, culprit].isnan()).sum() == 1:
                name = fit.sample.labels.series[0].tolist()[culprit]
                found[member] = f"{Status.TOO_SHORT.describe()}: series {name!r} has a single observation"
            elif culprit >= 0:
                found[member] = fit._explain(status, culprit) or found[member]
        return found

    def _forecast(self, steps: int, level: float, aggregated: bool, backcasts: int, **future: Any) -> Forecast:
        length = self.sample.data.shape[-2]
        require_int("backcasts", backcasts, 0, max(length, MAX_HORIZON) if self.batched else length)
        check_forecast(steps, level, backcasts)
        require_flag("aggregated", aggregated)
        fits, names = self.as_batch(), Estimates._fields[2 * aggregated :][:2]
        rows = fits.sample.lengths[:, None, None] + torch.arange(-backcasts, steps, device=self.status.device)[:, None]
        parts = [[pick_rows(fits._wide(getattr(fits, name)), rows[:, :backcasts]) for name in names]]
        if steps:
            problem = fits._problem(steps, **future)
            ahead = problem.estimates(augmented.smooth(problem.system)[1])
            parts.append([fits._presented(pick_rows(getattr(ahead, name), rows[:, backcasts:])) for name in names])
        mean, errors = (torch.cat(pieces, 1) for pieces in zip(*parts, strict=True))
        mean, errors = (mean, errors) if self.batched else (mean[0], errors[0])
        units = torch.ones_like(mean[..., 0, :])
        history = self._wide(getattr(self, names[0]))
        sample = replace(self.sample, data=history, mean=0 * units, scale=units, labels=self._outputs())
        return replace(Forecast.gaussian(sample, mean, errors.square(), level), backcasts=backcasts)

    @cached_property
    def _filtered(self) -> dict[str, Tensor]:
        fits = self.as_batch()
        problem = fits._problem(0)
        rows, innovations, variance = augmented.run_filter(problem.system)
        innovations = innovations / (variance * problem.innovation_scale()).sqrt()
        estimates = problem.estimates(rows)
        results = {"values": estimates.values, "standard_errors": estimates.standard_errors}
        results = {
            name: fits._presented(part).reshape(self.values.shape)
            for name, part in (results | {"innovations": innovations}).items()
        }
        return results | self._other_rows(tree_map(fits._presented, rows))

    def _presented(self, values: Tensor) -> Tensor:
        return values.to(self.values.dtype).masked_fill(self.failed[:, None, None], torch.nan)

    def _wide(self, values: Tensor) -> Tensor:
        """Give results like `values` a series axis, if they have none."""
        return values.reshape(*self.sample.data.shape[:-1], -1)

    def _table(self, values: Tensor) -> pd.DataFrame:
        return frame(self._wide(values), self.periods, self._outputs().series[0])

    def _finite(self) -> Tensor:
        return self.loglik.abs() < torch.inf

    def _level_frames(self) -> dict[str, pd.DataFrame]:
        names = ("values", "standard_errors", "filtered_values", "filtered_errors", "innovations")
        frames = {name: self._table(getattr(self, name)) for name in (*names, "aggregates", "aggregate_errors")}
        return frames | self.innovation_tests().to_frames()

    def _likelihood_facts(self) -> dict[str, object]:
        facts = {"log likelihood": self.loglik, "AIC": self.aic, "BIC": self.bic}
        return {"parameters": "held" if self._borrowed else "estimated"} | {k: float(v) for k, v in facts.items()}

    def _level_figures(self, columns: Sequence[int], conversions: Sequence[str]) -> dict[str, Callable[[], "Figure"]]:
        """Offer figures of the series of a lower frequency, or of all if there is none."""
        from torchfactor.plots.levels import plot_innovations, plot_values

        ratios, names = self._outputs().ratios, self._outputs().series[0]
        weights = [total_weight(*pair) for pair in zip(ratios, conversions, strict=True)]
        published = self._table(self.sample.data[:, list(columns)]) / weights
        shown = names[[ratio > 1 or max(ratios) == 1 for ratio in ratios]]
        spans = {name: ratio for name, ratio, kind in zip(names, ratios, conversions, strict=True) if kind != "last"}

        def values(mean: Tensor, errors: Tensor) -> "Figure":
            return plot_values(self._table(mean)[shown], self._table(errors), published, spans)

        return {
            "values": lambda: values(self.values, self.standard_errors),
            "filtered": lambda: values(self.filtered_values, self.filtered_errors),
            "innovations": lambda: plot_innovations(self._table(self.innovations)),
        }

    def _resume(self, given: Input, fixed: bool, callback: Callback | None) -> Self:
        """Fit new data from these parameters, or under them. One panel's parameters serve any batch."""
        fits, labels = self._one_per_panel(len(given.data)), self.sample.labels
        ours = dict(zip(labels.series[0], labels.ratios, strict=False))
        for name, ratio in zip(given.labels.series[0], given.labels.ratios, strict=False):
            if ours.get(name, ratio) != ratio:
                raise DataError(f"series {name!r} has {ratio} rows a period, but had {ours[name]} in the fit")
        given = given.with_series(labels.series[0], labels.ratios)
        carried = self._handover(fits, given.labels, fixed)
        given = replace(given, batched=given.batched or self.batched, carried=carried)
        if fixed:
            return self.model._fit_unscreened(given, self.backend)
        return fit_excluding(self.model, given, self.backend, callback)

    def _applied(self, given: Input) -> Self:
        return self._resume(given, True, None)

    @property
    def _borrowed(self) -> bool:
        """Whether the parameters were estimated on other data altogether."""
        return self.held and self.excluded is None

    def _estimation_problem(self) -> Any:
        """Rebuild the system whose likelihood was maximised."""
        fits = self.as_batch()
        return replace(fits, sample=fits._estimation_sample(), held=False)._problem(0)

    # Subclasses provide these.

    def _problem(self, steps: int, **future: Any) -> Problem:
        """Rebuild the system of a batch, with further empty rows."""
        raise NotImplementedError

    def _handover(self, fits: Self, labels: Labels, fixed: bool) -> Any:
        """Return the tree from which estimation resumes; `fits` has a member for each new panel."""
        raise NotImplementedError

    def _outputs(self) -> Labels:
        """Return the labels of the series in `values`."""
        raise NotImplementedError

    def _other_rows(self, rows: Moments) -> dict[str, Tensor]:
        """Pick further filtered results from the system's rows."""
        return {}

    def _explain(self, status: Status, culprit: int) -> str | None:
        """Say more than `Status.describe` can about a single panel."""
        raise NotImplementedError
