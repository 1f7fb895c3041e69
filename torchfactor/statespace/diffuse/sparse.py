"""Linear Gaussian systems with regression effects, written as lists of their nonzero entries.

Models in levels have long states, yet two or three entries in a row of the transition, and only a cumulator
or a regressor changes with time. So an entry is the product of a coefficient, which is what estimation
moves, and a driver, which is a known series. With `e` for the effects followed by a one:

    state[0] = initial_effects @ e + N(0, initial_cov)
    state[t] = transition @ state[t - 1] + state_effects @ e + N(0, state_cov)
    row[t]   = loadings @ state[t] + effects @ e + N(0, diag(noise))
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

ONE = -1
LIKELIHOODS = ("profile", "diffuse")


class Part(IntEnum):
    """The matrices of a system. `ADDED` and `INITIAL` hold a covariance and then the effects, side by side."""

    TRANSITION = 0
    LOADINGS = 1
    EFFECTS = 2
    NOISE = 3
    ADDED = 4
    INITIAL = 5


class Entry(NamedTuple):
    """A term of a matrix. `coefficient` and `driver` are positions in those tensors, or `ONE`."""

    part: Part
    row: int
    column: int
    coefficient: int = ONE
    driver: int = ONE


class Layout:
    """Where a system's entries stand. The whole batch shares it, and it is not changed once in use.

    Attributes:
        states: length of the state.
        rows: rows of the loadings: the observed series, then any further outputs.
        effects: number of regression effects.
        entries: terms at the same place add up. Covariances list both of their triangles.
    """

    def __init__(self, states: int, rows: int, effects: int) -> None:
        self.states, self.rows, self.effects = states, rows, effects
        self.entries: list[Entry] = []

    def add(self, part: Part, row: int, column: int, coefficient: int = ONE, driver: int = ONE) -> None:
        self.entries.append(Entry(part, row, column, coefficient, driver))

    def shape(self, part: Part) -> tuple[int, int]:
        states, columns = self.states, self.effects + 1
        return {
            Part.TRANSITION: (states, states),
            Part.LOADINGS: (self.rows, states),
            Part.EFFECTS: (self.rows, columns),
            Part.NOISE: (self.rows, 1),
        }.get(part, (states, states + columns))


@dataclass(frozen=True, eq=False)
class System:
    """A batch of systems with their data.

    Attributes:
        layout: where the entries stand.
        data: (batch, time, series), NaN where missing; the series are the first rows of the loadings.
        coefficients: (batch, coefficients).
        drivers: (batch, time, drivers), finite.
        integrated: how many of the leading effects the likelihood integrates out; it maximises over the rest.
            All of them gives de Jong's diffuse likelihood, and none the profile likelihood.
        concentrated: every variance is a multiple of one unknown scale, which the likelihood maximises over.
        fused: the kernel may be used.
    """

    layout: Layout
    data: Tensor
    coefficients: Tensor
    drivers: Tensor
    integrated: int = 0
    concentrated: bool = False
    fused: bool = False


def with_known_effects(system: System, values: Tensor) -> System:
    """Fix the last effects at known values (batch, known), by moving their entries to the constant's column."""
    old, count = system.layout, system.coefficients.shape[1]
    layout = Layout(old.states, old.rows, old.effects - values.shape[1])
    coefficients = [system.coefficients]
    for entry in old.entries:
        first_known = old.shape(entry.part)[1] - 1 - values.shape[1]
        if entry.part in (Part.EFFECTS, Part.ADDED, Part.INITIAL) and entry.column >= first_known:
            if (number := entry.column - first_known) < values.shape[1]:
                factor = _after_one(system.coefficients)[:, entry.coefficient + 1]
                coefficients.append((values[:, number] * factor)[:, None])
                entry, count = entry._replace(coefficient=count), count + 1
            entry = entry._replace(column=first_known)
        layout.entries.append(entry)
    integrated = min(system.integrated, layout.effects)
    return replace(system, layout=layout, coefficients=torch.cat(coefficients, 1), integrated=integrated)


class Matrix:
    """One part of a system as a dense matrix in each period, and the way back from its gradient."""

    def __init__(self, system: System, part: Part) -> None:
        self.shape = system.layout.shape(part)
        entries = [entry for entry in system.layout.entries if entry.part == part]
        table = [(e.row * self.shape[1] + e.column, e.coefficient + 1, e.driver + 1) for e in entries]
        index = torch.tensor(table, dtype=torch.int64).reshape(-1, 3).to(system.data.device, non_blocking=True)
        self.places, self.sources, self.drives = index.unbind(1)
        self.values = _after_one(system.coefficients).index_select(1, self.sources)
        self.varies = any(entry.driver != ONE for entry in entries)
        self.drivers = _after_one(system.drivers) if self.varies else None
        self.fixed = self._dense(self.values)
        self.gradient = torch.zeros_like(self.values)

    def at(self, period: int) -> Tensor:
        """Return (batch, rows, columns)."""
        return self._dense(self._driven(self.values, period)) if self.varies else self.fixed

    def collect(self, period: int, gradient: Tensor) -> None:
        """Add the gradient with respect to one period's dense matrix to that of the entries."""
        self.gradient += self._driven(gradient.flatten(1).index_select(1, self.places), period)

    def _driven(self, values: Tensor, period: int) -> Tensor:
        if self.drivers is None:
            return values
        return values * self.drivers[:, period].index_select(1, self.drives)

    def _dense(self, values: Tensor) -> Tensor:
        empty = values.new_zeros(len(values), self.shape[0] * self.shape[1])
        return empty.index_add(1, self.places, values).unflatten(1, self.shape)


def _after_one(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (1, 0), value=1.0)


class Solution(NamedTuple):
    """What a pass over all the data gives. Members whose effects the data do not determine get NaN."""

    loglik: Tensor  # (batch,)
    effects: Tensor  # (batch, effects), by generalised least squares
    effect_cov: Tensor  # (batch, effects, effects), at unit scale
    squares: Tensor  # (batch,) weighted sum of squared residuals


class Moments(NamedTuple):
    """The distribution of the rows without their noise, at unit scale."""

    mean: Tensor  # (batch, time, rows)
    variance: Tensor  # (batch, time, rows), or (batch, time, rows, rows) if joint


class Trace(NamedTuple):
    """The filter's output given the effects. Columns multiply the effects followed by a one."""

    errors: Tensor  # (batch, time, series, effects + 1) prediction minus observation; zero where missing
    weights: Tensor  # (batch, time, series) inverse variances of the errors; zero where missing
    columns: Tensor  # (batch, time, rows, effects + 1) the rows, given the data up to their period
    variance: Tensor  # as in `Moments`
