"""Choose one among the factors' rotations, which all have the same likelihood (Bai and Ng 2013, their PC1)."""

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import cholesky, ridged, symmetric
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.dynamic.problem import Params
from torchfactor.models.dynamic.structure import Structure


def normalise(params: Params, second: Tensor, structure: Structure, fused: bool) -> tuple[Params, Tensor]:
    """Within each block, give the factors orthonormal second moments and orthogonal loadings of falling size.

    Args:
        params: at any rotation.
        second: (batch, r, r) the factors' expected outer product, averaged over the sample.
        structure: the blocks.
        fused: allow kernels.

    Returns:
        The new parameters, and the matrix (batch, r, r) that turns old factors into new ones.
    """
    backward, forward = torch.zeros_like(second), torch.zeros_like(second)
    for span in structure.spans:
        root = cholesky(ridged(second[:, span, span]))
        loadings = params.loadings[..., span] @ root
        _, rotation = leading_eigen(loadings.mT @ loadings, root.shape[-1], fused=fused)
        rotation = rotation * factor_signs(loadings @ rotation)
        backward[:, span, span] = root @ rotation
        forward[:, span, span] = torch.linalg.solve_triangular(root, rotation.mT, upper=False, left=False)

    def by_lag(matrix: Tensor, change: Tensor) -> Tensor:
        return (matrix.unflatten(-1, (structure.lags, -1)).flatten(1, 2) @ change).view(matrix.shape)

    new = params._replace(
        loadings=params.loadings @ backward,
        transition=by_lag(forward @ params.transition, backward),
        state_cov=symmetric(forward @ params.state_cov @ forward.mT),
        initial_mean=by_lag(params.initial_mean[:, None], forward.mT)[:, 0],
        initial_cov=symmetric(by_lag(by_lag(params.initial_cov, forward.mT).mT, forward.mT)),
    )
    return new, forward
