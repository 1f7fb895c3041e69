"""Whether groups are apart, by the integrated completed likelihood (ICL) of Biernacki, Celeux and Govaert (2000).

The PIC pays for every loading and nothing for membership. So it cuts a single cloud of loadings into wedges, each
of which needs fewer factors than the whole. The ICL takes the series as the observations:

    z_i    the coordinates of series i in an orthonormal basis of K factors
    M_s    the mean of z_i z_i' over the N_s series of group s, plus σ² I, which keeps a small group's regular
    ICL  = Σ_s [N_s log det M_s - 2 N_s log(N_s / N) + K (K + 1)]

The terms are a Gaussian deviance, the cost of naming each series' group, and Akaike's charge for M_s. Wedges of
one Gaussian cloud never save as much in the first as they cost in the second.
"""

import torch
from torch import Tensor

from torchfactor.core.linalg import cholesky, diagonal
from torchfactor.models.common.panels import Panels
from torchfactor.models.grouped.state import State, leading, membership, ridge


def completed_likelihoods(panels: Panels, basis: State, partitions: Tensor, scale: Tensor) -> Tensor:
    """Return the ICL (panels, partitions), up to a constant for each panel. Lower is better.

    Args:
        panels: the data.
        basis: for each panel, the model whose factors span the space of the z_i.
        partitions: (panels, partitions, series) the groups; partition k has at most k + 1.
        scale: (panels,) σ².
    """
    used = leading(basis.ranks, basis.factors.shape[-1]).flatten(1)
    count = used.sum(1)
    columns = (~used).argsort(stable=True)[:, : int(count.max())]
    factors = basis.factors.transpose(1, 2).flatten(2).take_along_dim(columns[:, None], 2)
    factors *= used.gather(1, columns)[:, None]
    # The groups' factors F overlap. With F'x for z and F'F for I, every log det moves by the same constant.
    points = panels.values.mT @ factors
    floor = scale[:, None, None] * (factors.mT @ factors)
    diagonal(floor).add_(ridge(floor.dtype) * panels.squares.mean(1, keepdim=True))
    scores = []
    for number, groups in enumerate(partitions.unbind(1)):
        inside = membership(groups, number + 1).mT.to(points.dtype)
        sizes = inside.sum(-1)
        weights = inside / sizes.clamp_min(1)[..., None]
        moments = (weights[..., None] * points[:, None]).mT @ points[:, None] + floor[:, None]
        deviance = 2 * sizes * diagonal(cholesky(moments)).log().sum(-1)
        scores.append(deviance.sum(1) + (number + 1) * count * (count + 1))
    return torch.stack(scores, 1) + 2 * naming_cost(partitions, len(scores), points.dtype)


def naming_cost(groups: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """Return Σ_s N_s log(N / N_s) for labels (..., series) below `count`."""
    sizes = membership(groups, count).sum(-2).to(dtype)
    return -torch.xlogy(sizes, sizes / groups.shape[-1]).sum(-1)
