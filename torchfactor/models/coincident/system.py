"""Model (3) of Frale (2008) as a sparse state space system.

Each index and each idiosyncratic part has a block of states: its level, and the last values of a stationary
autoregression w. The level's change is a fixed filter of w, which is (1 - theta L)^p for a ZAR index and one
otherwise. Every entry of the system is then a linear function of `Params`, so one matrix product makes them all.

Rows are the series as published, the low-frequency ones again at the frequency of the rows, the indexes, and
the indexes' changes.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor

from torchfactor.core.limits import check_state_size
from torchfactor.models.coincident.structure import Structure
from torchfactor.models.common.levels.aggregation import Cumulator, Drivers, aggregate, rows_needed, total_weight
from torchfactor.models.common.levels.problem import Estimates, Problem
from torchfactor.statespace.diffuse import augmented
from torchfactor.statespace.diffuse.sparse import ONE, Layout, Moments, Part, System, with_known_effects

# A linear function: weights by position in the flattened `Params`, where `ONE` stands for a constant.
Linear = dict[int, float]


class Blueprint:
    """The entries of the system. They depend on the structure alone, so the whole batch shares them."""

    def __init__(self, structure: Structure) -> None:
        s = self.structure = structure
        processes = range(len(s.orders))
        self.has_level = [True] * s.n_indexes + [not cumulated for cumulated in s.cumulated]
        self.offsets = [0, *accumulate(self.has_level[k] + s.kept_lags(k) for k in processes)]
        self.lower = [number for number, ratio in enumerate(s.ratios) if ratio > 1]
        self.value_rows = [s.n_series + self.lower.index(i) if i in self.lower else i for i in range(s.n_series)]
        self.first_index_row = s.n_series + len(self.lower)
        # Effects as (series, term): the levels (0) come first, since they alone are never fixed; then the drifts
        # (1) and the regressors.
        self.effects = [(i, 0) for i in range(s.n_series) if not s.cumulated[i]]
        self.n_levels = len(self.effects)
        self.effects += [(i, term) for i in range(s.n_series) for term in (1, *(2 + k for k in s.affected[i]))]
        check_state_size(self.offsets[-1] + len(self.lower) + len(self.effects))
        self.layout = Layout(
            self.offsets[-1] + len(self.lower), self.first_index_row + 2 * s.n_indexes, len(self.effects)
        )
        self._starts = [*accumulate((s.sizes[0], len(processes) * s.longest, len(processes), len(processes) * s.depth))]
        self._linear: dict[tuple[tuple[int, float], ...], int] = {}
        self._matrix: Tensor | None = None
        for process in processes:
            self._add_process(process)
        for index in range(s.n_indexes):
            self.layout.add(Part.LOADINGS, self.first_index_row + index, self.offsets[index])
            for lag, weight in enumerate(s.filters[index]):
                self.add(
                    Part.LOADINGS, self.first_index_row + s.n_indexes + index, self._lag(index, lag), {ONE: weight}
                )

    def add(self, part: Part, row: int, column: int, value: Linear, driver: int = ONE) -> None:
        key = tuple(sorted(value.items()))
        if key:
            source = ONE if key == ((ONE, 1),) else self._linear.setdefault(key, len(self._linear))
            self.layout.add(part, row, column, source, driver)

    def linear_map(self, like: Tensor) -> Tensor:
        """Return the matrix that takes the flattened `Params`, followed by a one, to the system's coefficients."""
        if self._matrix is None:
            terms = [(row, column, weight) for key, column in self._linear.items() for row, weight in key]
            rows, columns, weights = zip(*terms, strict=True)
            with torch.inference_mode(False):  # Gradients pass through it, whatever the caller's mode.
                matrix = torch.zeros(self._starts[-1] + 1, len(self._linear), dtype=like.dtype)
                matrix[rows, columns] = matrix.new_tensor(weights)
                self._matrix = matrix.to(like.device)
        return self._matrix

    def coefficients(self, point: Tensor) -> Tensor:
        """Turn free parameters into the system's coefficients."""
        matrix, flat = self.linear_map(point), torch.cat([part.flatten(1) for part in self.structure.params(point)], 1)
        return torch.addmm(matrix[ONE], flat, matrix[:ONE])

    def objective(self, system: System, point: Tensor) -> tuple[Tensor, Tensor]:
        return augmented.score_through(self.coefficients, system, point)

    def loadings(self, series: int) -> dict[int, Linear]:
        """Write a series, or the change of a cumulated one, in terms of the state."""
        s, row = self.structure, defaultdict[int, Linear](lambda: defaultdict(float))
        row[self.offsets[s.n_indexes + series]][ONE] = 1
        for index in range(s.n_indexes):
            for lag in range(s.loading_lags + 1):
                position = (series * s.n_indexes + index) * (s.loading_lags + 1) + lag
                # A lagged level is the current one less the changes since.
                changes, sign = ([lag], 1) if s.cumulated[series] else (range(lag), -1)
                if not s.cumulated[series]:
                    row[self.offsets[index]][position] = 1
                for change in changes:
                    for back, weight in enumerate(s.filters[index]):
                        row[self._lag(index, change + back)][position] += sign * weight
        return row

    def _lag(self, process: int, lag: int) -> int:
        return self.offsets[process] + self.has_level[process] + lag

    def _add_process(self, k: int) -> None:
        s, level, now = self.structure, self.offsets[k], self._lag(k, 0)
        weights, kept = s.filters[k], s.kept_lags(k)
        for lag in range(s.orders[k]):
            coefficient = {self._starts[0] + k * s.longest + lag: 1.0}
            self.add(Part.TRANSITION, now, now + lag, coefficient)
            if self.has_level[k]:
                moving_average = {ONE: weights[lag + 1]} if len(weights) > 1 else {}
                self.add(Part.TRANSITION, level, now + lag, coefficient | moving_average)
        for lag in range(1, kept):
            self.layout.add(Part.TRANSITION, now + lag, now + lag - 1)
        if self.has_level[k]:
            self.layout.add(Part.TRANSITION, level, level)
        for row in {level, now}:
            for column in {level, now}:
                self.add(Part.ADDED, row, column, {self._starts[1] + k: 1.0})

        # In the first row w is stationary, and the level has taken one step from zero.
        mixes = [dict(enumerate(weights))] * self.has_level[k] + [{lag: 1.0} for lag in range(kept)]
        for row, left in enumerate(mixes, level):
            for column, right in enumerate(mixes, level):
                cov: Linear = defaultdict(float)
                for i, a in left.items():
                    for j, b in right.items():
                        cov[self._starts[2] + k * s.depth + abs(i - j)] += a * b
                self.add(Part.INITIAL, row, column, cov)


