"""The weights that turn the past into factors: K = S^(1/2) V' Gp^(-1/2) (Kapetanios 2002, section 2.1)."""

from typing import NamedTuple

from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.models.components import principal_directions
from torchfactor.models.subspace.regression import Method, regress
from torchfactor.models.subspace.whitening import above_rounding


class Weights(NamedTuple):
    matrix: Tensor  # (batch, past * series, factors), oldest period first; zero beyond the data's rank
    singular_values: Tensor  # (batch, factors)
    canonical: Tensor  # (batch,) whether canonical weights were used
    equals_pca: Tensor  # (batch,) whether the past fits the future perfectly


def estimate_weights(
    values: Tensor, lengths: Tensor, ridge: Tensor, method: Method, count: int, fused: bool
) -> Weights:
    """Find the weights of `count` factors for complete panels (batch, time, series).

    Without a ridge, a factor's mean square is its singular value.
    """
    regression, n_rows = regress(values, lengths, ridge, method), method.n_rows(lengths)
    scores, targets = regression.past.scores, regression.targets
    if targets.shape[-1] > 2 * targets.shape[-2]:
        squares, directions = leading_eigen(scores.mT @ (targets @ targets.mT) @ scores, count, fused=fused)
    else:
        squares, directions = principal_directions(regression.coefficients().mT, count, fused)
    singular_values = (squares * above_rounding(squares)).sqrt()
    matrix = regression.past.expand(directions * (singular_values * n_rows[:, None]).sqrt()[:, None])
    return Weights(matrix, singular_values, regression.canonical, regression.past.freedom() > n_rows - 0.5)
