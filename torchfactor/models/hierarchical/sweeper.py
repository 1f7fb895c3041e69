"""Run sweeps, and keep their draws, on either compute path."""

from typing import Any

import torch
from torch import Tensor

from torchfactor.core.kernels.kernel import Kernel, steps_per_launch
from torchfactor.core.trees import leaves, tree_map
from torchfactor.models.hierarchical import step
from torchfactor.models.hierarchical.state import Moves, Params, Problem, Record, Schedule, State

_STATE = ("values", "loadings", "ar", "variance", "density", "loading_var", "evidence")
_RECORD = ("kept_paths", "kept_loadings", "kept_ar", "kept_variance", "latest", "totals")

SWEEPS = Kernel(
    "hierarchical_sweeps",
    "models/hierarchical/kernels/sweeps.h",
    reads=("missing", "free", "spans:word", "leaders:word", "keys:word"),
    writes=(*_STATE, *_RECORD),
    tables=("prior", "plan:word", "children:word", "owners:word"),
    sizes=("rows", "columns", "series", "widest", "most_missing"),
    settings=("nodes", "odd_nodes", "gaps", "first", "count", "burn_in", "thin", *Moves._fields),
    team=128,
    shared_bytes=24 * 1024,
    examples=[{"K": 1, "S": 0, "Q": 1}, {"K": 2, "S": 2, "Q": 1}],
    trial={"count": 2},
)


class Sweeper:
    """Owns a copy of a state and moves it on. The kernel works in place, so copy whatever must last."""

    def __init__(self, problem: Problem, state: State, fused: bool) -> None:
        self.problem = problem
        self.state = tree_map(lambda tensor: tensor.clone(memory_format=torch.contiguous_format), state)
        _, rows, columns = state.values.shape
        factors, order, lags = (
            problem.groups[0].own.shape[-1],
            state.params.ar.shape[-1],
            state.loading_var.shape[-1] - 1,
        )
        band = (lags + order + 1) * factors
        self._shape = {"K": factors, "S": lags, "Q": order}
        self._work = columns * (rows * (5 * band + 10) + (rows - problem.series) * (band * band + 200))
        self._arguments = _fixed_arguments(problem) if fused else None

    @property
    def sweeps_at_once(self) -> int:
        """How many sweeps a call may take, and still return soon."""
        values = self.state.values
        return steps_per_launch(self._work, len(values), values.device) if self._arguments else 1

    def sweep(self, number: int, moves: Moves, count: int = 1) -> None:
        """Run `count` sweeps from the one with this number, which selects its random numbers."""
        if self._arguments:
            self._launch(number, count, moves, burn_in=0, thin=1, **dict.fromkeys(_RECORD))
            return
        for each in range(number, number + count):
            self.state = step.sweep(self.problem, self.state, each, moves)

    def sample(self, number: int, count: int, schedule: Schedule, record: Record) -> None:
        """Run whole sweeps in the same way, and write the draws that the schedule keeps."""
        if self._arguments:
            tables = dict(zip(_RECORD, leaves(record), strict=True))
            self._launch(number, count, Moves(), burn_in=schedule.burn_in, thin=schedule.thin, **tables)
            return
        for each in range(number, number + count):
            draw = schedule.kept(each)
            keeping = draw > schedule.kept(each - 1)
            self.sweep(each, Moves(edges=keeping))
            if keeping:
                for table, part in zip(leaves(record[:-1]), leaves(self._draw()), strict=True):
                    table[:, draw - 1] = part
                record.totals.add_(self.state.values[:, : self.problem.series])

    def empty_record(self, draws: int) -> Record:
        tables = tree_map(lambda part: part.new_zeros(len(part), draws, *part.shape[1:]), self._draw())
        return Record(*tables, torch.zeros_like(self.state.values[:, : self.problem.series]))

    def _draw(self) -> tuple[Tensor, Params, Tensor]:
        """Return what a `Record` keeps of the state."""
        (values, params, *_), series = self.state, self.problem.series
        last_periods = self.problem.spans[:, series, 1, None, None] + torch.arange(
            1 - params.ar.shape[-1], 1, device=values.device
        )
        latest = values[:, :series].take_along_dim(last_periods, -1)
        return values[:, series:-1], Params(*(part[:, :-1] for part in params)), latest

    def _launch(self, first: int, count: int, moves: Moves, **keeping: Any) -> None:
        given: dict[str, Any] = dict(zip(_STATE, leaves(self.state), strict=True))
        given |= moves._asdict() | (self._arguments or {})
        SWEEPS(self._shape, work=self._work * count, first=first, count=count, **given, **keeping)


def _fixed_arguments(problem: Problem) -> dict[str, Any]:
    """Describe the problem to the kernel. Its plan lists the nodes at odd depths, and then the others."""
    _, rows, columns = problem.missing.shape
    own, above = (torch.cat(parts) for parts in list(zip(*problem.groups, strict=True))[:2])
    children = torch.cat([group.below.flatten() for group in problem.groups])
    places = torch.arange(len(own), device=own.device)
    odd, even = (group.below.shape for group in problem.groups)
    parents = torch.cat(
        [
            part[:, None].expand(shape).flatten()
            for part, shape in zip(places.split([odd[0], even[0]]), (odd, even), strict=True)
        ]
    )
    starts = places * odd[1] + (places - odd[0]).clamp_min(0) * (even[1] - odd[1])
    counts = torch.cat([(group.below < rows - 1).sum(-1) for group in problem.groups])
    return {
        **{name: getattr(problem, name) for name in ("missing", "free", "spans", "leaders", "keys", "prior")},
        **{name: getattr(problem, name) for name in ("series", "gaps", "most_missing")},
        "plan": torch.cat([own, above, starts[:, None], counts[:, None]], 1),
        "children": children,
        "owners": children.new_full((rows,), -1).scatter(0, children, parents.masked_fill(children == rows - 1, -1)),
        "rows": rows,
        "columns": columns,
        "nodes": len(own),
        "odd_nodes": odd[0],
        "widest": max(odd[0], even[0]),
    }
