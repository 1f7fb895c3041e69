"""The options of temporal disaggregation, and the search for rho."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.autoregression import LARGEST_CORRELATION
from torchfactor.core.devices import resolve_device, resolve_dtype
from torchfactor.core.errors import OptionError
from torchfactor.core.loop import Callback
from torchfactor.core.options import require_choice, require_flag, require_int, require_real
from torchfactor.core.status import Status
from torchfactor.data.panel import Panel
from torchfactor.models.common.base import Context
from torchfactor.models.common.exclusion import fit_excluding
from torchfactor.models.common.inputs import Input, Labels
from torchfactor.models.common.levels.aggregation import CONVERSIONS
from torchfactor.models.common.levels.model import LevelsModel
from torchfactor.models.common.levels.problem import in_type
from torchfactor.models.common.levels.screening import warn, warn_if_negative
from torchfactor.models.disaggregation.fit import DisaggregationFit, Earlier
from torchfactor.models.disaggregation.inputs import gather_pair, target_first
from torchfactor.models.disaggregation.search import search
from torchfactor.models.disaggregation.specification import METHODS, REGRESSIONS, STARTS, WITH_RHO, Specification
from torchfactor.models.disaggregation.system import Regression
from torchfactor.statespace.diffuse import augmented

# The methods that read each option. Under any other it must keep its default.
_READERS = {
    "rho": WITH_RHO,
    "rho_bounds": WITH_RHO,
    "constant": REGRESSIONS,
    "trend": (*REGRESSIONS, "adl"),
    "differences": ("adl", "denton"),
    "proportional": ("denton",),
    **dict.fromkeys(("drift", "lags", "start"), ("adl",)),
}


@dataclass(frozen=True)
class Disaggregation(LevelsModel[DisaggregationFit]):
    """Turn a low-frequency series into a high-frequency one that agrees with it and moves with indicators.

    Attributes:
        method: "chow-lin", "fernandez" and "litterman" regress on the indicators, with a residual that is an
            AR(1), a random walk, or a random walk with AR(1) changes. "adl" is the autoregressive distributed
            lag model of which those are special cases. "denton" is the Denton-Cholette method, which keeps the
            movement of one indicator, or makes the smoothest path without any.
        conversion: how values make up an observation: their "sum" or "mean", or the "first" or "last".
        ratio: rows in a period of the target. Needed only where neither dates nor lengths show it.
        rho: the autoregressive coefficient; None estimates it.
        rho_bounds: the range in which it is sought.
        constant: give the three regression methods a constant.
        trend: add a linear trend.
        drift: give the ADL model a constant, which in differences is a drift.
        differences: the ADL model is in levels (0, the default) or in differences (1). Denton's method
            smooths the differences of order 0, 1 (the default) or 2.
        lags: the ADL model has the previous row's indicators too (1), or not (0).
        start: the ADL model began in the distant past ("stationary"), or its first value is unknown and
            "fixed", or the one before is, which makes the first "random".
        proportional: Denton's method smooths the ratio to the indicator, rather than the gap.
    """

    method: str = "chow-lin"
    conversion: str = "sum"
    ratio: int | None = field(default=None, kw_only=True)
    rho: float | None = field(default=None, kw_only=True)
    rho_bounds: tuple[float, float] = field(default=(-LARGEST_CORRELATION, LARGEST_CORRELATION), kw_only=True)
    constant: bool = field(default=True, kw_only=True)
    trend: bool = field(default=False, kw_only=True)
    drift: bool = field(default=True, kw_only=True)
    differences: int | None = field(default=None, kw_only=True)
    lags: int = field(default=1, kw_only=True)
    start: str = field(default="stationary", kw_only=True)
    proportional: bool = field(default=True, kw_only=True)
    likelihood: str = field(default="profile", kw_only=True)
    # No result depends on the data's scale, so this is no option here.
    standardize: bool = field(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("method", self.method, METHODS)
        require_choice("conversion", self.conversion, CONVERSIONS)
        require_choice("start", self.start, STARTS)
        require_int("lags", self.lags, 0, 1)
        for name in ("constant", "trend", "drift", "proportional"):
            require_flag(name, getattr(self, name))
        if self.ratio is not None:
            require_int("ratio", self.ratio)
        if self.rho is not None:
            require_real("rho", self.rho, -1, 1, strict=True)
        if self.differences is not None:
            require_int("differences", self.differences, 0, 2 if self.method == "denton" else 1)
        if not isinstance(self.rho_bounds, Sequence) or len(self.rho_bounds) != 2:
            raise OptionError(f"rho_bounds must be a pair of numbers, not {self.rho_bounds!r}")
        object.__setattr__(self, "rho_bounds", tuple(self.rho_bounds))
        require_real("the lower of rho_bounds", self.rho_bounds[0], -1, 1, strict=True)
        require_real("the upper of rho_bounds", self.rho_bounds[1], self.rho_bounds[0], 1, strict=True)
        for option in fields(self):
            readers = _READERS.get(option.name, METHODS)
            if self.method not in readers and getattr(self, option.name) != option.default:
                raise OptionError(f"{option.name} is an option of {', '.join(readers)}, not of {self.method}")
        if self.trend and not (self.constant and self.drift):
            raise OptionError("a trend needs the constant or drift beside it, or it would depend on the first date")

    def fit(
        self,
        target: Any,
        indicators: Any = None,
        *,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = torch.float64,
        backend: str = "auto",
        callback: Callback | None = None,
    ) -> DisaggregationFit:
        """Disaggregate each target. The other arguments, the result and the errors are as in every `fit`.

        Args:
            target: a Series; a tensor or array ([batch,] periods); a `Panel` whose only low-frequency series
                is the target and whose others are the indicators; or a list of single targets or of panels.
            indicators: a Series or DataFrame, which is aligned with the target by dates; a tensor or array
                ([batch,] time, indicators) that starts with the target's first period; a list; or None.
        """
        given = gather_pair(target, indicators, self.ratio, resolve_device(device), resolve_dtype(dtype))
        return fit_excluding(self, given, backend, callback)

    def _fit(self, given: Input, backend: str, callback: Callback | None) -> DisaggregationFit:
        if self.method == "denton":
            return self._fit_unscreened(given, backend)
        return super()._fit(given, backend, callback)

    def _without_periods(self, given: Input, excluded: Tensor) -> Tensor:
        """Keep the indicators: they are not modelled, and count only through the target's observations."""
        return torch.cat([super()._without_periods(given, excluded)[..., :1], given.data[..., 1:]], -1)

    def _from_panel(self, panel: Panel | list[Panel], target: Hashable | None) -> tuple[Any]:
        if isinstance(panel, Panel):
            return (target_first(panel, target),)
        return ([target_first(each, target) for each in panel],)

    @property
    def _spec(self) -> Specification:
        return Specification(*(getattr(self, name) for name in Specification._fields))

    def _check(self, labels: Labels) -> None:
        count, ratio = len(labels.series[0]) - 1, labels.ratios[0]
        if self.method == "denton" and count > 1:
            raise OptionError(f"Denton's method takes one indicator at most, not {count}")
        exact = self.conversion == "first" or ratio == 1
        if self.start == "fixed" and self.likelihood == "profile" and exact:
            raise OptionError(
                "start='fixed' would fit the first observation exactly, so the profile likelihood has no "
                "maximum; use start='random' or likelihood='diffuse'"
            )

    def _solve(self, context: Context) -> DisaggregationFit:
        sample, earlier = context.sample, in_type(context.carried, torch.float64)
        fixed = earlier is not None and earlier.fixed
        problem = Regression(self._spec, sample.data.double(), sample.lengths, sample.labels.ratios[0], context.fused)
        faults = problem.screen(fixed)
        if self._spec.estimates_rho and not fixed:
            guess = None if earlier is None else earlier.rho
            rho, n_iter, status = search(problem, guess, self.rho_bounds, self.max_iter, self.tol, context.callback)
        else:
            rho = earlier.rho if fixed else problem.rho + (self.rho or 0.0)
            n_iter, status = torch.zeros_like(faults.status), faults.status
        if fixed:
            earlier = self._redated(earlier, problem.first[:, 0])
        problem.at(rho, (earlier.variance, earlier.slopes) if fixed else None)
        (loglik, effects, effect_cov, squares), rows = augmented.smooth(problem.system)

        count = problem.count
        if fixed:
            variance, effects = earlier.variance, torch.cat([effects, earlier.slopes], 1)
            effect_cov = torch.nn.functional.pad(effect_cov, (0, earlier.slopes.shape[1]) * 2, value=torch.nan)
        else:
            variance = problem.variance = squares / (count - effects.shape[1])
            effect_cov = effect_cov * variance[:, None, None]
        problem.slopes = effects
        estimates = problem.estimates(rows)
        if effects.isnan().any():
            singular = effects.isnan().any(1)
            positions = list(range(sample.data.shape[2]))
            culprits = torch.nn.functional.one_hot(problem.collinear_indicators(), len(positions))
            faults.note(Status.COLLINEAR, culprits.bool() & singular[:, None], positions)
        sound = faults.status == Status.OK
        self._warn(problem, sound)
        warn_if_negative(estimates.values, problem.target[..., None], sample.labels.series[0][:1], sound)
        fit = DisaggregationFit(
            **faults.common(context, n_iter, status),
            **{name: part[..., 0] for name, part in estimates._asdict().items()},
            loglik=loglik,
            n_observations=count,
            n_parameters=self._spec.n_parameters(sample.data.shape[2] - 1),
            held=fixed,
            rho=rho,
            variance=variance,
            coefficients=effects,
            coefficient_cov=effect_cov,
            first_row=problem.first[:, 0].expand(len(count)).clone(),
        )
        return in_type(fit, sample.data.dtype)

    def _redated(self, earlier: Earlier, first: Tensor) -> Earlier:
        """Move the fixed constant along the trend, which counts from each sample's own first row."""
        if not (self.trend and self._spec.intercept):
            return earlier
        slopes = earlier.slopes.clone()
        slopes[:, 0] += slopes[:, 1] * (first - earlier.origin).nan_to_num(0.0)
        return earlier._replace(slopes=slopes)

    def _warn(self, problem: Regression, sound: Tensor) -> None:
        dropped = ((problem.target == problem.target) != problem.used).any(1)
        warn("the target starts before the indicators, and its earlier values are not used", dropped & sound)
        if problem.filled is not None:
            needed = problem.used.flip(1).cummax(1).values.flip(1) & (problem.rows >= problem.first)
            invented = (problem.given.isnan().any(2) & needed).any(1)
            message = "indicators have gaps, or end, within the target's span, and the filled values count as data"
            warn(message, invented & sound)
        if self.method == "denton" and self.proportional:
            crosses = ((problem.given > 0).any(1) & (problem.given < 0).any(1)).any(1)
            warn("the indicator changes sign, so ratios to it are erratic; use proportional=False", crosses & sound)
