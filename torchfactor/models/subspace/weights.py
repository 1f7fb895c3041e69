"""The weights that turn the past into factors: K = S^(1/2) V' Gp^(-1/2) (Kapetanios 2002, section 2.1)."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.kernels.launch import Kernel
from torchfactor.core.trees import put, take
from torchfactor.models.components import principal_directions
from torchfactor.models.subspace.regression import Method, regress
from torchfactor.models.subspace.whitening import above_rounding, least_pivot

MOMENTS = Kernel(
    [Path(__file__).with_name("moments.h")],
    reals=("values", "tail", "ridge", "lower", "square", "pivot"),
    integers=("n_rows",),
    sizes=("periods", "series", "past", "future", "cva"),
    examples=[{}],
)
# With more stacked columns eight panels overflow the cache; with fewer panels the kernel's lanes lie idle.
_MOST_COLUMNS, _FEWEST_PANELS = 320, 3
_MASKED_TILE = 4 * 64


class Weights(NamedTuple):
    matrix: Tensor  # (batch, past * series, factors), oldest period first; zero beyond the data's rank
    singular_values: Tensor  # (batch, factors)
    canonical: Tensor  # (batch,) whether canonical weights were used
    equals_pca: Tensor  # (batch,) whether the past fits the future perfectly


def estimate_weights(
    values: Tensor, lengths: Tensor, ridge: Tensor, method: Method, count: int, fused: bool
) -> Weights:
    """Find the weights of `count` factors for complete panels (batch, time, series)."""
    batch, periods, series = values.shape
    blocks = method.past + method.future
    inverted = series * (blocks if method.cva else method.past)
    narrow = series * blocks <= _MOST_COLUMNS and inverted <= periods - blocks
    if not (fused and narrow and batch >= _FEWEST_PANELS) or method.gls:
        return _by_tensors(values, lengths, ridge, method, count, fused)
    weights, pivot = _by_kernel(values, lengths, ridge, method, count)
    doubtful = (~(pivot > least_pivot(values.dtype)) | (method.n_rows(lengths) <= inverted)).nonzero()[:, 0]
    if len(doubtful):
        put(weights, doubtful, _by_tensors(*take((values, lengths, ridge), doubtful), method, count, fused))
    return weights


def _by_tensors(
    values: Tensor, lengths: Tensor, ridge: Tensor, method: Method, count: int, fused: bool
) -> Weights:
    regression, n_rows = regress(values, lengths, ridge, method), method.n_rows(lengths)
    squares, directions = principal_directions(regression.coefficients.mT, count, fused)
    matrix, singular_values = _scaled(regression.past.expand(directions), squares, n_rows)
    return Weights(matrix, singular_values, regression.canonical, regression.past.freedom() > n_rows - 0.5)


def _by_kernel(
    values: Tensor, lengths: Tensor, ridge: Tensor, method: Method, count: int
) -> tuple[Weights, Tensor]:
    """Assume full rank; return also the least Cholesky pivot (batch,), which says if that was right."""
    batch, periods, series = values.shape
    blocks, size, n_rows = method.past + method.future, method.past * series, method.n_rows(lengths)
    after_last = n_rows[:, None] + torch.arange(blocks - 1, device=values.device)
    lower, square = values.new_empty(2, batch, size, size)
    pivot, columns = values.new_empty(batch), blocks * series
    MOMENTS(
        {},
        values=values,
        tail=values.gather(1, after_last[..., None].expand(-1, -1, series)),
        ridge=ridge,
        lower=lower,
        square=square,
        pivot=pivot,
        n_rows=n_rows,
        periods=periods,
        series=series,
        past=method.past,
        future=method.future,
        cva=method.cva,
        scratch=series * (periods + 1) + _MASKED_TILE + columns * (columns + 4),
        work=columns * (series * periods + size**2),
    )
    squares, directions = leading_eigen(square, count, fused=True)
    matrix = torch.linalg.solve_triangular(lower.mT, directions, upper=True)
    no = torch.zeros_like(lengths, dtype=torch.bool)
    return Weights(*_scaled(matrix, squares, n_rows), no | method.cva, no), pivot


def _scaled(matrix: Tensor, squares: Tensor, n_rows: Tensor) -> tuple[Tensor, Tensor]:
    """Give each factor its singular value as its mean square."""
    singular_values = (squares * above_rounding(squares)).sqrt()
    return matrix * (singular_values * n_rows[:, None]).sqrt()[:, None], singular_values
