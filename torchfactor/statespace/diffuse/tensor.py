"""The augmented filter, smoother and score in plain tensors: the reference for the kernels.

Observations enter one at a time (Koopman and Durbin 2000), and the state's mean has a column for each effect
(de Jong 1991). Covariance and mean are kept side by side, as `[P | A]`, because every step treats their rows
alike. The backward pass keeps `[N | R]` in the same way, as `adjoint`.

    loading  z    gain  K = P z / F    weight  1 / F    joined  z' [P | A], with the errors v in the place of z' A
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.linalg import cholesky, cholesky_solve, diagonal, eye_like, matvec, outer, symmetric
from torchfactor.statespace.diffuse.sparse import Matrix, Moments, Part, Solution, System, Trace


class _Update(NamedTuple):
    loading: Tensor  # (batch, states)
    gain: Tensor  # (batch, states)
    joined: Tensor  # (batch, states + columns): the covariance with the state, then the error
    weight: Tensor  # (batch, 1) inverse variance of the error; zero if missing


class Pass:
    """One run of the filter, and what can be had from it."""

    def __init__(self, system: System, keep: bool = True) -> None:
        self.system, self.states = system, system.layout.states
        self.parts = {part: Matrix(system, part) for part in Part}
        self.filtered: list[Tensor] = []
        self.updates: list[list[_Update]] = []
        seen = ~system.data.isnan()
        known = system.data.where(seen, 0)[..., None]
        errors, weights = [], []
        state = self.parts[Part.INITIAL].at(0)
        for period in range(seen.shape[1]):
            if period:
                state = self._carry(self.parts[Part.TRANSITION].at(period), state)
                state = state + self.parts[Part.ADDED].at(period)
            state, updates = self._observe(state, period, known[:, period], seen[:, period])
            errors += [update.joined[:, self.states :].clone() for update in updates]
            weights += [update.weight for update in updates]
            if keep:
                self.filtered.append(state)
                self.updates.append(updates)
        self.errors, self.weights = torch.stack(errors, 1), torch.cat(weights, 1)
        self.solution, self.effect_moments = self._solve(seen.flatten(1))

    def _carry(self, transition: Tensor, state: Tensor) -> Tensor:
        moved = transition @ state
        spread = symmetric(moved[..., : self.states] @ transition.mT)
        return torch.cat([spread, moved[..., self.states :]], -1)

    def _observe(self, state: Tensor, period: int, known: Tensor, seen: Tensor) -> tuple[Tensor, list[_Update]]:
        """Take in one period's observations (Frale 2008, eq. 10, with P - K K' f for the covariance)."""
        series, pad = seen.shape[1], torch.nn.functional.pad
        loadings, noise = self.parts[Part.LOADINGS].at(period), self.parts[Part.NOISE].at(period)
        offsets = self.parts[Part.EFFECTS].at(period)[:, :series] - pad(known, (self.system.layout.effects, 0))
        offsets, updates = pad(offsets, (self.states, 0)), []
        for row in range(series):
            loading, present = loadings[:, row], seen[:, row, None]
            joined = (loading[:, None] @ state)[:, 0] + offsets[:, row]
            variance = (joined[:, : self.states] * loading).sum(-1, keepdim=True) + noise[:, row]
            weight = present / variance.where(variance > 0, torch.nan).where(present, 1)
            gain = joined[:, : self.states] * weight
            state = state - outer(gain, joined)
            updates.append(_Update(loading, gain, joined, weight))
        return state, updates

    def _solve(self, seen: Tensor) -> tuple[Solution, Tensor]:
        """Estimate the effects (Frale 2008, eq. 13-15), and weigh the columns as the likelihood does."""
        system, limits = self.system, torch.finfo(self.errors.dtype)
        cross = self.errors.mT @ (self.errors * self.weights[..., None])
        gram, lead = cross[:, :-1, :-1], system.integrated
        lower = cholesky(gram)
        collinear = (diagonal(lower).square() <= limits.eps**0.75 * diagonal(gram)).any(-1)
        lower = lower.masked_fill(collinear[:, None, None], torch.nan)
        identity = eye_like(gram).expand_as(gram)
        effect_cov = cholesky_solve(lower, identity)
        effects = -cholesky_solve(lower, cross[:, :-1, -1:])[..., 0]
        squares = cross[:, -1, -1] + (effects * cross[:, :-1, -1]).sum(-1)
        squares = torch.maximum(squares, limits.eps * cross[:, -1, -1] + limits.tiny**0.5)
        freedom = (seen.sum(1) - lead).to(squares.dtype)
        scale = squares / freedom if system.concentrated else torch.ones_like(squares)
        logdet = 2 * diagonal(lower)[:, :lead].log().sum(-1) - self.weights.where(seen, 1).log().sum(-1)
        loglik = -0.5 * (logdet + freedom * (2 * math.pi * scale).log() + squares / scale)

        mix = torch.nn.functional.pad(effects, (0, 1), value=1.0)
        spread = cholesky_solve(lower[:, :lead, :lead], identity[:, :lead, :lead])
        spread = torch.nn.functional.pad(spread, (0, mix.shape[1] - lead) * 2)
        return Solution(loglik, effects, effect_cov, squares), outer(mix, mix) / scale[:, None, None] + spread

    def _absorb(self, adjoint: Tensor, loading: Tensor, increment: Tensor, curvature: Tensor) -> Tensor:
        """Step back over one observation: add z b' + b z' + c z z' to the square part, and z u' to the rest."""
        mirrored = outer(increment[:, : self.states] + curvature * loading, loading)
        columns = adjoint.shape[-1] - self.states
        return adjoint + outer(loading, increment) + torch.nn.functional.pad(mirrored, (0, columns))

    def score(self) -> Tensor:
        """Differentiate the log likelihood with respect to the coefficients, by running the filter in reverse.

        `adjoint` holds twice the gradient with respect to P, then the gradient with respect to A.
        """
        m, parts = self.states, self.parts
        adjoint = torch.zeros_like(self.filtered[0])
        halves = torch.ones_like(adjoint[0, 0])
        halves[:m] = 0.5
        for period in reversed(range(len(self.filtered))):
            state = self.filtered[period]
            rows = state.new_zeros(len(state), self.system.layout.rows, state.shape[-1] + 1)
            for row, (loading, gain, joined, weight) in reversed(list(enumerate(self.updates[period]))):
                error = joined[:, m:] * weight
                projected, error_score = (gain[:, None] @ adjoint)[:, 0], matvec(self.effect_moments, error)
                increment = -projected - torch.cat([matvec(adjoint[..., m:], error), error_score], -1)
                curvature = (error * (error_score + 2 * projected[:, m:])).sum(-1) + (gain * projected[:, :m]).sum(-1)
                curvature = curvature[:, None] - weight
                rows[:, row] = torch.cat([matvec(state, increment) - gain, increment[:, m:], curvature / 2], -1)
                adjoint = self._absorb(adjoint, loading, increment, curvature)
                state = state + outer(gain, joined)
            parts[Part.LOADINGS].collect(period, rows[..., :m])
            parts[Part.EFFECTS].collect(period, rows[..., m:-1])
            parts[Part.NOISE].collect(period, rows[..., -1:])
            parts[Part.ADDED if period else Part.INITIAL].collect(period, adjoint * halves)
            if period:
                transition, before = parts[Part.TRANSITION].at(period), self.filtered[period - 1]
                turned = torch.cat([adjoint[..., :m] @ transition, adjoint[..., m:]], -1)
                parts[Part.TRANSITION].collect(period, turned @ before.mT)
                adjoint = self._carry(transition.mT, adjoint)
        total = adjoint.new_zeros(len(adjoint), self.system.coefficients.shape[1] + 1)
        for matrix in parts.values():
            total.index_add_(1, matrix.sources, matrix.gradient)
        return total[:, 1:]

    def smooth(self, joint: bool) -> Moments:
        """Find the rows given all the data, with the uncertainty of the effects included."""
        m, (_, effects, effect_cov, _) = self.states, self.solution
        adjoint = torch.zeros_like(self.filtered[0])
        means, variances = [], []
        for period in reversed(range(len(self.filtered))):
            joined, columns, variance = self._rows(period)
            projected = joined @ adjoint
            columns = columns + projected[..., m:]
            slopes = columns[..., :-1]
            variance = variance - projected[..., :m] @ joined.mT + slopes @ effect_cov @ slopes.mT
            means.append(matvec(slopes, effects) + columns[..., -1])
            variances.append(variance if joint else diagonal(variance).clone())
            for loading, gain, observed, weight in reversed(self.updates[period]):
                projected = (gain[:, None] @ adjoint)[:, 0]
                increment = -projected - torch.nn.functional.pad(observed[:, m:] * weight, (m, 0))
                adjoint = self._absorb(
                    adjoint, loading, increment, (gain * projected[:, :m]).sum(-1, keepdim=True) + weight
                )
            adjoint = self._carry(self.parts[Part.TRANSITION].at(period).mT, adjoint)
        return Moments(torch.stack(means[::-1], 1), torch.stack(variances[::-1], 1))

    def trace(self, joint: bool) -> Trace:
        """Return the errors and the filtered rows, given the effects."""
        _, columns, variances = zip(*map(self._rows, range(len(self.filtered))), strict=True)
        shape = self.system.data.shape
        weights = self.weights.view(shape)
        errors = self.errors.view(*shape, -1) * (weights != 0)[..., None]
        variance = torch.stack([each if joint else diagonal(each) for each in variances], 1)
        return Trace(errors, weights, torch.stack(columns, 1), variance)

    def _rows(self, period: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the filtered rows' covariance with the state, their columns, and their own covariance."""
        loadings = self.parts[Part.LOADINGS].at(period)
        product = loadings @ self.filtered[period]
        joined, columns = product[..., : self.states], product[..., self.states :]
        return joined, columns + self.parts[Part.EFFECTS].at(period), joined @ loadings.mT
