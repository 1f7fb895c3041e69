"""The result of a temporal disaggregation."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.linalg import diagonal
from torchfactor.core.loop import Callback
from torchfactor.core.status import Status
from torchfactor.models.common.forecast import Forecast
from torchfactor.models.common.inputs import Labels
from torchfactor.models.common.levels.fit import LevelsFit
from torchfactor.models.common.levels.problem import lengthened
from torchfactor.models.common.summary import frame
from torchfactor.models.disaggregation.inputs import default_names, gather_pair
from torchfactor.models.disaggregation.search import standard_error
from torchfactor.models.disaggregation.system import Regression

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Earlier(NamedTuple):
    """Parameters from another sample."""

    rho: Tensor
    variance: Tensor
    slopes: Tensor  # the coefficients that are not starting values
    origin: Tensor  # the row of the new panel in which the earlier trend was one; NaN without dates
    fixed: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DisaggregationFit(LevelsFit):
    """A fitted `Disaggregation`, in the data's units. Values, aggregates and their errors are (time,).

    Where an indicator ends before the last row it is forecast, and the standard errors allow for that.

    Attributes:
        rho: the autoregressive coefficient; zero for the methods that have none.
        variance: of the shocks, corrected for the degrees of freedom.
        coefficients: (coefficients,) in the order of `coefficient_names`.
        coefficient_cov: (coefficients, coefficients) given rho.
        first_row: where the last indicator to begin does so. Earlier values are NaN.
    """

    rho: Tensor
    variance: Tensor
    coefficients: Tensor
    coefficient_cov: Tensor
    first_row: Tensor

    @property
    def coefficient_names(self) -> list[Hashable]:
        return [*self.model._spec.starting_values(), *self.model._spec.slopes(self.series[1:].tolist())]

    @property
    def coefficient_errors(self) -> Tensor:
        return diagonal(self.coefficient_cov).sqrt()

    @cached_property
    def rho_error(self) -> Tensor:
        """The standard error of `rho`; NaN if that was not estimated, or lies on a bound."""
        if self._borrowed or not self.model._spec.estimates_rho:
            return torch.full_like(self.rho, torch.nan)
        fits = self.as_batch()
        error = standard_error(fits._estimation_problem(), fits.rho.double(), self.model.rho_bounds)
        return error.to(self.rho).reshape(self.rho.shape)

    def forecast(self, steps: int, level: float = 0.95, *, aggregated: bool = False, backcasts: int = 0) -> Forecast:
        """Continue `values`, or with `aggregated` the `aggregates`, for some rows after the last.

        `backcasts` puts that many of each panel's own last rows in front; NaN where one of a batch has fewer.
        """
        return self._forecast(steps, level, aggregated, backcasts)

    def apply(self, target: Any, indicators: Any = None) -> Self:
        """Disaggregate other data with rho, the variance and the coefficients fixed; starting values are found anew."""
        return self._again(target, indicators, True, None)

    def refit(self, target: Any, indicators: Any = None, *, callback: Callback | None = None) -> Self:
        """Estimate the model on other data, with this rho as one more start."""
        return self._again(target, indicators, False, callback)

    def _again(self, target: Any, indicators: Any, fixed: bool, callback: Callback | None) -> Self:
        ratio = self.sample.labels.ratios[0]
        given = gather_pair(target, indicators, ratio, self.status.device, self.values.dtype)
        theirs = given.labels.series[0]
        if any(names[1:].equals(default_names(len(names) - 1)[1:]) for names in (theirs, self.series)):
            theirs = pd.RangeIndex(len(theirs))
        else:  # Only the indicators are matched by name.
            theirs = theirs[1:].insert(0, self.series[0])
        given = replace(given, labels=replace(given.labels, series=(theirs,)))
        return self._resume(given, fixed, callback)

    def _handover(self, fits: Self, labels: Labels, fixed: bool) -> Earlier:
        old, new = (
            fits.status.new_tensor([_first_date(index) for index in each.periods], dtype=torch.float64)
            for each in (self.sample.labels, labels)
        )
        slopes = fits.coefficients[:, len(self.model._spec.starting_values()) :]
        return Earlier(fits.rho, fits.variance, slopes, fits.first_row + old - new, fixed)

    def _problem(self, steps: int, **future: Any) -> Regression:
        data, ratio = lengthened(self.sample.data, steps), self.sample.labels.ratios[0]
        problem = Regression(self.model._spec, data, self.sample.lengths + steps, ratio, self.backend == "fused")
        variance, problem.slopes = self.variance.double(), self.coefficients.double()
        problem.at(self.rho.double(), (variance, problem.slopes[:, problem.n_initial :]) if self.held else None)
        if not self.held:
            problem.variance = variance
        return problem

    def _outputs(self) -> Labels:
        labels = self.sample.labels
        return Labels(labels.periods, tuple(names[:1] for names in labels.series), labels.ratios[:1])

    def _explain(self, status: Status, culprit: int) -> str | None:
        name, model = self.series.tolist()[culprit], self.model
        if status == Status.TOO_SHORT:
            needed = max(1, len(model._spec.starting_values())) if self.held else self.n_parameters
            return f"{status.describe()}, which needs {needed} observations of {name!r} within the indicators' span"
        if status != Status.COLLINEAR:
            return None
        if culprit:
            return f"indicator {name!r} is collinear with the terms before it, once they are aggregated; drop it"
        if model.method == "denton":
            return "the indicator is zero throughout a period, so it gives no proportions; use proportional=False"
        return "the regressors and starting values are collinear; try fewer terms, or start='stationary'"

    def _coefficient_table(self) -> pd.DataFrame:
        estimates, errors, names = self.coefficients, self.coefficient_errors, self.coefficient_names
        if self.model._spec.estimates_rho:
            estimates, errors = torch.cat([estimates, self.rho[None]]), torch.cat([errors, self.rho_error[None]])
            names.append("rho")
        from scipy.stats import t as student

        table = frame(
            torch.stack([estimates, errors, estimates / errors], 1), names, ["estimate", "standard_error", "t"]
        )
        return table.assign(p=2 * student.sf(table["t"].abs(), int(self.n_observations) - len(self.coefficients)))

    def _frames(self) -> dict[str, pd.DataFrame]:
        return self._level_frames() | {"coefficients": self._coefficient_table()}

    def _facts(self) -> dict[str, object]:
        model, ratio = self.model, self.sample.labels.ratios[0]
        facts = {"method": model.method, "conversion": f"{model.conversion} of {ratio}"}
        facts |= {"observations": int(self.n_observations), "rho": float(self.rho), "variance": float(self.variance)}
        return facts | self._likelihood_facts()

    def _highlights(self) -> dict[str, pd.DataFrame]:
        return {"coefficients": self._coefficient_table()} if len(self.coefficients) else {}

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        return self._level_figures([0], [self.model.conversion])


def _first_date(index: pd.Index) -> float:
    return index[0].ordinal if isinstance(index, pd.PeriodIndex) else torch.nan