class Indexes(Problem):
    """A batch of panels (batch, time, columns) under one structure."""

    def __init__(self, structure: Structure, data: Tensor, lengths: Tensor) -> None:
        s = self.structure = structure
        self.blueprint, self.lengths = Blueprint(s), lengths
        self.rows = torch.arange(data.shape[1], device=data.device)
        self.published = data[..., s.columns]
        pairs = list(zip(s.ratios, s.conversions, strict=True))
        self.weights = data.new_tensor([total_weight(*pair) for pair in pairs])
        self.cumulators = {i: Cumulator.of(self.published[..., i], *pairs[i]) for i in self.blueprint.lower}
        self.ends = torch.ones_like(self.published, dtype=torch.bool)
        for number, cumulator in self.cumulators.items():
            self.ends[..., number] = cumulator.end
        # A period that began before the first row cannot be added up.
        self.complete = self.rows[:, None] >= self.rows.new_tensor([rows_needed(*pair) - 1 for pair in pairs])
        self.observed = self.published.masked_fill(~self.complete, torch.nan)
        regressors = data[..., s.regressors].nan_to_num(0.0, torch.inf, -torch.inf)
        trend = torch.stack([torch.ones_like(self.rows), self.rows + 1], -1).to(data.dtype)
        self.terms = torch.cat([trend.expand(len(data), -1, -1), regressors], -1)

    def columns_of(self, series: int) -> list[int]:
        """List the positions in `terms` of a series' regressors. A cumulated series' drift is its mean."""
        cumulated = self.structure.cumulated[series]
        return [0 if cumulated and term == 1 else term for i, term in self.blueprint.effects if i == series]

    def aggregated_terms(self, series: int) -> Tensor:
        s = self.structure
        return aggregate(self.terms[..., self.columns_of(series)], s.ratios[series], s.conversions[series])

    def build(self, mean: Tensor, unit: Tensor, diffuse: bool, fused: bool) -> None:
        """Make the system for the data less `mean` and over `unit`, which are (batch, series) and per row."""
        s, plan, drivers = self.structure, self.blueprint, Drivers(self.observed)
        self.mean, self.unit = mean[:, None], unit[:, None]
        plain = [ONE, *(drivers.add(term) for term in self.terms.unbind(2)[1:])]
        for i in range(s.n_series):
            loadings, row = plan.loadings(i), plan.value_rows[i]
            effects = [number for number, (series, _) in enumerate(plan.effects) if series == i]
            for column, value in loadings.items():
                plan.add(Part.LOADINGS, row, column, value)
            for effect, term in zip(effects, self.columns_of(i), strict=True):
                plan.layout.add(Part.EFFECTS, row, effect, driver=plain[term])
            if (cumulator := self.cumulators.get(i)) is None:
                continue
            total = plan.offsets[-1] + plan.lower.index(i)
            weight, carry = drivers.add(cumulator.weight), drivers.add(cumulator.carry(cumulator.weight))
            plan.layout.add(Part.TRANSITION, total, total, driver=drivers.add(cumulator.keep))
            plan.layout.add(Part.LOADINGS, i, total)
            for column, value in loadings.items():
                plan.add(Part.TRANSITION, total, column, value, carry)
                plan.add(Part.LOADINGS, i, column, value, weight)
            for effect, totals in zip(effects, self.aggregated_terms(i).unbind(2), strict=True):
                plan.layout.add(Part.EFFECTS, i, effect, driver=drivers.add(totals))
        self.standardized = (self.observed - self.mean * self.weights) / self.unit
        integrated = plan.layout.effects * diffuse
        self.system = System(plan.layout, self.standardized, mean[:, :0], drivers.stacked(), integrated, False, fused)

    def at(self, point: Tensor, fixed: Tensor | None = None) -> None:
        """Set the parameters and, if they are fixed, the effects other than the levels."""
        system = replace(self.system, coefficients=self.blueprint.coefficients(point))
        self.system = system if fixed is None else with_known_effects(system, fixed)

    def within(self, values: Tensor) -> Tensor:
        return values.masked_fill((self.rows >= self.lengths[:, None])[..., None], torch.nan)

    def estimates(self, rows: Moments) -> Estimates:
        mean, errors = self.within(rows.mean), self.within(rows.variance.clamp_min(0).sqrt())
        own, count = self.blueprint.value_rows, self.structure.n_series
        exact = ~self.observed.isnan()
        direct = exact & (self.rows.new_tensor(self.structure.ratios) == 1)
        between = ~(self.ends & self.complete)
        totals = self.observed.where(exact, mean[..., :count] * self.unit + self.mean * self.weights)
        return Estimates(
            self.observed.where(direct, mean[..., own] * self.unit + self.mean),
            (errors[..., own] * self.unit).masked_fill(direct, 0),
            totals.masked_fill(between, torch.nan),
            (errors[..., :count] * self.unit).masked_fill(exact, 0).masked_fill(between, torch.nan),
        )
