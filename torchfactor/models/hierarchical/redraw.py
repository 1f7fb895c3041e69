"""Factors of new data, at the parameters that a fit has drawn."""

from typing import Any

import torch
from torch import Tensor

from torchfactor.core.random import Streams
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import concatenate, take, tree_map
from torchfactor.models.common.panels import Sample
from torchfactor.models.hierarchical.conditional import drawn_values
from torchfactor.models.hierarchical.posterior import Posterior, params_of, summarise
from torchfactor.models.hierarchical.sampler import check_size
from torchfactor.models.hierarchical.state import Record, Schedule
from torchfactor.models.hierarchical.tree import Tree


def redrawn(
    tree: Tree, posterior: Posterior, sample: Sample, schedule: Schedule, seed: int, fused: bool
) -> dict[str, Any]:
    """Return the fields of a batch of fits that follow from their data: one exact path per draw of the parameters."""
    check_size(tree, schedule, *sample.data.shape[:2])
    data, series, order = sample.standardized(), tree.n_series, tree.shape[2]
    params = tree_map(lambda table: table.flatten(0, 2), params_of(posterior))
    kept, device = schedule.chains * schedule.draws, data.device
    keys = Streams.seeded(seed, kept, device).fork("apply").keys

    totals = data.new_zeros(len(data) * schedule.chains, series, tree.origin + data.shape[1])
    parts: list[tuple[Tensor, Tensor]] = []
    for members in torch.arange(len(params.ar), device=device).split(slice_size(data[0].numel(), device)):
        panels, lengths = take((data, sample.lengths), members // kept)
        values = drawn_values(tree, take(params, members), panels, lengths, keys[members % kept], fused)
        totals.index_add_(0, members // schedule.draws, values[:, :series])
        last_periods = tree.origin + lengths[:, None, None] + torch.arange(-order, 0, device=device)
        parts.append((values[:, series:].clone(), values[:, :series].take_along_dim(last_periods, -1)))
    (paths, latest), params = tree_map(
        lambda table: table.unflatten(0, (-1, schedule.draws)), (concatenate(parts), params)
    )
    return summarise(tree, Record(paths, params, latest, totals), schedule.chains)
