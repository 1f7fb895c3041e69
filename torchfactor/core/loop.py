"""The one iteration loop: it owns convergence, status, dropping finished panels and the callback."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchfactor.core.status import Status
from torchfactor.core.trees import leaves, put, take, tree_map

Data = TypeVar("Data")
State = TypeVar("State")

# Dropping panels copies the others' data, which costs about one iteration, so it waits for this share.
_DROP_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback sees after an iteration. Finished panels keep their last values.

    Attributes:
        iteration: counted from 1.
        objective: (batch,) the log likelihood, or whatever else the estimator optimises.
        change: (batch,) the quantity that is compared with `tol`; NaN where there is none yet.
        converged: (batch,) bool.
        extras: further named values worth watching, each leading with the batch axis.
    """

    iteration: int
    objective: Tensor
    change: Tensor
    converged: Tensor
    extras: Mapping[str, Tensor] = field(default_factory=dict)


Callback = Callable[[Progress], None]


@dataclass(frozen=True, eq=False)
class Outcome(Generic[State]):
    """Each panel's last state, its number of steps and its `Status`."""

    state: State
    n_iter: Tensor
    status: Tensor


def relative_change(old: Tensor, new: Tensor) -> Tensor:
    """Measure a change against the values' mean size, as Doz, Giannone and Reichlin (2012) do."""
    return (new - old).abs() / ((new.abs() + old.abs()) / 2).clamp_min(torch.finfo(new.dtype).tiny)


def iterate(
    step: Callable[[Data, State], tuple[State, Tensor]],
    data: Data,
    state: State,
    *,
    max_iter: int,
    tol: float,
    callback: Callback | None = None,
    distance: Callable[[State, State], Tensor] | None = None,
) -> Outcome[State]:
    """Step each panel until its own change falls below `tol`, reading from the device once an iteration.

    Args:
        step: returns the new state and an objective (batch,). It changes neither argument.
        data: a tree of whatever stays fixed.
        state: the starting tree.
        max_iter: the most steps. A panel that needs more gets `Status.MAX_ITER`.
        tol: 0 runs every iteration.
        callback: called after each iteration.
        distance: the change (batch,) from an old state to a new; by default, the objective's relative change.
    """
    like = next(tensor for tensor in leaves(state) if tensor.is_floating_point())
    batch = len(like)
    final = tree_map(lambda tensor: tensor.clone(memory_format=torch.contiguous_format), state)
    n_iter = torch.full((batch,), max_iter, device=like.device)
    status = torch.full((batch,), int(Status.MAX_ITER), device=like.device)
    shown = like.new_full((batch, 2), torch.nan)

    members = torch.arange(batch, device=like.device)
    running = torch.ones_like(members, dtype=torch.bool)
    previous = like.new_full((batch,), torch.nan)
    n_running = batch
    for iteration in range(1, max_iter + 1):
        new, objective = step(data, state)
        change = relative_change(previous, objective) if distance is None else distance(state, new)
        state, previous = new, objective
        broken = ~objective.isfinite()
        stopping = running & (broken | (change < tol))
        n_stopping = int(stopping.sum())
        if n_stopping:
            local = _first_true(stopping, n_stopping)
            put(final, members[local], take(state, local))
            n_iter[members[local]] = iteration
            status[members[local]] = broken[local] * int(Status.NUMERICAL_FAILURE)
        if callback is not None:
            latest = torch.stack([objective, change], -1).to(shown.dtype)
            shown = shown.index_copy(0, members, torch.where(running[:, None], latest, shown[members]))
            callback(Progress(iteration, shown[:, 0], shown[:, 1], status == Status.OK))
        if n_stopping:
            running, n_running = running & ~stopping, n_running - n_stopping
            if n_running == 0:
                return Outcome(final, n_iter, status)
            if n_running <= (1 - _DROP_SHARE) * len(members):
                data, state, previous, members, running = take(
                    (data, state, previous, members, running), _first_true(running, n_running)
                )
    local = _first_true(running, n_running)
    put(final, members[local], take(state, local))
    return Outcome(final, n_iter, status)


def _first_true(flags: Tensor, count: int) -> Tensor:
    """Find the positions of `count` true flags; `nonzero` would read their number from the device again."""
    return flags.to(torch.uint8).argsort(descending=True, stable=True)[:count]
