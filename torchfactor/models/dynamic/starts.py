"""The factors that EM starts from (Doz, Giannone and Reichlin 2012; Kapetanios and Marcellino 2009).

Where the data hold more factors than the model, the likelihood has a peak for each choice among them, and no
one start finds the highest on all data.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.models.common.components import (
    principal_components,
    regress_series,
    series_moments,
    starting_regression,
)
from torchfactor.models.common.panels import Panels
from torchfactor.models.dynamic.banded import factors_by_block
from torchfactor.models.dynamic.structure import Structure
from torchfactor.models.subspace import starting_factors as subspace_factors

_SPARE_FACTORS = 4
# A component left out is a rival if it has this share of the variance of the last one kept, and this multiple of
# the most that noise would give it (Marchenko and Pastur 1967).
_OF_LAST_KEPT, _OF_NOISE = 0.3, 1.5


def _principal_factors(panels: Panels, count: int) -> Tensor:
    return principal_components(panels, count)[0]


def _weighted_factors(panels: Panels, count: int) -> Tensor:
    """Weigh each series by how closely a larger model fits it, as the likelihood will."""
    larger = _principal_factors(panels, min(count + _SPARE_FACTORS, *panels.values.shape[1:]))
    weights = starting_regression(panels, larger)[1].rsqrt()
    return _principal_factors(replace(panels, values=panels.values * weights[:, None]), count)


STARTS = {"pca": _principal_factors, "weighted": _weighted_factors, "subspace": subspace_factors}


def first_start(panels: Panels, structure: Structure) -> tuple[Tensor, Tensor]:
    """Return the start "pca", and whether each panel (batch,) deserves the other starts too."""
    count = structure.n_factors
    if not undivided(structure) or count >= panels.values.shape[-1]:
        return starting_factors(panels, structure, _principal_factors), torch.ones_like(
            panels.lengths, dtype=torch.bool
        )
    factors, loadings = principal_components(panels, count + 1)
    variances = loadings.square().sum(1)
    series, rival = panels.values.shape[-1], variances[:, -1]
    noise = (panels.squares.sum(-1) / panels.lengths - variances[:, :-1].sum(-1)) / (series - count)
    edge = noise * (1 + (series / panels.lengths).sqrt()) ** 2
    return factors[..., :count], (rival > _OF_LAST_KEPT * variances[:, -2]) & (rival > _OF_NOISE * edge)


def starting_factors(panels: Panels, structure: Structure, extract: Callable[[Panels, int], Tensor]) -> Tensor:
    """Take each block's factors (batch, time, r) from what the blocks before it leave unexplained."""
    if undivided(structure):
        return extract(panels, structure.n_factors)
    if panels.fused:
        return factors_by_block(panels, structure, extract)
    values, observed, parts = panels.values.clone(), panels.observed.clone(), []
    for ratio in set(structure.ratios) - {1}:  # A slow value stands in for all the rows of its period.
        same = [series for series, own in enumerate(structure.ratios) if own == ratio]
        for cells in (values, observed):
            cells[..., same] = pad(cells[..., same], (0, 0, 0, ratio - 1)).unfold(1, ratio, 1).sum(-1)
    for block in structure.blocks:
        members = list(block.members)
        part = Panels.of(values[..., members].masked_fill(observed[..., members] == 0, torch.nan), panels.lengths)
        part = replace(part, fused=panels.fused)
        parts.append(extract(part, block.n_factors))
        loadings, _ = regress_series(part, *series_moments(part, parts[-1]))
        explained = parts[-1] @ loadings.mT
        # Some signal is left behind, or a later block with the same series could start from nothing.
        values[..., members] -= 0.99 * explained * part.observed
    return torch.cat(parts, -1)


def undivided(structure: Structure) -> bool:
    """Say whether all factors load on all series, and those have one frequency."""
    return not structure.slow and [len(block.members) for block in structure.blocks] == [len(structure.ratios)]
