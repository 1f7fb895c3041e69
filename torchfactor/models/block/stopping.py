"""The iterations of the tensor path, and when they stop."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfactor.core.accelerate import Cycle, Squarem
from torchfactor.core.loop import Callback, Outcome, iterate
from torchfactor.models.block.erm import State, angle
from torchfactor.models.common.components import variance_floor
from torchfactor.models.common.panels import Panels

RULES = ("both", "angle", "likelihood")
# The likelihood is flat when an iteration gains less than this share of `tol` per observed cell. Unlike a relative
# change, that does not depend on the data's units.
FLAT = 1e-2
# EM leaves a variance near zero only very slowly, so an extrapolation divides none by more than this.
_MOST_SHRINKAGE = 4


class Rule(NamedTuple):
    """The options `max_iter`, `tol` and `stopping`."""

    max_iter: int
    tol: float = 0.0
    stopping: str = "angle"


class _Point(NamedTuple):
    state: State
    variances: Tensor  # (batch, series) mean squares, which free the coordinates for SQUAREM of the data's units


def _encode(point: _Point) -> Tensor:
    (loadings, noise, _), variances = point.state, point.variances
    return torch.cat([(loadings * variances.rsqrt()[..., None]).flatten(1), noise / variances], 1)


def _decode(panels: Panels, like: _Point, coordinates: Tensor) -> _Point:
    (loadings, noise, factors), variances = like.state, like.variances
    weights, shares = coordinates.split([loadings[0].numel(), noise.shape[1]], 1)
    noise = torch.maximum(shares * variances, torch.maximum(noise / _MOST_SHRINKAGE, variance_floor(panels)))
    return like._replace(state=State(weights.view_as(loadings) * variances.sqrt()[..., None], noise, factors))


class _Watched(NamedTuple):
    cycle: Cycle[_Point]
    settled: Tensor  # (batch,) whether the angle has been below `tol`
    change: Tensor  # (batch,) the larger of the angle and the mean gain over a cycle, on the scale of `tol`


def iterate_by(
    rule: Rule,
    step: Callable[[Panels, State], tuple[State, Tensor]],
    panels: Panels,
    first: State,
    callback: Callback | None = None,
) -> Outcome[State]:
    """Step each panel until it meets the rule. Plain EM nears a flat likelihood slowly, so "both" uses SQUAREM."""
    if rule.stopping != "both":
        distance = angle if rule.stopping == "angle" else None
        return iterate(step, panels, first, max_iter=rule.max_iter, tol=rule.tol, callback=callback, distance=distance)

    def plain(part: Panels, old: _Point) -> tuple[_Point, Tensor]:
        state, loglik = step(part, old.state)
        return old._replace(state=state), loglik

    squarem = Squarem(plain, _encode, _decode)

    def watched(part: Panels, old: _Watched) -> tuple[_Watched, Tensor]:
        cycle, loglik = squarem.step(part, old.cycle)
        turn, gain = angle(old.cycle.best.state, cycle.best.state), cycle.history.diff().mean(-1) / part.counts.sum(-1)
        # An earlier extrapolation can leap to a lower peak than the paper's rule reaches. A step of 1 is plain EM.
        cycle = replace(cycle, max_step=cycle.max_step.where(old.settled, 1))
        return _Watched(cycle, old.settled | (turn < rule.tol), torch.maximum(turn, gain / FLAT)), loglik

    cycle = squarem.start(_Point(first, panels.squares / panels.counts))
    begun = _Watched(cycle, torch.zeros_like(cycle.max_step, dtype=torch.bool), cycle.max_step)
    limits: dict[str, Any] = {"max_iter": rule.max_iter, "tol": rule.tol, "callback": callback}
    outcome = iterate(watched, panels, begun, distance=lambda old, new: new.change, **limits)
    return Outcome(outcome.state.cycle.best.state, outcome.n_iter, outcome.status)
