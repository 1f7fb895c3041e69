"""Orthonormal coordinates for regressors that may be collinear, or outnumber their rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import cholesky, diagonal, eye_like


class Whitening(NamedTuple):
    """A map W with W W' = (Z'Z + penalty I)^+ on the row space of regressors Z (batch, rows, columns).

    For wide regressors it is kept as the product Z' root, so that nothing is square in their columns.
    """

    root: Tensor  # (batch, k, k), where k is the shorter side of Z
    wide_rows: Tensor | None  # Z, if it is wide
    scores: Tensor  # (batch, rows, k): Z W

    def apply(self, rows: Tensor) -> Tensor:
        """Multiply (batch, any, columns) by W."""
        return (rows if self.wide_rows is None else rows @ self.wide_rows.mT) @ self.root

    def expand(self, coefficients: Tensor) -> Tensor:
        """Turn coefficients (batch, k, any) on the scores into coefficients on the regressors."""
        inner = self.root @ coefficients
        return inner if self.wide_rows is None else (inner.mT @ self.wide_rows).mT

    def freedom(self) -> Tensor:
        """Return the projection's trace (batch,), which without a penalty is the regressors' rank."""
        return torch.linalg.vector_norm(self.scores, dim=(1, 2)).square()


def whiten(rows: Tensor, ridge: Tensor | None = None, *, exact: bool = True) -> Whitening:
    """Whiten regressors (batch, rows, columns) on their shorter side.

    Args:
        rows: the regressors; rows of zeros do not count.
        ridge: (batch,) the penalty, as a multiple of the columns' mean sum of squares.
        exact: find the rank, which reads from the device. Otherwise a least penalty stands in for the
            pseudo-inverse, and half of the digits are right.
    """
    if rows.shape[-1] > rows.shape[-2]:
        root, scores = whiten_wide(rows @ rows.mT, rows.shape[-1], ridge, exact=exact)
        return Whitening(root, rows, scores)
    gram = rows.mT @ rows
    root = _inverse_root(gram, _penalty(gram, rows.shape[-1], ridge, exact), exact)
    return Whitening(root, None, rows @ root)


def whiten_wide(gram: Tensor, columns: int, ridge: Tensor | None, *, exact: bool = True) -> tuple[Tensor, Tensor]:
    """Return the root and the scores of wide regressors Z, from Z Z' alone."""
    # The rows' coordinates in an orthonormal basis of their own span are narrow regressors with the same fit.
    basis = _inverse_root(gram, _penalty(gram, columns, None, exact), exact)
    narrow, penalty = gram @ basis, _penalty(gram, columns, ridge, exact)
    root = basis.mT if exact and not penalty.any() else _inverse_root(narrow.mT @ narrow, penalty, exact)
    return basis @ root, narrow @ root


def _penalty(gram: Tensor, columns: int, ridge: Tensor | None, exact: bool) -> Tensor:
    level, least = diagonal(gram).sum(-1) / columns, 0 if exact else torch.finfo(gram.dtype).eps ** 0.5
    return level * (least if ridge is None else ridge.clamp_min(least))


def least_pivot(dtype: torch.dtype) -> float:
    """Return the share of a regressor's variance, left by earlier ones, below which the rank is in doubt."""
    return torch.finfo(dtype).eps ** 0.4


def _inverse_root(gram: Tensor, penalty: Tensor, exact: bool) -> Tensor:
    """Return R with R R' the pseudo-inverse of the penalised matrix: by Cholesky, wherever that is safe."""
    identity = eye_like(gram)
    matrix = torch.addcmul(gram, (penalty + torch.finfo(gram.dtype).tiny ** 0.5)[:, None, None], identity)
    lower = cholesky(matrix)
    root = torch.linalg.solve_triangular(lower, identity, upper=False).mT
    if not exact:
        return root
    # A row of the root holds the inverse of what all other regressors leave of that one.
    left = 1 / (torch.linalg.vector_norm(root, dim=-1).square() * diagonal(gram))
    doubtful = (~(left > least_pivot(gram.dtype)) | (diagonal(gram) == 0)).any(-1).nonzero()[:, 0]
    if len(doubtful):
        values, vectors = leading_eigen(gram[doubtful], gram.shape[-1])
        real = above_rounding(values)
        root[doubtful] = vectors * (real * (values + penalty[doubtful, None]).where(real, 1).rsqrt())[:, None]
    return root


def above_rounding(values: Tensor) -> Tensor:
    """Say which of the falling eigenvalues (batch, k) of a cross product are not zero."""
    return values > 64 * torch.finfo(values.dtype).eps * values[:, :1]
