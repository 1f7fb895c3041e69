"""The weights that turn the past into factors: K = S^(1/2) V' Gp^(-1/2) (Kapetanios 2002, section 2.1).

Gp is the stacked past's covariance, and U S V' decomposes the weighted regression of the future on the whitened past.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.models.common.components import principal_directions
from torchfactor.models.subspace import fused as kernels
from torchfactor.models.subspace.regression import Method, regress
from torchfactor.models.subspace.whitening import above_rounding, whiten_wide


class Weights(NamedTuple):
    matrix: Tensor  # (batch, past * series, factors), oldest period first; zero beyond the data's rank
    singular_values: Tensor  # (batch, factors)
    canonical: Tensor  # (batch,) whether canonical weights were used
    equals_pca: Tensor  # (batch,) whether the past fits the future perfectly

    @classmethod
    def of_kernel(cls, found: dict[str, Tensor]) -> "Weights":
        return cls(found["weights"].mT, found["singular_values"], found["canonical"], found["equals_pca"])


def estimate_weights(
    values: Tensor, lengths: Tensor, ridge: Tensor, method: Method, count: int, fused: bool
) -> Weights:
    """Find the weights of `count` factors for complete panels (batch, time, series).

    Without a ridge, a factor's mean square is its singular value.
    """
    if fused and kernels.suits(values, method):
        return Weights.of_kernel(kernels.estimate(values, method, count, system=False, lengths=lengths, ridge=ridge))
    n_rows, (_, periods, series) = method.n_rows(lengths), values.shape
    if series * method.past > periods and not (method.cva or method.gls):
        return _on_time_side(values, lengths, ridge, method, count, fused)
    regression = regress(values, lengths, ridge, method)
    directions, singular_values = _scaled(*principal_directions(regression.coefficients().mT, count, fused), n_rows)
    equals_pca = regression.past.freedom() > n_rows - 0.5
    return Weights(regression.past.expand(directions), singular_values, regression.canonical, equals_pca)


def _on_time_side(values: Tensor, lengths: Tensor, ridge: Tensor, method: Method, count: int, fused: bool) -> Weights:
    """Weight a wide panel by the identity without stacking it: one product of its periods serves every lag."""
    window, n_rows, products = method.window(values, lengths), method.n_rows(lengths), values @ values.mT
    spans = [slice(first, first + window.shape[1]) for first in range(method.past + method.future)]
    inside = window * window.mT
    past, future = (
        sum(products[:, span, span] for span in side) * inside for side in (spans[: method.past], spans[method.past :])
    )
    root, scores = whiten_wide(past, method.past * values.shape[-1], ridge)
    squares, directions = leading_eigen(scores.mT @ future @ scores, count, fused=fused)
    directions, singular_values = _scaled(squares / n_rows[:, None], directions, n_rows)
    on_rows = (root @ directions * window).mT
    matrix = torch.cat([on_rows @ values[:, span] for span in spans[: method.past]], -1).mT
    equals_pca = torch.linalg.vector_norm(scores, dim=(1, 2)).square() > n_rows - 0.5
    return Weights(matrix, singular_values, torch.zeros_like(equals_pca), equals_pca)


def _scaled(squares: Tensor, directions: Tensor, n_rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the directions times the roots of their singular values, and those values."""
    singular_values = (squares * above_rounding(squares)).sqrt()
    return directions * (singular_values * n_rows[:, None]).sqrt()[:, None], singular_values
