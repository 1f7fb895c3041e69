"""Batched linear algebra that never waits for the host and never raises: a bad matrix gives NaN."""

import math

import torch
from torch import Tensor

from torchfactor.core.kernels.kernel import Kernel

SOLVE = Kernel(
    "small_systems",
    "core/kernels/solve.h",
    reads=("matrix", "right"),
    writes=("solution", "logdet"),
    settings=("systems", "columns", "packed"),
    team=32,
    examples=[{"K": 4}],
)
_LARGEST_FUSED_SOLVE = 12


def eye_like(matrix: Tensor) -> Tensor:
    """Return the identity of a square matrix's size, type and device, without batch axes."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def symmetric(matrix: Tensor) -> Tensor:
    """Remove the asymmetry that rounding leaves."""
    return (matrix + matrix.mT) / 2


def diagonal(matrix: Tensor) -> Tensor:
    """View the diagonals (..., k) of matrices (..., k, k)."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def outer(left: Tensor, right: Tensor) -> Tensor:
    """Multiply vectors (..., j) and (..., k) into matrices (..., j, k)."""
    return left[..., :, None] * right[..., None, :]


def narrow_product(large: Tensor, narrow: Tensor) -> Tensor:
    """Return `large @ narrow`, with its long axis last in memory.

    With only a few columns, BLAS is twice as fast this way round, and so are the operators that follow.
    """
    return (narrow.mT.contiguous() @ large.mT).mT


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply matrices (..., j, k) by vectors (..., k)."""
    return (matrix @ vector[..., None])[..., 0]


def ridged(matrix: Tensor, strength: float = 8.0) -> Tensor:
    """Raise a semidefinite matrix's diagonal by a few of its own rounding errors, so that it factorises."""
    limits = torch.finfo(matrix.dtype)
    result = matrix.clone()
    diagonal(result).mul_(1 + strength * matrix.shape[-1] * limits.eps).add_(limits.tiny**0.5)
    return result


