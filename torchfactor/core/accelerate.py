"""SQUAREM (Varadhan and Roland 2008, scheme S3) around any EM step, with the likelihood kept rising.

A cycle takes two plain steps, extrapolates along the path that they trace, and steps once from there. An
extrapolation that lowers the likelihood is discarded. Each iteration is one call of the step, so counts stay
comparable. In the paper's notation, `change` is r, `curvature` is v and `length` is minus alpha.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchfactor.core.loop import relative_change
from torchfactor.core.trees import where

Data = TypeVar("Data")
Params = TypeVar("Params")

_CYCLE, _GROWTH = 3, 4.0


@dataclass(frozen=True, eq=False)
class Cycle(Generic[Params]):
    """The accelerated iteration's state."""

    best: Params  # at least as likely as anything seen
    trial: Params  # to be evaluated next
    origin: Params  # where the cycle began
    max_step: Tensor  # (batch,) the longest extrapolation allowed
    history: Tensor  # (batch, 4) the latest objectives
    phase: int = 0


@dataclass(frozen=True)
class Squarem(Generic[Data, Params]):
    """An EM step, and maps between its parameters and coordinates (batch, k) in which every point is valid."""

    plain_step: Callable[[Data, Params], tuple[Params, Tensor]]
    encode: Callable[[Params], Tensor]
    decode: Callable[[Data, Params, Tensor], Params]

    def start(self, params: Params) -> Cycle[Params]:
        like = self.encode(params)[:, 0]
        return Cycle(params, params, params, torch.ones_like(like), like.new_full((len(like), _CYCLE + 1), torch.nan))

    def step(self, data: Data, cycle: Cycle[Params]) -> tuple[Cycle[Params], Tensor]:
        new, objective = self.plain_step(data, cycle.trial)
        if cycle.phase == 0:
            cycle = replace(cycle, best=new, trial=new, origin=cycle.trial)
        elif cycle.phase == 1:
            origin, first, second = map(self.encode, (cycle.origin, cycle.trial, new))
            change, curvature = first - origin, second - 2 * first + origin
            wanted = (change.norm(dim=-1) / curvature.norm(dim=-1)).nan_to_num(1.0).clamp_min(1)
            length = torch.minimum(wanted, cycle.max_step)[:, None]
            extrapolation = self.decode(data, new, origin + 2 * length * change + length**2 * curvature)
            max_step = cycle.max_step.where(wanted < cycle.max_step, _GROWTH * cycle.max_step)
            cycle = replace(cycle, best=new, trial=extrapolation, max_step=max_step)
        else:
            kept = (objective >= cycle.history[:, -1]) & (objective + self.encode(new).sum(-1)).isfinite()
            new, objective = where(kept, (new, objective), (cycle.best, cycle.history[:, -1]))
            max_step = cycle.max_step.where(kept, (cycle.max_step / _GROWTH**2).clamp_min(1))
            cycle = replace(cycle, best=new, trial=new, max_step=max_step)
        history = torch.cat([cycle.history[:, 1:], objective[:, None]], 1)
        return replace(cycle, history=history, phase=(cycle.phase + 1) % _CYCLE), objective

    @staticmethod
    def distance(old: Cycle[Params], new: Cycle[Params]) -> Tensor:
        """Return the relative change per iteration over a cycle: a discarded extrapolation is not convergence."""
        return relative_change(new.history[:, 0], new.history[:, -1]) / _CYCLE
