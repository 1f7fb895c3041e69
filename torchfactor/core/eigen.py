"""Leading eigenpairs of symmetric matrices, without a full decomposition of each."""

from typing import Any

import torch
from torch import Tensor

from torchfactor.core.kernels.kernel import Kernel
from torchfactor.core.linalg import eye_like, orthonormalise, symmetric
from torchfactor.core.random import Streams

LEADING_EIGEN = Kernel(
    "leading_eigen",
    "core/kernels/leading_eigen.h",
    reads=("matrix",),
    writes=("values", "vectors"),
    sizes=("size", "count"),
    settings=("n_vectors",),
    shared_bytes=8192,
)
# Beyond this size a matrix overflows the cache, and subspace iteration is faster.
LARGEST_FUSED = 320
# CUDA's eigh handles matrices up to this size as a true batch, and fails on too many at once.
_SMALL, _MOST_PER_EIGH = 32, 16_384
_SPARE_COLUMNS, _STEPS_PER_CHECK, _CHECKS = 4, 8, 5


def leading_eigen(
    matrix: Tensor, count: int, *, fused: bool = False, n_vectors: int | None = None
) -> tuple[Tensor, Tensor]:
    """Find the largest eigenvalues of positive semidefinite matrices, and their vectors, to full accuracy.

    Except in the kernel, this reads from the device. Inside an iteration, use `refine_basis`.

    Args:
        matrix: (..., n, n). One that is not finite gives NaN.
        count: how many values, at most n.
        fused: allow the kernel.
        n_vectors: how many vectors, if fewer than `count`.

    Returns:
        Values (..., count) in falling order, and orthonormal vectors (..., n, n_vectors) of arbitrary sign.
    """
    n_vectors = count if n_vectors is None else n_vectors
    leading, size = matrix.shape[:-2], matrix.shape[-1]
    flat = matrix.reshape(leading.numel(), size, size)
    if count and fused and size <= LARGEST_FUSED:
        values, vectors = _by_kernel(flat, count, n_vectors)
    elif count and size > max(_SMALL, 4 * (count + _SPARE_COLUMNS)):
        values, vectors = _by_iteration(flat, count)
    else:
        values, vectors = _by_decomposition(flat, count)
    return values.reshape(*leading, count), vectors[..., :n_vectors].reshape(*leading, size, n_vectors)


def refine_basis(data: Tensor, basis: Tensor) -> Tensor:
    """Move a basis (..., columns, k) one step of subspace iteration towards the data's leading directions.

    The projection of the data (..., rows, columns) on the new basis is never smaller than on the old.
    """
    image = ((data @ basis).mT @ data).mT
    # Its cross products have the fourth power of the data's units, which could leave the floating range.
    return orthonormalise(image / image.abs().amax(-2, keepdim=True).clamp_min(torch.finfo(image.dtype).tiny))


def _by_kernel(matrix: Tensor, count: int, n_vectors: int) -> tuple[Tensor, Tensor]:
    batch, size, _ = matrix.shape
    values, vectors = matrix.new_empty(batch, count), matrix.new_empty(batch, size, n_vectors)
    sizes: dict[str, Any] = {"size": size, "count": count, "n_vectors": n_vectors}
    LEADING_EIGEN(matrix=matrix, values=values, vectors=vectors, work=size**3 + 500 * size * count, **sizes)
    return values, vectors


def _by_decomposition(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    broken = ~matrix.sum((1, 2), keepdim=True).isfinite()
    parts = [torch.linalg.eigh(part) for part in matrix.where(~broken, eye_like(matrix)).split(_MOST_PER_EIGH)]
    first = matrix.shape[-1] - count
    values = torch.cat([part.eigenvalues[:, first:] for part in parts]).flip(-1)
    vectors = torch.cat([part.eigenvectors[..., first:] for part in parts]).flip(-1)
    return values.masked_fill(broken[:, 0], torch.nan), vectors.masked_fill(broken, torch.nan)


def _by_iteration(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Run subspace iteration; decompose in full the matrices whose residual stays large."""
    batch, size, _ = matrix.shape
    values, vectors = matrix.new_empty(batch, count), matrix.new_empty(batch, size, count)
    members = torch.arange(batch, device=matrix.device)
    basis = Streams.seeded(0, 1, matrix.device, matrix.dtype).normal(size, count + _SPARE_COLUMNS)
    tolerance = 100 * torch.finfo(matrix.dtype).eps
    for _ in range(_CHECKS):
        for _ in range(_STEPS_PER_CHECK):
            basis = orthonormalise(matrix @ basis)
        image = matrix @ basis
        ritz, rotation = _by_decomposition(symmetric(basis.mT @ image), count)
        found = basis @ rotation
        values[members], vectors[members] = ritz, found
        residual = (image @ rotation - found * ritz[:, None]).norm(dim=1).amax(-1)
        skew = (found.mT @ found - eye_like(found)).abs().amax((1, 2))
        unsettled = (~((residual <= tolerance * ritz[:, 0]) & (skew <= tolerance))).nonzero()[:, 0]
        if len(unsettled) == 0:
            return values, vectors
        members, matrix, basis = members[unsettled], matrix[unsettled], basis[unsettled]
    values[members], vectors[members] = _by_decomposition(matrix, count)
    return values, vectors
