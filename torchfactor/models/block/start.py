"""The start of Cicconi (2008): principal components of the panel, then of each block's residuals.

Loadings are packed as in `layout`, and `noise` holds the idiosyncratic variances.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfactor.core.trees import where
from torchfactor.models.block.erm import State
from torchfactor.models.block.layout import Layout, Structure
from torchfactor.models.common.components import (
    principal_components,
    principal_directions,
    regress_series,
    series_moments,
)
from torchfactor.models.common.panels import Panels

# EM leaves a variance near zero only very slowly, so none starts below this share of its series' mean square.
LEAST_NOISE = 0.01


def start(layout: Layout, structure: Structure, panels: Panels, factors: Tensor | None = None) -> State:
    """Take the common factors, by default principal components, and then each grouping out of the residuals.

    Missing cells count as zero.
    """
    panels, unit = _rescaled(panels)
    if factors is None:
        factors, _ = principal_components(panels, structure.n_factors)
    common, _ = regress_series(panels, *series_moments(panels, factors))
    loadings = common.new_zeros(len(common), *structure.free.shape)
    loadings[..., : structure.n_factors] = common
    # Scaled so that a row's sum of squares is its mean square over the observed cells.
    residuals = (panels.values.mT - common @ factors.mT) * panels.observed.mT * panels.counts.rsqrt()[..., None]
    for (blocks, owner), slots in zip(layout.active(), structure.groupings, strict=True):
        order = np.argsort(owner, kind="stable")
        edges = np.searchsorted(owner[order], np.arange(len(blocks) + 1))
        shapes = np.column_stack([np.diff(edges), layout.ranks.to_numpy()[blocks]])
        for size, rank in np.unique(shapes, axis=0).tolist():  # Blocks of one shape form one batch.
            firsts = edges[:-1][(shapes == (size, rank)).all(1)]
            members = torch.tensor(order[firsts[:, None] + np.arange(size)].ravel(), device=common.device)
            part = residuals[:, members].reshape(-1, size, residuals.shape[-1])
            squares, directions = principal_directions(part.mT, rank, panels.fused)
            found = directions * squares.clamp_min(0).sqrt()[:, None]
            loadings[:, members, slots.span.start : slots.span.start + rank] = found.reshape(len(common), -1, rank)
            residuals[:, members] = (part - directions @ (directions.mT @ part)).reshape(len(common), len(members), -1)
    least = LEAST_NOISE * panels.squares / panels.counts
    return State(loadings * unit[..., None], torch.maximum(residuals.square().sum(-1), least) * unit.square(), factors)


def warm_start(usual: State, variances: Tensor, loadings: Tensor, noise: Tensor) -> State:
    """Start from an earlier fit's parameters or, where that fit failed, from the usual start."""
    # The first angle is measured from principal components: from these parameters' own factors it would be zero.
    earlier = State(loadings, torch.maximum(noise, LEAST_NOISE * variances), usual.factors)
    return where(noise.isnan().any(-1), usual, earlier)


def _rescaled(panels: Panels) -> tuple[Panels, Tensor]:
    """Divide each panel by its root mean square (batch, 1): the eigensolvers misjudge tiny data."""
    unit = (panels.squares / panels.counts).mean(-1, keepdim=True).sqrt()
    return replace(panels, values=panels.values / unit[..., None], squares=panels.squares / unit.square()), unit
