"""Run the chains: burn-in, thinning, progress and checkpoints."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.errors import LimitError
from torchfactor.core.limits import MAX_BATCH_CELLS
from torchfactor.core.loop import Callback, Progress
from torchfactor.models.hierarchical.checkpoint import Checkpoint
from torchfactor.models.hierarchical.diagnostics import largest_rhat
from torchfactor.models.hierarchical.state import Moves, Params, State
from torchfactor.models.hierarchical.sweeper import Sweeper
from torchfactor.models.hierarchical.tree import Tree

MOST_KEPT = MAX_BATCH_CELLS // 4
_REPORTS, _RHAT_REPORTS, _TRACED_CHAINS = 250, 20, 8


class Schedule(NamedTuple):
    chains: int
    burn_in: int
    draws: int
    thin: int

    @property
    def sweeps(self) -> int:
        return self.burn_in + self.draws * self.thin

    def kept(self, done: int) -> int:
        """Count the draws that are kept by the end of this many sweeps."""
        return max(0, done - self.burn_in) // self.thin


class Record(NamedTuple):
    """The kept draws. The batch has one member per chain of each panel."""

    paths: Tensor  # (batch, draws, factors, columns)
    params: Params  # (batch, draws, rows, ...), without the empty row
    latest: Tensor  # (batch, draws, series, order): the series' last periods, drawn where missing
    totals: Tensor  # (batch, series, columns): the sum over the draws of the data and their missing cells


def numbers_kept(tree: Tree, schedule: Schedule, periods: int) -> int:
    """Count the numbers in one panel's draws and tables."""
    factors, lags, order = tree.shape
    rows, columns = len(tree.owners), periods + tree.origin
    draw = sum(tree.sizes) * columns + rows * ((lags + 1) * factors + 2 * order + len(tree.levels) + 2)
    return schedule.chains * (schedule.draws * draw + 4 * rows * columns)


def check_size(tree: Tree, schedule: Schedule, batch: int, periods: int) -> None:
    """Refuse a run whose draws and tables would not fit into memory."""
    cells = batch * numbers_kept(tree, schedule, periods)
    if cells > MOST_KEPT:
        raise LimitError(
            f"{batch:,} panel(s) of {schedule.chains:,} chains and {schedule.draws:,} draws would keep {cells:,} "
            f"numbers, past the limit of {MOST_KEPT:,}; lower draws and raise thin, or fit fewer panels at once"
        )


def run_chains(
    tree: Tree, sweeper: Sweeper, schedule: Schedule, callback: Callback | None, checkpoint: Checkpoint | None
) -> Record:
    """Sweep from the sweeper's state, or from the checkpoint's, and return the thinned draws."""
    series, order = tree.n_series, tree.shape[2]
    ends = sweeper.problem.spans[:, series, 1, None, None]
    last_periods = ends + torch.arange(1 - order, 1, device=ends.device)

    def snapshot(state: State) -> tuple[Tensor, ...]:
        latest = state.values[:, :series].take_along_dim(last_periods, -1)
        return state.values[:, series:-1], *(part[:, :-1] for part in state.params), latest

    kept = [part.new_zeros(len(part), schedule.draws, *part.shape[1:]) for part in snapshot(sweeper.state)]
    record = Record(kept[0], Params(*kept[1:4]), kept[4], torch.zeros_like(sweeper.state.values[:, :series]))
    monitor = _Monitor(tree, schedule, record)
    resumed = checkpoint.restore((sweeper.state, record)) if checkpoint else 0
    for done in range(resumed + 1, schedule.sweeps + 1):
        draw = schedule.kept(done)
        keeping = draw > schedule.kept(done - 1)
        sweeper.sweep(done, Moves(edges=keeping))
        if keeping:
            for table, part in zip(kept, snapshot(sweeper.state), strict=True):
                table[:, draw - 1] = part
            record.totals.add_(sweeper.state.values[:, :series])
        if checkpoint:
            checkpoint.offer((sweeper.state, record), done)
        if callback and (done % -(-schedule.sweeps // _REPORTS) == 0 or done == schedule.sweeps):
            callback(monitor.progress(sweeper.state, done))
    return record


class _Monitor:
    """Describes a run to its callback: traces of each chain, and R-hat of the factors' equations so far."""

    def __init__(self, tree: Tree, schedule: Schedule, record: Record) -> None:
        self.tree, self.schedule, self.record = tree, schedule, record
        self.rhats: dict[str, Tensor] = {}
        self.judged = 0

    def progress(self, state: State, done: int) -> Progress:
        series, chains, kept = self.tree.n_series, self.schedule.chains, self.schedule.kept(done)
        traces = {
            "log_density": state.density[:, :series].sum(-1),
            "factor_ar": state.params.ar[:, series].sum(-1),
            "factor_var": state.params.variance[:, series].clone(),
        }
        extras = {
            f"{name}/chain_{chain}": trace[chain::chains]
            for name, trace in traces.items()
            for chain in range(min(chains, _TRACED_CHAINS))
        }
        if kept >= 4 and (kept - self.judged >= self.schedule.draws / _RHAT_REPORTS or kept == self.schedule.draws):
            self.judged = kept
            for name, table in self.record.params._asdict().items():
                draws = table[:, :kept, series:].flatten(2).unflatten(0, (-1, chains))
                self.rhats[f"rhat/{name}"] = largest_rhat(draws)
        objective = traces["log_density"].view(-1, chains).mean(-1)
        unknown = torch.full_like(objective, torch.nan)
        return Progress(done, objective, unknown, torch.zeros_like(objective, dtype=torch.bool), extras | self.rhats)
