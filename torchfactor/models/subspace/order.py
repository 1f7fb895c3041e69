"""The number of factors (Kapetanios 2002, section 2.3).

m is a candidate number, `most` the largest, and `n_rows` the periods in the regression of the future on the past.
"""

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import cholesky, diagonal, eye_like, logdet, orthonormalise
from torchfactor.models.subspace.regression import Method
from torchfactor.models.subspace.system import in_window
from torchfactor.models.subspace.whitening import whiten

RULES = ("aic", "hq", "bic", "rank")


def by_criterion(
    criterion: str, values: Tensor, lengths: Tensor, factors: Tensor, method: Method
) -> tuple[Tensor, Tensor]:
    """Minimise ln det of the residual covariance of the series on their first m factors, plus a penalty.

    Returns:
        The choice (batch,), and the criterion (batch, most) for 1 to `most` factors, less its value for none.
    """
    window, n_rows = method.window(values, lengths), method.n_rows(lengths).to(values.dtype)[:, None]
    current, basis = in_window(values, window, method), orthonormalise(in_window(factors, window, method))
    counts = torch.arange(1, factors.shape[-1] + 1, device=values.device)
    least = torch.finfo(values.dtype).eps ** 0.5

    # Regressing the factors on the series lowers the determinant by the same ratio as the reverse.
    series = whiten(current)
    shared = series.scores.mT @ basis
    full = 2 * diagonal(cholesky((1 + least) * eye_like(shared) - shared.mT @ shared)).log().cumsum(-1)
    shares = (current.mT @ basis).square().cumsum(-1) / current.square().sum(1)[..., None]
    diagonal_only = (1 - shares.nan_to_num(0)).clamp_min(least).log().sum(1)

    rank = series.freedom()[:, None]
    freedom = whiten(method.stack(values, lengths)[0]).freedom()[:, None]
    wide = rank + freedom > n_rows - 0.5
    # The free parameters of a regression of rank m. Its weights on the past are estimated too.
    free = torch.minimum(counts, rank) * (rank.where(~wide, values.shape[-1]) - counts).clamp_min(0)
    free = free + counts * torch.maximum(freedom, counts)
    rates: dict[str, Tensor | int] = {"aic": 2, "hq": 2 * n_rows.log().log().clamp_min(1), "bic": n_rows.log()}
    scores = diagonal_only.where(wide, full) + free * rates[criterion] / n_rows
    scores = scores.masked_fill(counts > n_rows / 2, torch.inf)
    return scores.argmin(-1) + 1, scores


def by_rank_test(
    values: Tensor, lengths: Tensor, method: Method, most: int, significance: float
) -> tuple[Tensor, Tensor]:
    """Test that the covariance of future and past, a Hankel matrix, has rank m, for m = 1, 2 and so on.

    The statistic is Bartlett's, from the canonical correlations after the first m. It is chi-squared only
    for a future of one period; longer ones overlap, and make it a weighted sum of squares. A chi-squared
    variable scaled to the same mean and variance stands in for that.

    Returns:
        The first rank (batch,) that is not rejected, or else `most`, and the p-values (batch, most).
    """
    past, future = (whiten(rows.double()) for rows in method.stack(values, lengths))
    cross = past.scores.mT @ future.scores
    # A series that repeats another one later has a canonical correlation of one.
    square = cross @ cross.mT * (1 - 1e-9)
    squares, directions = leading_eigen(square, most)
    beyond = (1 - squares).log().cumsum(-1) - logdet(cholesky(eye_like(square) - square))[:, None]
    ranks = past.freedom().round(), future.freedom().round()
    statistics = (method.n_rows(lengths) - (ranks[0] + ranks[1] + 1) / 2)[:, None] * beyond

    sides = [_autocovariances(side.scores, method.future) for side in (past, future)]
    leading = directions, orthonormalise(cross.mT @ directions)
    p_values = []
    for count in range(most):
        sides = [_without(side, vectors[..., count]) for side, vectors in zip(sides, leading, strict=True)]
        mean = (diagonal(sides[0]).sum(-1) * diagonal(sides[1]).sum(-1)).sum(-1)
        first, second = (side.flatten(2) @ side.flatten(2).mT for side in sides)
        scale = (first * second).sum((1, 2)) / mean
        tail = torch.special.gammaincc(mean / scale / 2, statistics[:, count].clamp_min(0) / scale / 2)
        p_values.append(tail.masked_fill(torch.minimum(*ranks) <= count + 1, 1))
    scores = torch.stack(p_values, -1)
    rejected = (scores < significance).cumprod(-1).sum(-1)
    return (rejected + 1).clamp_max(most), scores.to(values.dtype)


def _autocovariances(scores: Tensor, horizon: int) -> Tensor:
    """Return the products (batch, lags, k, k) of the scores with their leads and lags within the horizon."""
    lagged = [scores[:, lag:].mT @ scores[:, : scores.shape[1] - lag] for lag in range(horizon)]
    return torch.stack([*lagged, *(matrix.mT for matrix in lagged[1:])], 1)


def _without(matrices: Tensor, direction: Tensor) -> Tensor:
    """Project a unit vector (batch, k) out of both sides of matrices (batch, lags, k, k)."""
    column = direction[:, None, :, None]
    matrices = matrices - (matrices @ column) * column.mT
    return matrices - column * (column.mT @ matrices)
