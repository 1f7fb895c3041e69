"""Choose one among the factors' rotations, which all have the same likelihood (Bai and Ng 2013, their PC1)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.kernels.kernel import Kernel
from torchfactor.core.linalg import cholesky, outer, ridged, symmetric, unpack
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.dynamic.problem import Params
from torchfactor.models.dynamic.structure import Structure

_TURNED = ("loadings", "transition", "state_cov", "initial_mean", "initial_cov")
ROTATE = Kernel(
    "rotate_factors",
    "models/dynamic/kernels/rotation.h",
    reads=(*_TURNED, "means", "second", "lengths:word"),
    writes=(*(f"new_{name}" for name in _TURNED), "forward", "factors", "errors"),
    tables=("begins_block",),
    sizes=("r", "series"),
    settings=("m", "periods"),
    team=32,
    shared_bytes=2048,
)


class Rotated(NamedTuple):
    params: Params
    forward: Tensor  # (batch, r, r) turns old factors into new ones
    factors: Tensor  # (batch, time, r)
    errors: Tensor  # (batch, time, r) their standard errors


def normalise(
    params: Params, means: Tensor, second: Tensor, lengths: Tensor, structure: Structure, fused: bool
) -> Rotated:
    """Within each block, give the factors orthonormal second moments and orthogonal loadings of falling size.

    Args:
        params: at any rotation, with the series in the user's order.
        means: (batch, time, r) of the factors.
        second: (batch, time, r (r + 1) / 2) their packed expected outer products.
        lengths: (batch,) the periods that count.
        structure: the blocks.
        fused: use the kernel.
    """
    if fused:
        return _by_kernel(params, means, second, lengths, structure)
    second, size = unpack(second), structure.n_factors
    in_sample = (torch.arange(second.shape[1], device=lengths.device) < lengths[:, None, None]).to(second.dtype)
    average = (in_sample @ second.flatten(2)).view(-1, size, size) / lengths[:, None, None]
    params, forward = _turned(params, average, structure)
    variances = (second - outer(means, means)).flatten(2) @ outer(forward, forward).flatten(2).mT
    return Rotated(params, forward, means @ forward.mT, variances.clamp_min(0).sqrt())


def _by_kernel(params: Params, means: Tensor, second: Tensor, lengths: Tensor, structure: Structure) -> Rotated:
    (batch, periods, size), series = means.shape, params.loadings.shape[1]
    old = {name: getattr(params, name) for name in _TURNED}
    new = {name: means.new_empty(value.shape) for name, value in old.items()}
    forward, factors, errors = (means.new_empty(batch, rows, size) for rows in (size, periods, periods))
    given: dict[str, Any] = old | {f"new_{name}": value for name, value in new.items()}
    given |= {"means": means.mT, "second": second.mT, "forward": forward, "factors": factors, "errors": errors}
    given |= {"r": size, "m": size * structure.lags, "series": series, "periods": periods, "lengths": lengths}
    begins_block = means.new_zeros(size)
    for span in structure.spans[1:]:  # Filled on the device, since an upload would wait for it.
        begins_block[span][:1].fill_(1)
    ROTATE(begins_block=begins_block, work=20_000 + 4 * size**2 * (series + size * periods), **given)
    return Rotated(params._replace(**new), forward, factors, errors)


def _turned(params: Params, second: Tensor, structure: Structure) -> tuple[Params, Tensor]:
    """Return the new parameters and `forward`, given the factors' average expected outer product (batch, r, r)."""
    backward, forward = torch.zeros_like(second), torch.zeros_like(second)
    for span in structure.spans:
        root = cholesky(ridged(second[:, span, span]))
        loadings = params.loadings[..., span] @ root
        _, rotation = leading_eigen(loadings.mT @ loadings, root.shape[-1])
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
