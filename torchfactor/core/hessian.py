"""Standard errors of maximum likelihood estimates, from a numerical Hessian and the delta method.

Source: Hamilton (1994, section 5.8). `point` is the estimate, and `cov` the inverse of minus the Hessian there.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfactor.core.linalg import eye_like, inverse_spd, symmetric
from torchfactor.core.maximise import Data, Objective
from torchfactor.core.trees import repeat

_DIFFERENCE = 1e-5
_POINTS_PER_CALL = 512


def covariance(objective: Objective[Data], data: Data, point: Tensor) -> Tensor:
    """Invert minus the Hessian, found by differencing the gradient; NaN where the point is no strict maximum."""
    batch, size = point.shape
    identity = torch.eye(size, dtype=point.dtype, device=point.device)
    slopes = []
    for moves in (_DIFFERENCE * torch.cat([-identity, identity])).split(max(1, _POINTS_PER_CALL // batch)):
        copies = data if len(moves) == 1 else repeat(data, len(moves))
        slopes.append(objective(copies, (point[:, None] + moves).flatten(0, 1))[1].view(batch, -1, size))
    below, above = torch.cat(slopes, 1).chunk(2, 1)
    return inverse_spd(symmetric(below - above) / (2 * _DIFFERENCE))


def delta_errors(function: Callable[[Tensor], Tensor], point: Tensor, cov: Tensor) -> Tensor:
    """Return the standard errors (batch, outputs) of a cheap function of estimates with covariance `cov`."""
    moves = _DIFFERENCE * eye_like(cov)
    above, below = (function((point[:, None] + sign * moves).flatten(0, 1)) for sign in (1, -1))
    jacobian = (above - below).unflatten(0, point.shape) / (2 * _DIFFERENCE)
    return (jacobian * (cov @ jacobian)).sum(1).sqrt()
