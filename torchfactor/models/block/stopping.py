"""When the iterations of a panel stop."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.loop import Callback, Outcome, iterate
from torchfactor.models.block.erm import State, angle
from torchfactor.models.common.panels import Panels

RULES = ("both", "angle", "likelihood")
# The likelihood is flat when an iteration gains less than this share of `tol` per observed cell. Unlike a relative
# change, that does not depend on the data's units.
FLAT = 1e-3


class Rule(NamedTuple):
    """The options `max_iter`, `tol` and `stopping`."""

    max_iter: int
    tol: float = 0.0
    stopping: str = "angle"


class _Watched(NamedTuple):
    state: State
    loglik_per_cell: Tensor


def iterate_by(
    rule: Rule,
    step: Callable[[Panels, State], tuple[State, Tensor]],
    panels: Panels,
    first: State,
    callback: Callback | None = None,
) -> Outcome[State]:
    """Step each panel until it meets the rule."""
    if rule.stopping != "both":
        distance = angle if rule.stopping == "angle" else None
        return iterate(step, panels, first, max_iter=rule.max_iter, tol=rule.tol, callback=callback, distance=distance)

    def watched(part: Panels, old: _Watched) -> tuple[_Watched, Tensor]:
        state, loglik = step(part, old.state)
        return _Watched(state, loglik / part.counts.sum(-1)), loglik

    def change(old: _Watched, new: _Watched) -> Tensor:
        return torch.maximum(angle(old.state, new.state), (new.loglik_per_cell - old.loglik_per_cell) / FLAT)

    begun = _Watched(first, torch.full_like(first.noise[:, 0], torch.nan))
    outcome = iterate(watched, panels, begun, max_iter=rule.max_iter, tol=rule.tol, callback=callback, distance=change)
    return Outcome(outcome.state.state, outcome.n_iter, outcome.status)
