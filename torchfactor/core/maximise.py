"""Maximise a batch of smooth functions by BFGS, each member at its own pace.

Every iteration evaluates each member once. A member whose trial point is good moves there, and one whose
trial is poor shortens its step, so no member ever waits for another's line search.

Source: Nocedal and Wright (2006, section 6.1). `point` is x, `move` is s, `change` is y, and `inverse` is H.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfactor.core.kernels.kernel import IterativeKernel
from torchfactor.core.linalg import matvec, outer
from torchfactor.core.loop import Callback, Progress, iterate
from torchfactor.core.status import Status
from torchfactor.core.trees import take

Data = TypeVar("Data")
# Takes a tree of data and points (batch, parameters); returns the values (batch,) and their gradients.
Objective = Callable[[Data, Tensor], tuple[Tensor, Tensor]]

_SUFFICIENT_GAIN = 1e-4
_LONGEST_MOVE = 0.5
# Maxima that differ by less than this are the same, and the earlier start keeps its place.
_TIE = 1e-6


class Search(NamedTuple):
    point: Tensor  # (batch, parameters)
    value: Tensor  # (batch,)
    gradient: Tensor  # (batch, parameters)
    inverse: Tensor  # (batch, parameters, parameters), an estimate of minus the inverse Hessian
    move: Tensor  # (batch, parameters), from the point to the next trial


@dataclass(frozen=True, eq=False)
class Maximum:
    """The best that any start reached.

    Attributes:
        point: (batch, parameters).
        value: (batch,).
        n_iter: (batch,) evaluations from the winning start.
        status: (batch,) its `Status`.
    """

    point: Tensor
    value: Tensor
    n_iter: Tensor
    status: Tensor


def start(objective: Objective[Data], data: Data, point: Tensor, inverse: Tensor) -> Search:
    """Evaluate the first point."""
    value, gradient = objective(data, point)
    return Search(point, value, gradient, inverse, _shortened(matvec(inverse, gradient)))


def step(objective: Objective[Data], data: Data, search: Search) -> tuple[Search, Tensor]:
    """Try the planned move; keep it if it gains enough, and plan the next. Also return the value reached."""
    point, value, gradient, inverse, move = search
    tried, slope = objective(data, point + move)
    promised, gained = (gradient * move).sum(-1), tried - value
    good = (gained >= _SUFFICIENT_GAIN * promised.abs()) & (tried + slope.sum(-1)).isfinite()

    # The update of Nocedal and Wright (2006, eq. 6.17), where the function curves downwards.
    change = gradient - slope
    curvature, bent = (change * move).sum(-1), matvec(inverse, change)
    curved = good & (curvature > 1e-6 * promised)
    stretch = (1 + (change * bent).sum(-1) / curvature)[:, None] / 2
    half = outer(stretch * move - bent, move) / curvature[:, None, None]
    inverse = torch.where(curved[:, None, None], inverse + half + half.mT, inverse)

    # Where it does not, the estimate was too timid along the move.
    bolder = inverse + outer(move, move) * (2 / promised)[:, None, None]
    inverse = torch.where((good & ~curved & (promised > 0))[:, None, None], bolder, inverse)

    # After a poor trial, aim at the top of the parabola through what is known.
    shrink = (promised / (2 * (promised - gained))).nan_to_num(0.0).clamp(0.1, 0.5)
    each = good[:, None]
    move_next = torch.where(each, _shortened(matvec(inverse, slope)), shrink[:, None] * move)
    value = tried.where(good, value)
    return Search(torch.where(each, point + move, point), value, slope.where(each, gradient), inverse, move_next), value


def _shortened(move: Tensor) -> Tensor:
    return move / (move.abs().amax(-1, keepdim=True) / _LONGEST_MOVE).clamp_min(1)


def _promise(_: Search, search: Search) -> Tensor:
    return (search.gradient * search.move).sum(-1).abs()


def maximise(
    objective: Objective[Data],
    data: Data,
    starts: Tensor,
    inverse: Tensor,
    *,
    max_iter: int,
    tol: float,
    callback: Callback | None = None,
) -> Maximum:
    """Climb from every start, all in one batch, and keep each member's highest point.

    Args:
        objective: the function and its gradient. Parameters should be unconstrained and of order one.
        data: a tree that leads with the batch axis.
        starts: (batch, starts, parameters). A start of NaN is passed over, but the first is always tried.
        inverse: (batch, parameters, parameters), a guess at the estimates' covariance.
        max_iter: the most evaluations after the first.
        tol: a start is finished when its next move promises to gain less than this.
        callback: sees each member's highest start.
    """

    def climb(members: Tensor, points: Tensor, shown: Callback | None) -> Maximum:
        own, guess = take((data, inverse), members) if starts.shape[1] > 1 else (data, inverse)
        outcome = iterate(
            lambda data, search: step(objective, data, search),
            own,
            start(objective, own, points, guess),
            max_iter=max_iter,
            tol=tol,
            callback=shown,
            distance=_promise,
        )
        return Maximum(outcome.state.point, outcome.state.value, outcome.n_iter, outcome.status)

    return _best_of_starts(climb, starts, callback)


@dataclass(frozen=True, eq=False)
class SearchKernel(IterativeKernel):
    """A kernel that runs the whole search from one start, through library/maximise.h.

    Its data are `tables`, in which `args.panel` is a start's position.
    """

    def __post_init__(self) -> None:
        object.__setattr__(self, "reads", (*self.reads, "panel:word"))
        object.__setattr__(self, "writes", (*self.writes, *Search._fields))
        object.__setattr__(self, "sizes", (*self.sizes, "parameters"))
        super().__post_init__()

    def maximise(
        self,
        constants: Mapping[str, int],
        starts: Tensor,
        inverse: Tensor,
        /,
        *,
        callback: Callback | None,
        work: int,
        fewest_side_by_side: int = 1,
        **given: Any,
    ) -> Maximum:
        """Do what `maximise` does. `work` is that of one evaluation, and `given` includes `max_iter` and `tol`.

        A CPU takes fewer starts than `fewest_side_by_side` one at a time, which is a further compilation.
        """
        size = starts.shape[-1]

        def climb(members: Tensor, points: Tensor, shown: Callback | None) -> Maximum:
            gradient, move = points.new_zeros(2, *points.shape)
            search = Search(points, points.new_zeros(len(points)), gradient, inverse[members].contiguous(), move)
            outcome = self.iterate(
                constants,
                callback=shown,
                work=work + 4 * size**2,
                side_by_side=len(points) >= fewest_side_by_side,
                panel=members,
                parameters=size,
                **search._asdict(),
                **given,
            )
            return Maximum(search.point, search.value, *outcome)

        return _best_of_starts(climb, starts, callback)


def _best_of_starts(
    climb: Callable[[Tensor, Tensor, Callback | None], Maximum], starts: Tensor, callback: Callback | None
) -> Maximum:
    """Give `climb` the usable starts as one batch, with the member to which each belongs, and choose among them."""
    batch, count, _ = starts.shape
    usable = (starts == starts).all(-1)
    usable[:, 0].fill_(True)
    members, numbers = usable.nonzero().unbind(1)
    positions = usable.flatten().cumsum(0).view(batch, count) - 1

    def best(values: Tensor, tie: float) -> Tensor:
        table = values[positions].where(usable, -torch.inf).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        first = (table >= table.amax(1, keepdim=True) - tie).max(1, keepdim=True).indices
        return positions.gather(1, first)[:, 0]

    def show(progress: Progress) -> None:
        assert callback is not None
        shown = take((progress.objective, progress.change, progress.converged), best(progress.objective, 0.0))
        callback(Progress(progress.iteration, *shown))

    found = climb(members, starts[members, numbers].contiguous(), callback and show)
    found = take(found, best(found.value, _TIE))
    return replace(found, status=found.status.masked_fill((0 * found.value).isnan(), Status.NUMERICAL_FAILURE))
