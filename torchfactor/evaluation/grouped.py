"""Scores of estimated groups and numbers of factors, and of event probabilities."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import bsr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from torch import Tensor

from torchfactor.core.cells import mean_squared_error
from torchfactor.designs.base import Simulation


def match_groups(truth: Tensor, estimate: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Pair true and estimated labels (batch, series), all below `count`, so that the most series agree.

    Returns:
        The estimated label of each true one (batch, count), and how many series the two share.
    """
    overlaps = truth.new_zeros(len(truth), count * count)
    overlaps = overlaps.scatter_add_(1, truth * count + estimate, torch.ones_like(truth)).view(-1, count, count)
    # The batch is one assignment problem with a block for each member. A zero would mean no edge.
    blocks = np.arange(len(truth) + 1)
    graph = bsr_array((overlaps.cpu().numpy() + 1.0, blocks[:-1], blocks)).tocsr()
    _, columns = min_weight_full_bipartite_matching(graph, maximize=True)
    partners = torch.as_tensor(columns % count, dtype=torch.int64, device=truth.device).view(-1, count)
    return partners, overlaps.gather(2, partners[..., None])[..., 0]


def selection(fit: Any, simulation: Simulation) -> dict[str, Tensor]:
    """Score a grouped fit. All scores are shares, and true groups count from 1, as in the paper.

    In every replication: `groups_under`, `groups_correct` and `groups_over`; `structure_correct`; and
    `misplaced`, the series outside the estimated group that is matched with their true one.

    Where the number of groups is correct: `common_*` and `rank1_*`, `rank2_*`, ... for the numbers of
    factors; `group1_lost`, ... for a group's series placed elsewhere and `group1_gained`, ... for the
    strangers in it, both over its true size.
    """
    truth = simulation.truth
    if not hasattr(fit, "groups") or not {"groups", "factors", "group_factors"} <= truth.keys():
        return {}
    n_groups, rank = truth["group_factors"].shape[2:]
    n_common, count = truth["factors"].shape[-1], max(n_groups, fit.n_group_factors.shape[1])
    groups = fit.groups.clamp_min(0)
    partners, shared = match_groups(truth["groups"], groups, count)
    ranks = torch.nn.functional.pad(fit.n_group_factors, (0, count)).gather(1, partners)

    overall = _compared("groups", fit.n_groups, n_groups)
    overall["misplaced"] = 1 - shared.sum(1).double() / groups.shape[1]
    alike = ((fit.n_groups > 1) & ((fit.n_factors > 0) == (n_common > 0))) if n_groups > 1 else fit.n_groups == 1
    overall["structure_correct"] = alike.double()

    # A single group's factors are all common, however they are reported.
    found = fit.n_factors if n_groups > 1 else fit.n_factors + ranks[:, 0]
    given = _compared("common", found, n_common if n_groups > 1 else n_common + rank)
    for group in range(n_groups if n_groups > 1 else 0):
        size = (truth["groups"] == group).sum(1).double()
        given |= _compared(f"rank{group + 1}", ranks[:, group], rank)
        given[f"group{group + 1}_lost"] = 1 - shared[:, group] / size
        given[f"group{group + 1}_gained"] = ((groups == partners[:, group, None]).sum(1) - shared[:, group]) / size
    given = {name: score.where(fit.n_groups == n_groups, torch.nan) for name, score in given.items()}
    return {name: score.where(fit.n_groups > 0, torch.nan) for name, score in (overall | given).items()}


def imputation(fit: Any, simulation: Simulation) -> dict[str, Tensor]:
    """Score the hidden cells alone (`imputed_mse`), which suits models with no common factors too."""
    return {"imputed_mse": mean_squared_error(simulation.truth["complete"], fit.imputed, simulation.data)}


def brier_score(probabilities: Tensor, events: Tensor) -> Tensor:
    """Return the mean squared difference (...) between probabilities and events, both (..., time)."""
    return (probabilities - events.to(probabilities.dtype)).square().mean(-1)


def episodes_found(probabilities: Tensor, events: Tensor) -> Tensor:
    """Count (...) the runs of events (..., time) in which the probability passes one half."""
    begins = events & ~torch.nn.functional.pad(events[..., :-1], (1, 0))
    # Number the runs; the running maximum over the hits then rises once for each run that has one.
    hits = (begins.cumsum(-1) * (events & (probabilities > 0.5))).cummax(-1).values
    return (torch.nn.functional.pad(hits, (1, 0)).diff() > 0).sum(-1)


def _compared(name: str, found: Tensor, truth: int) -> dict[str, Tensor]:
    outcomes = {"under": found < truth, "correct": found == truth, "over": found > truth}
    return {f"{name}_{outcome}": flags.double() for outcome, flags in outcomes.items()}