def cholesky(matrix: Tensor) -> Tensor:
    """Return lower Cholesky factors (..., k, k), NaN where a matrix is not positive definite."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    return lower.masked_fill((info != 0)[..., None, None], torch.nan)


def covariance_root(matrix: Tensor) -> Tensor:
    """Return lower triangular roots of covariances that may be singular."""
    return cholesky(ridged(matrix)) * (diagonal(matrix) != 0)[..., None]


def logdet(lower: Tensor) -> Tensor:
    """Return the log determinant (...) of the matrices with these Cholesky factors."""
    return 2 * diagonal(lower).log().sum(-1)


def cholesky_solve(lower: Tensor, right: Tensor) -> Tensor:
    """Solve for (..., k, columns), given Cholesky factors (..., k, k)."""
    half = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


def solve_spd(matrix: Tensor, right: Tensor, fused: bool = False) -> Tensor:
    """Solve positive definite systems (..., k, k) for (..., k, columns); leading axes broadcast.

    With `fused`, small systems go to a kernel: torch takes several launches, or on a CPU a call of LAPACK for each.
    """
    if not _suits_kernel(matrix, right, fused):
        return cholesky_solve(cholesky(matrix), right)
    if matrix.shape[:-2] != right.shape[:-2]:
        leading = torch.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
        matrix, right = matrix.expand(*leading, -1, -1), right.expand(*leading, -1, -1)
    return _solve_by_kernel(matrix, right, None)


def solve_packed(matrices: Tensor, right: Tensor, fused: bool = False) -> Tensor:
    """Solve many normal equations per batch member: semidefinite matrices in the form of `pack`.

    Args:
        matrices: (batch, systems, k (k + 1) / 2), or one for all systems.
        right: (batch, systems, k).
        fused: allow the kernel, which is fastest when the systems lie along the last axis in memory.
    """
    if matrices.shape[1] == 1:
        return solve_spd(ridged(unpack(matrices[:, 0])), right.mT, fused).mT
    if not _suits_kernel(right, right, fused):
        return solve_spd(ridged(unpack(matrices)), right[..., None])[..., 0]
    return _solve_by_kernel(matrices.mT, right.mT, None, packed=True).mT


def inverse_spd(matrix: Tensor, fused: bool = False) -> Tensor:
    """Invert positive definite matrices (..., k, k)."""
    return solve_spd(matrix, eye_like(matrix).expand_as(matrix), fused)


def inverse_and_logdet(matrix: Tensor, fused: bool = False) -> tuple[Tensor, Tensor]:
    """Return the inverses of positive definite matrices (..., k, k) and their log determinants (...)."""
    identity = eye_like(matrix).expand_as(matrix)
    if not _suits_kernel(matrix, identity, fused):
        lower = cholesky(matrix)
        return cholesky_solve(lower, identity), logdet(lower)
    logdets = matrix.new_empty(matrix.shape[:-2])
    return _solve_by_kernel(matrix, identity, logdets), logdets


def _suits_kernel(matrix: Tensor, right: Tensor, fused: bool) -> bool:
    return fused and matrix.shape[-1] <= _LARGEST_FUSED_SOLVE and right.numel() > 0


def _solve_by_kernel(matrix: Tensor, right: Tensor, logdets: Tensor | None, packed: bool = False) -> Tensor:
    (size, columns), batch = right.shape[-2:], len(right) if right.ndim > 2 else 1
    systems, columns = (columns, 1) if packed else (right.shape[:-2].numel() // batch, columns)
    solution = right.new_empty(right.shape)
    SOLVE(
        {"K": size},
        matrix=matrix.reshape(batch, -1),
        right=right.reshape(batch, -1),
        solution=solution.view(batch, -1),
        logdet=None if logdets is None else logdets.view(batch, -1),
        systems=systems,
        columns=columns,
        packed=packed,
        work=systems * size**2 * (size + 4 * columns),
    )
    return solution


def orthonormalise(columns: Tensor) -> Tensor:
    """Return an orthonormal basis (..., rows, k) of the columns, in their order, by Cholesky-QR done twice."""
    for _ in range(2):
        lower = cholesky(ridged(columns.mT @ columns))
        columns = torch.linalg.solve_triangular(lower.mT, columns, upper=True, left=False)
    return columns


def stationary_covariance(transition: Tensor, state_cov: Tensor, doublings: int = 24) -> Tensor:
    """Solve P = A P A' + Q by doubling; NaN where A is not stable. All are (..., m, m)."""
    total, power = state_cov, transition
    for _ in range(doublings):
        total = total + power @ total @ power.mT
        power = power @ power
    stable = power.abs().amax((-2, -1), keepdim=True) < 1e-6
    return symmetric(total).masked_fill(~stable, torch.nan)


def companion(coefficients: Tensor, size: int | None = None) -> Tensor:
    """Build the transition (..., size, size) of a VAR (..., r, r * lags); a larger size keeps more lags."""
    rows, columns = coefficients.shape[-2:]
    size = size or columns
    shift = torch.eye(size - rows, size, dtype=coefficients.dtype, device=coefficients.device)
    top = torch.nn.functional.pad(coefficients, (0, size - columns))
    return torch.cat([top, shift.expand(*coefficients.shape[:-2], -1, -1)], -2)


def pack(matrix: Tensor) -> Tensor:
    """List the lower triangles of symmetric matrices (..., k, k) row by row, as (..., k (k + 1) / 2)."""
    rows, columns = torch.tril_indices(*matrix.shape[-2:], device=matrix.device)
    return matrix[..., rows, columns]


def unpack(packed: Tensor) -> Tensor:
    """Undo `pack`."""
    size = math.isqrt(2 * packed.shape[-1])
    index = torch.arange(size, device=packed.device)
    row, column = torch.maximum(index[:, None], index), torch.minimum(index[:, None], index)
    return packed[..., row * (row + 1) // 2 + column]


def packed_outer(left: Tensor, right: Tensor) -> Tensor:
    """Return `pack(outer(left, right))` for (..., rows, k), without forming the squares."""
    return torch.cat([left.mT[..., i, None, :] * right.mT[..., : i + 1, :] for i in range(left.shape[-1])], -2).mT
