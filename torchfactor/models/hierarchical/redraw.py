"""Factors of new data, at the parameters that a fit has drawn."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchfactor.core.random import Streams
from torchfactor.core.trees import concatenate, take, tree_map
from torchfactor.models.hierarchical.conditional import drawn_values
from torchfactor.models.hierarchical.posterior import laws_of, summarise
from torchfactor.models.hierarchical.sampler import Record, check_size

if TYPE_CHECKING:
    from torchfactor.models.hierarchical.fit import HierarchicalFit

_CELLS_PER_PASS = 2**22


def redrawn(fits: "HierarchicalFit") -> dict[str, Any]:
    """Return the fields of a batch of fits that follow from their data: one exact path per draw of the parameters."""
    tree, model, sample = fits._tree, fits.model, fits.sample
    check_size(tree, model._schedule, *sample.data.shape[:2])
    data, series, order = sample.standardized(), tree.n_series, tree.shape[2]
    laws = tree_map(lambda table: table.flatten(0, 2), laws_of(fits.posterior))
    kept, device = model.chains * model.draws, data.device
    keys = Streams.seeded(model.seed, kept, device).fork("apply").keys

    totals = data.new_zeros(len(data) * model.chains, series, tree.origin + data.shape[1])
    parts: list[tuple[Tensor, Tensor]] = []
    for members in torch.arange(len(laws.ar), device=device).split(max(1, _CELLS_PER_PASS // data[0].numel())):
        panels, lengths = take((data, sample.lengths), members // kept)
        values = drawn_values(tree, take(laws, members), panels, lengths, keys[members % kept], fits._fused)
        totals.index_add_(0, members // model.draws, values[:, :series])
        last_periods = tree.origin + lengths[:, None, None] + torch.arange(-order, 0, device=device)
        parts.append((values[:, series:].clone(), values[:, :series].take_along_dim(last_periods, -1)))
    (paths, latest), laws = tree_map(lambda table: table.unflatten(0, (-1, model.draws)), (concatenate(parts), laws))
    return summarise(tree, Record(paths, laws, latest, totals), model.chains)
