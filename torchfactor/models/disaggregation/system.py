"""Every disaggregation method as a state space system (Frale 2008, section 2).

The state is a process u, its change if it is integrated, and the cumulator. In the ADL model the regressors
drive u, which is the target itself; in the other methods u is a residual, and they are added to it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchfactor.core.rows import first_true, last_true
from torchfactor.core.status import Status
from torchfactor.models.common.levels import aggregation
from torchfactor.models.common.levels.aggregation import Cumulator, Drivers
from torchfactor.models.common.levels.problem import Estimates, Problem
from torchfactor.models.common.levels.screening import Faults, collinear
from torchfactor.models.disaggregation.indicators import Filled, Response, fill, forecast_variance
from torchfactor.models.disaggregation.specification import Specification
from torchfactor.statespace.diffuse.sparse import ONE, Layout, Moments, Part, System, with_known_effects

# Positions in `coefficients`, and the rows of the system.
_RHO, _VARIANCE, _STATIONARY_VARIANCE, _PAST_SUM, _PAST_TREND = range(5)
_AGGREGATE, _VALUE = range(2)


def coefficients(rho: Tensor, variance: Tensor | None = None) -> Tensor:
    """Turn rho (batch,) into the system's coefficients.

    The last two sum up an endless past in which the indicators kept their first values and the trend ran on.
    """
    total = (1 - rho).reciprocal()
    stationary = total / (1 + rho) if variance is None else variance * total / (1 + rho)
    variance = torch.ones_like(rho) if variance is None else variance
    return torch.stack([rho, variance, stationary, total, (2 - total) * total], -1)


class Regression(Problem):
    """A batch (batch, time, 1 + indicators) of targets and indicators under one method.

    A panel's model starts in the first row in which all of its indicators have begun.
    """

    def __init__(self, spec: Specification, data: Tensor, lengths: Tensor, ratio: int, fused: bool) -> None:
        self.spec, self.ratio, self.lengths = spec, ratio, lengths
        self.target, self.given = data[..., 0], data[..., 1:]
        self.rows = torch.arange(data.shape[1], device=data.device)
        self.cumulator = Cumulator.of(self.target, ratio, spec.conversion)
        self.filled: Filled | None = fill(self.given) if self.given.sum().isnan() else None
        self.indicators = self.given if self.filled is None else self.filled.values
        self.first = torch.zeros_like(lengths[:1, None])
        if self.filled is not None:
            self.first = first_true(~self.given.isnan()).amax(1, keepdim=True)
        self.late = self.filled is not None and bool(self.first.any())
        self.incomplete = self.rows < self.first + (aggregation.rows_needed(ratio, spec.conversion) - 1)
        observed = self.target.masked_fill(self.incomplete, torch.nan)[..., None].contiguous()
        self.used = (observed == observed)[..., 0]
        self.count = self.used.sum(1)

        self.n_initial = len(spec.starting_values())
        self.regressors = self._regressors()
        self.layout = Layout(2 + spec.second_order, 2, self.n_initial + len(self.regressors))
        self.drivers = Drivers(data)
        self._add_process()
        (self._add_dynamic_regression if spec.method == "adl" else self._add_static_regression)()
        integrated = self.layout.effects * (spec.likelihood == "diffuse" or spec.method == "denton")
        rho = data.new_zeros(len(data))
        unset = rho[:, None].expand(-1, _PAST_TREND + 1)
        self.system = System(self.layout, observed, unset, self.drivers.stacked(), integrated, True, fused)
        self.rho, self.variance, self.slopes = rho, rho + 1, rho[:, None]

    def screen(self, fixed: bool) -> Faults:
        """Find the panels that cannot be fitted, or to which fixed parameters cannot be applied."""
        faults, count = Faults(self.used), self.given.shape[2]
        if fixed or self.spec.method == "denton":
            infinite = torch.cat([self.target[..., None], self.given], 2).isinf().any(1)
            faults.note(Status.INFINITE_VALUE, infinite, list(range(1 + count)))
        faults.note(Status.OFF_GRID, (self.used & ~self.cumulator.end).any(1, keepdim=True), [0])
        if self.filled is not None:
            covered = self.used & ~self.filled.ahead.any(2)
            faults.note(Status.NO_OVERLAP, ~covered.any(1, keepdim=True), [0])
        needed = max(1, self.n_initial) if fixed else self.spec.n_parameters(count)
        faults.note(Status.TOO_SHORT, self.count[:, None] < needed, [0])
        return faults

    def collinear_indicators(self) -> Tensor:
        """Find the position (batch,) of an indicator that the terms before it explain, once aggregated; or 0."""
        spec, count = self.spec, self.given.shape[2]
        if spec.method == "denton" or not count:
            return torch.zeros_like(self.lengths)
        columns = [torch.ones_like(self.target) if each is None else each for each in self.regressors]
        if self.n_initial and spec.method != "adl":
            columns.insert(0, torch.ones_like(self.target))
        stacked = torch.stack([column.expand_as(self.target) for column in columns], -1)
        found = collinear(aggregation.aggregate(stacked, self.ratio, spec.conversion) * self.used[..., None])
        found = found[:, -count * (1 + spec.lagged) :]
        return (first_true(found) % count + 1) * found.any(1)

    def centred(self) -> System:
        """Take the target's mean off it, if the effects can absorb that: the likelihood then rounds less."""
        spec, data = self.spec, self.system.data
        free = (spec.drift or spec.differences == 1) if spec.method == "adl" else spec.constant
        return (
            replace(self.system, data=data - data.nansum(1, keepdim=True) / self.count[:, None, None])
            if free
            else self.system
        )

    def at(self, rho: Tensor, fixed: tuple[Tensor, Tensor] | None = None) -> None:
        """Set rho and, if they are fixed, the variance and the coefficients that are not starting values."""
        self.rho = rho
        if fixed is None:
            self.system = replace(self.system, coefficients=coefficients(rho))
        else:
            system = replace(self.system, coefficients=coefficients(rho, fixed[0]), concentrated=False)
            self.system = with_known_effects(system, fixed[1])

    def innovation_scale(self) -> Tensor:
        return self.variance[:, None, None]

    def estimates(self, rows: Moments) -> Estimates:
        variance = rows.variance * self.innovation_scale()
        if self.filled is not None:
            variance += self._indicator_variance(self.filled, rows.mean[..., _VALUE])
        mean, errors = rows.mean, variance.clamp_min_(0).sqrt_()
        outside = self.rows >= self.lengths[:, None]
        if self.late:
            outside |= self.rows < self.first
        masks = {_VALUE: outside, _AGGREGATE: outside | ~self.cumulator.end | self.incomplete}
        return Estimates(
            *(
                part[..., row].masked_fill(mask, torch.nan)[..., None]
                for row, mask in masks.items()
                for part in (mean, errors)
            )
        )

    def _indicator_variance(self, filled: Filled, values: Tensor) -> Tensor:
        spec, count = self.spec, self.given.shape[2]
        last = last_true(self.used)[:, None].clamp_min(0)  # A panel without a target has failed already.
        unknown = filled.ahead & ((self.rows > last) & (self.rows < self.lengths[:, None]))[..., None]
        if spec.method != "denton":
            now = self.slopes[:, -count * (1 + spec.lagged) :][:, :count]
        elif spec.proportional:
            now = (values / filled.values[..., 0]).gather(1, last)
        else:
            now = torch.ones_like(filled.persistence)
        lagged = self.slopes[:, -count:] if spec.lagged else torch.zeros_like(now)
        dynamic = spec.method == "adl"
        response = Response(now, lagged, self.rho * dynamic, dynamic and spec.second_order)
        return forecast_variance(filled, unknown, response, self.cumulator)

    def _regressors(self) -> list[Tensor | None]:
        """List the regressors in the order of `Specification.slopes`; None stands for ones."""
        spec = self.spec
        if spec.method == "denton":
            return []
        columns: list[Tensor | None] = [None] * spec.intercept
        if spec.trend:
            columns.append((self.rows - self.first + 1).to(self.target.dtype))
        columns += self.indicators.unbind(2)
        if spec.lagged:
            earlier = torch.maximum(self.rows - 1, self.first)[..., None]
            columns += self.indicators.take_along_dim(earlier, 1).unbind(2)
        return columns

    def _enter(self, initial: bool, column: int, coefficient: int = ONE, driver: Tensor | None = None) -> None:
        """Add a term to u, and so to its change too, in the first row or else in every later one."""
        parts = [Part.INITIAL if initial else Part.ADDED]
        if self.late:
            gate = (self.rows == self.first if initial else self.rows > self.first).to(self.target.dtype)
            parts, driver = [*{*parts, Part.ADDED}], gate if driver is None else gate * driver
        position = self.drivers.add(driver)
        for part in parts:
            for row in range(self.layout.states - 1):
                self.layout.add(part, row, column, coefficient, position)

    def _add_starting_values(self) -> None:
        """Leave u's first value free and, for the second, what the first change passes on to the next row.

        That carry-over is free whatever rho is, whereas the first change itself would vanish at rho = 0.
        """
        layout, dtype = self.layout, self.target.dtype
        if self.n_initial:
            first = self.drivers.add((self.rows == self.first).to(dtype))
            for part in (Part.INITIAL, Part.ADDED):
                layout.add(part, 0, layout.states, driver=first)
        if self.n_initial == 2:
            self._enter(False, layout.states + 1, driver=(self.rows == self.first + 1).to(dtype))

    def _add_process(self) -> None:
        spec, layout, add, cumulator = self.spec, self.layout, self.drivers.add, self.cumulator
        last, total = layout.states - 2, layout.states - 1
        for row in range(total):
            layout.add(Part.TRANSITION, row, last, ONE if spec.unit_root else _RHO)
            self._enter(False, row, _VARIANCE)
            if spec.method == "chow-lin" or (spec.method == "adl" and spec.start == "stationary"):
                self._enter(True, row, _STATIONARY_VARIANCE)
            elif not (spec.start == "fixed" and spec.likelihood == "profile"):
                # Beside a diffuse starting value a shock changes nothing, so there "fixed" is "random".
                self._enter(True, row, _VARIANCE)
        if spec.second_order:
            layout.add(Part.TRANSITION, 0, 0)

        scaled = spec.method == "denton" and spec.proportional and self.given.shape[2]
        size = self.indicators[..., 0] if scaled else None
        weight = cumulator.weight if size is None else cumulator.weight * size
        keep = add(cumulator.keep)
        plain = size is None and spec.conversion == "sum"  # Every weight is one, which spares two drivers.
        layout.add(Part.TRANSITION, total, total, driver=keep)
        layout.add(Part.TRANSITION, total, 0, driver=keep if plain else add(cumulator.carry(weight)))
        layout.add(Part.LOADINGS, _AGGREGATE, total)
        layout.add(Part.LOADINGS, _AGGREGATE, 0, driver=ONE if plain else add(weight))
        layout.add(Part.LOADINGS, _VALUE, 0, driver=add(size))

    def _add_dynamic_regression(self) -> None:
        spec = self.spec
        self._add_starting_values()
        for number, regressor in enumerate(self.regressors):
            column = self.layout.states + self.n_initial + number
            self._enter(False, column, driver=regressor)
            if spec.start == "stationary":
                is_trend = spec.trend and number == spec.intercept
                self._enter(True, column, *((_PAST_TREND, None) if is_trend else (_PAST_SUM, regressor)))

    def _add_static_regression(self) -> None:
        spec, regressors, first = self.spec, [None] * self.n_initial + self.regressors, 0
        if spec.method == "denton":
            self._add_starting_values()
            # The indicator is an offset. A free ratio absorbs it, and then it would only cost digits.
            absorbed = spec.proportional and self.n_initial
            regressors, first = [] if absorbed else list(self.indicators.unbind(2)), self.layout.effects
        for column, regressor in enumerate(regressors, first):
            if regressor is None and spec.conversion != "sum":
                totals = None
            elif regressor is None:
                totals = self.target.new_full((), self.ratio)
            else:
                totals = aggregation.aggregate(regressor[..., None], self.ratio, spec.conversion)[..., 0]
            self.layout.add(Part.EFFECTS, _AGGREGATE, column, driver=self.drivers.add(totals))
            self.layout.add(Part.EFFECTS, _VALUE, column, driver=self.drivers.add(regressor))
