"""Run sweeps on either compute path."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfactor.core import counter_random
from torchfactor.core.kernels.launch import Kernel
from torchfactor.core.trees import tree_map
from torchfactor.models.hierarchical import step
from torchfactor.models.hierarchical.state import EDGES, GAPS, Group, Moves, Problem, State
from torchfactor.statespace.banded import sampler as precision_sampler

STEP = Kernel(
    [
        counter_random.SOURCE,
        precision_sampler.SOURCE,
        *(Path(__file__).parent / "kernels" / name for name in ("equation.h", "step.h")),
    ],
    reals=("values", "loadings", "ar", "variance", "density", "loading_var", "missing", "free", "prior"),
    integers=("plan", "spans", "keys"),
    sizes=("rows", "series", "periods", "sweep", "paths", "laws", "noisy", "fill_from"),
    examples=[{"K": 2, "S": 2, "Q": 1}],
)


class Sweeper:
    """Owns a copy of a state and moves it on. The kernel works in place, so copy whatever must last."""

    def __init__(self, problem: Problem, state: State, fused: bool) -> None:
        self.problem = problem
        self.state = tree_map(lambda tensor: tensor.clone(memory_format=torch.contiguous_format), state)
        self._launches = [self._launch(group) for group in problem.groups] if fused else None

    def sweep(self, number: int, moves: Moves) -> None:
        """Run the sweep with this number, which selects its random numbers."""
        if self._launches is None:
            self.state = step.sweep(self.problem, self.state, number, moves)
            return
        flags: dict[str, Any] = {"paths": moves.paths, "laws": moves.params, "noisy": moves.noisy}
        for launch in self._launches:
            STEP(**launch, **flags, sweep=number, fill_from=EDGES if moves.edges else GAPS)

    def _launch(self, group: Group) -> dict[str, Any]:
        """Gather the arguments for a batch with one member per node and chain."""
        problem, state = self.problem, self.state
        batch, rows, periods = state.values.shape
        factors, order = group.own.shape[-1], state.params.ar.shape[-1]
        lags = state.params.loadings.shape[-1] // factors - 1
        width = (lags + order + 1) * factors
        counts = (group.below < rows - 1).sum(-1, keepdim=True)
        nodes = torch.cat([counts, *group], -1).repeat_interleave(batch, 0)
        chains = torch.arange(batch, device=nodes.device).repeat(len(counts))[:, None]
        tables: dict[str, Tensor] = {
            "values": state.values,
            "density": state.density,
            "loading_var": state.loading_var,
            **state.params._asdict(),
        }
        tables |= {name: getattr(problem, name) for name in ("missing", "free", "prior", "spans", "keys")}
        leaders = problem.leaders[:, group.own].transpose(0, 1).flatten(0, 1)
        plan = _balanced(torch.cat([chains, nodes[:, :1], chains - chains % problem.chains, leaders, nodes[:, 1:]], -1))
        return {
            "constants": {"K": factors, "S": lags, "Q": order},
            "plan": plan,
            **{name: table.view(1, -1).expand(len(plan), -1) for name, table in tables.items()},
            "rows": rows,
            "series": problem.series,
            "periods": periods,
            "scratch": (periods + 1) * (factors * (4 + width) + order + 3) + lags,
            "work": periods * width * (5 * int(counts.sum()) // len(counts) + factors * width),
        }


def _balanced(plan: Tensor) -> Tensor:
    """Reorder members of falling size, so that CPU threads, which take their groups in turn, finish together."""
    # Even one member fills a whole group, which spares a second compilation for small batches.
    lanes = STEP.lanes(plan[:1].expand(1024, -1))
    if lanes == 1:
        return plan
    groups = torch.cat([plan, plan[-1:].expand(-len(plan) % lanes, -1)]).unflatten(0, (-1, lanes))
    rounds = groups.split(torch.get_num_threads())
    return torch.cat([part.flip(0) if number % 2 else part for number, part in enumerate(rounds)]).flatten(0, 1)
