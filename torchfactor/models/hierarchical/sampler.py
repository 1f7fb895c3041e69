"""Run the chains: burn-in, thinning, progress and checkpoints."""

import torch
from torch import Tensor

from torchfactor.core.errors import LimitError
from torchfactor.core.limits import MAX_BATCH_CELLS
from torchfactor.core.loop import Callback, Progress
from torchfactor.models.hierarchical.checkpoint import Checkpoint
from torchfactor.models.hierarchical.diagnostics import largest_rhat
from torchfactor.models.hierarchical.modes import pooled
from torchfactor.models.hierarchical.state import Record, Schedule, State
from torchfactor.models.hierarchical.sweeper import Sweeper
from torchfactor.models.hierarchical.tree import Tree

MOST_KEPT = MAX_BATCH_CELLS // 4
_REPORTS, _RHAT_REPORTS, _TRACED_CHAINS = 250, 20, 8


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
    record = sweeper.empty_record(schedule.draws)
    monitor = _Monitor(tree, schedule, record)
    done = checkpoint.restore((sweeper.state, record)) if checkpoint else 0
    # Only the second half of each round of the search counts, when the chains have settled.
    resets = [end - schedule.search.step // 2 for end in schedule.search]
    period = -(-schedule.sweeps // _REPORTS) if callback else schedule.sweeps
    while done < schedule.sweeps:
        report = min((done // period + 1) * period, schedule.sweeps)
        stops = [stop for stop in (*resets, *schedule.search, report) if stop > done]
        count = min(min(stops) - done, sweeper.sweeps_at_once)
        sweeper.sample(done + 1, count, schedule, record)
        done += count
        if done in resets:
            sweeper.state.evidence.zero_()
        if done in schedule.search:
            sweeper.state = pooled(tree, sweeper.state, schedule.chains)
        if checkpoint:
            checkpoint.offer((sweeper.state, record), done)
        if callback and done == report:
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
