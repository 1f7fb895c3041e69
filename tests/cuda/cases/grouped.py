import torch

from tests.cuda.budget import Budget
from torchfactor import GroupedFactor, Streams
from torchfactor.designs.grouped import GroupedDesign
from torchfactor.models.common.panels import Panels
from torchfactor.models.grouped.starts import Partitions
from torchfactor.models.grouped.state import Candidates, Pool, State
from torchfactor.models.grouped.step import assess, converge, polish


def _panels():
    design = GroupedDesign(n_periods=21, group_size=25, n_group_factors=2, incomplete_share=0.3)
    data = design.simulate(Streams.seeded(0, 3)).data
    data[1, 17:] = torch.nan
    return Panels.of(data, torch.tensor([21, 17, 21]), fused=True)


def _fit():
    """Groups of at least 22 series hold members back; one candidate lacks a group, and one the common factors."""
    pool, panel = Pool.of(_panels()), torch.arange(3)
    high = torch.tensor([[2, 3, 3, 3], [1, 3, 2, 0], [0, 3, 1, 3]])
    candidates = Candidates(panel, high.clamp_max(1), high, torch.full((3,), 22), torch.ones(3).double())
    groups = torch.arange(75) % torch.tensor([[3], [2], [3]])
    state = State(Streams.seeded(1, 3).normal(4, 21, 3), groups, high)
    state = converge(pool, candidates, state, 1, 0.05)[0].state
    assess(pool, candidates, polish(pool, candidates, state, 2, 0, lambda progress: None).state)


def _cluster():
    for start, least in (("spectral", 2), ("kmeans", 20)):
        Partitions(_panels(), start, 3, least, Streams.seeded(0, 1)).draw(torch.arange(3), torch.tensor([3, 1, 2]), 0)


def _restart():
    """Noise has no clear-cut groups. Starts 1 to 4 are new clusterings, and the fifth deals series out."""
    data = Streams.seeded(0, 3).normal(21, 27)
    data[:, :5, ::4] = torch.nan
    model = GroupedFactor(3, 1, 2, n_starts=6, max_iter=1)
    model.fit([data[0], data[1, :17], data[2]], device="cpu")


def _with_doubtful_panels():
    """One or two in 500 panels are not clear-cut, so any large batch goes through all the further starts."""
    return (GroupedDesign().simulate(Streams.seeded(0, [0, 138, 234])).data,)


TINY = {"restart_grouped": _restart, "fit_grouped": _fit, "embed_series": _cluster, "cluster_series": _cluster}
BUDGETS = [
    Budget(
        "grouped",
        _with_doubtful_panels,
        GroupedFactor().fit,
        launches=1500,
        host_reads=None,
        panels_moved=100,
    )
]
