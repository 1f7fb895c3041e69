"""Smoothing in precision form (Rue and Held 2005): symmetric systems that tie each period to a few earlier ones.

A band is (batch, time, lags + 1, size, size). Entry [t, l] is the block in period t's rows and period t - l's
columns; those before the first period are zero.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.kernels.kernel import Kernel
from torchfactor.core.linalg import diagonal, eye_like, symmetric

BANDED = Kernel(
    "solve_banded",
    "statespace/banded/kernels/smoother.h",
    reads=("blocks", "right", "reach:word"),
    writes=("solution", "logdet", "inverse"),
    sizes=("periods", "size", "depth", "columns"),
    settings=("negative",),
    shared_bytes=9216,  # Holds a front of 32 rows.
)
# The tensor path joins periods into groups of at least this many unknowns, for fewer and fuller launches.
_GROUP = 16


class Solution(NamedTuple):
    values: Tensor  # (batch, time, size, columns)
    logdet: Tensor  # (batch,) of the absolute determinant
    inverse: Tensor  # the inverse's own band


def solve_banded(
    blocks: Tensor, right: Tensor, negative: int = 0, fused: bool = False, reach: Tensor | None = None
) -> Solution:
    """Solve a band for (batch, time, size, columns). The tensor path is differentiable in `right`.

    The matrix is positive definite, except that each period's last `negative` unknowns may be Lagrange
    multipliers of constraints. Each constraint must involve an unknown of its own period that no other does.

    `reach` (batch, time) says how many lags of each period have blocks that are not zero. The kernel then spares
    itself the others, and leaves zeros in their place in the inverse.
    """
    if not fused:
        return _by_groups(blocks, right)
    batch, periods, depth, size, _ = blocks.shape
    result = Solution(right.new_empty(right.shape), right.new_empty(batch), blocks.new_empty(blocks.shape))
    given: dict[str, Any] = {"periods": periods, "size": size, "depth": depth, "columns": right.shape[-1]}
    given |= {"solution": result.values, "logdet": result.logdet, "inverse": result.inverse, "negative": negative}
    BANDED(blocks=blocks, right=right, reach=reach, work=periods * size * (500 + 4 * (depth * size) ** 2), **given)
    return result


def _by_groups(blocks: Tensor, right: Tensor) -> Solution:
    """Join periods until the matrix is block tridiagonal, then eliminate forwards and substitute backwards."""
    _, periods, depth, size, _ = blocks.shape
    span = max(depth - 1, -(-_GROUP // size))
    spare, width = -periods % span, span * size
    blocks = pad(blocks, (0, 0, 0, 0, 0, 0, 0, spare))
    diagonal(blocks[:, periods:, 0]).fill_(1)
    sides = pad(right, (0, 0, 0, 0, 0, spare)).unflatten(1, (-1, span)).flatten(2, 3).unbind(1)

    # A group's rows form a strip over the previous group's columns and its own.
    row, lag = torch.arange(span, device=right.device)[:, None], torch.arange(depth, device=right.device)
    column = row + span - lag
    grouped = blocks.unflatten(1, (-1, span))
    strips = blocks.new_zeros(*grouped.shape[:3], 2 * span, size, size)
    strips[:, :, row, column] = grouped
    strips = strips.transpose(3, 4).reshape(*grouped.shape[:2], width, 2 * width)
    couplings, own = strips[..., :width], strips[..., width:].tril()
    own = own + own.tril(-1).mT

    inverses, gains, partial, logdet = [], [], [], right.new_zeros(len(right))
    inverse, value = torch.zeros_like(own[:, 0]), torch.zeros_like(sides[0])
    for matrix, coupling, side in zip(own.unbind(1), couplings.unbind(1), sides, strict=True):
        gains.append(coupling @ inverse)
        lu, pivots, _ = torch.linalg.lu_factor_ex(matrix - gains[-1] @ coupling.mT)
        inverse = symmetric(torch.linalg.lu_solve(lu, pivots, eye_like(lu).expand_as(lu)))
        value = inverse @ (side - coupling @ value)
        logdet = logdet + diagonal(lu).abs().log().sum(-1)
        inverses.append(inverse)
        partial.append(value)

    values, rows = [], []
    gain, crossed = torch.zeros_like(inverse), torch.zeros_like(inverse)
    while gains:
        value, inverse = partial.pop() - gain.mT @ value, inverses.pop() - gain.mT @ crossed
        gain = gains.pop()
        crossed = -inverse @ gain
        values.append(value)
        rows.append(torch.cat([crossed, inverse], -1))
    strips = torch.stack(rows[::-1], 1).view(*grouped.shape[:3], size, 2 * span, size).transpose(3, 4)
    solution = torch.cat(values[::-1], 1).unflatten(1, (-1, size))
    return Solution(solution[:, :periods], logdet, strips[:, :, row, column].flatten(1, 2)[:, :periods])
