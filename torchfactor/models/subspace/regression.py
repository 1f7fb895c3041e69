"""The regression of the stacked future on the stacked past (Kapetanios 2002, sections 2.1, 2.2 and 4).

The row of period t has x[t - past], ..., x[t - 1] as regressors, and x[t], ..., x[t + future - 1] as targets.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.eigen import leading_eigen
from torchfactor.models.subspace.whitening import Whitening, whiten

# Candidates for the ridge, as powers of ten: from next to nothing to where only the scale still changes.
_RIDGE_GRID = (-3, 4, 43)


class Method(NamedTuple):
    """The options that the regression depends on."""

    past: int
    future: int
    cva: bool = False
    gls: bool = False

    def n_rows(self, lengths: Tensor) -> Tensor:
        """Count the periods (batch,) that have a whole past and a whole future."""
        return lengths - self.past - self.future + 1

    def window(self, values: Tensor, lengths: Tensor) -> Tensor:
        """Return (batch, rows, 1): one for each such period, from period `past` on, and zero for padding."""
        rows = torch.arange(values.shape[1] - self.past - self.future + 1, device=values.device)
        return (rows < self.n_rows(lengths)[:, None]).to(values.dtype)[..., None]

    def stack(self, values: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return those periods' past (batch, rows, past * series) and future, each with its oldest first."""
        both = values.flatten(1).unfold(1, (self.past + self.future) * values.shape[2], values.shape[2])
        window, split = self.window(values, lengths), self.past * values.shape[2]
        return both[..., :split] * window, both[..., split:] * window


class Regression(NamedTuple):
    """The weighted coefficients, whose leading left singular vectors define the factors."""

    past: Whitening
    future: Whitening | None  # With canonical weights
    canonical: Tensor  # (batch,) whether the panel uses them
    targets: Tensor  # (batch, rows, columns): the weighted future

    def coefficients(self) -> Tensor:
        """Return (batch, whitened past, columns)."""
        return self.past.scores.mT @ self.targets


def regress(
    values: Tensor, lengths: Tensor, ridge: Tensor, method: Method, canonical: Tensor | None = None
) -> Regression:
    """Regress complete panels (batch, time, series).

    An iteration passes `canonical`, as found at its start. Ranks are then not needed, and nothing is read
    from the device.
    """
    exact = canonical is None
    before, after = method.stack(values, lengths)
    past, future = whiten(before, ridge, exact=exact), None
    predicted = iterate_var(values, lengths, method, exact).future() if method.gls else after
    n_rows = method.n_rows(lengths)
    size = n_rows.to(values.dtype).sqrt()[:, None, None]
    targets = predicted / size if method.cva else predicted.div_(size)
    if method.cva:
        future = whiten(after, ridge, exact=exact)
        if canonical is None:
            # Where the two spaces must meet, canonical correlations are one whatever the data. The paper
            # turns to identity weights for wide panels too.
            canonical = (ridge > 0) | (past.freedom() + future.freedom() < n_rows + 0.5)
        weighted = future.apply(predicted) if method.gls else future.scores
        weighted = pad(weighted, (0, targets.shape[-1] - weighted.shape[-1]))
        targets = weighted.where(canonical[:, None, None], targets)
    elif canonical is None:
        canonical = torch.zeros_like(lengths, dtype=torch.bool)
    return Regression(past, future, canonical, targets)


class IteratedVar(NamedTuple):
    """A VAR of order `past`, and what it predicts from each period of the regression."""

    regressors: Whitening
    coefficients: Tensor  # (batch, whitened past, series)
    paths: Tensor  # (batch, rows, (past + future) * series): the past, then the predictions
    split: int  # past * series

    def future(self) -> Tensor:
        return self.paths[..., self.split :]


def iterate_var(values: Tensor, lengths: Tensor, method: Method, exact: bool = True) -> IteratedVar:
    """Find the generalised least squares fit of the future (Kapetanios 2002, section 4).

    Each innovation enters the errors of `future` rows, so their covariance is singular. The best affine
    estimate is then the one that explains all rows by a single sequence of innovations with the least sum of
    squares. That is a VAR fitted by least squares and iterated, so the covariance is never formed.
    """
    before, current = Method(method.past, 1).stack(values, lengths)
    regressors, split = whiten(before, exact=exact), before.shape[-1]
    coefficients = regressors.scores.mT @ current
    paths = method.stack(values, lengths)[0]
    for _ in range(method.future):
        paths = torch.cat([paths, regressors.apply(paths[..., -split:]) @ coefficients], -1)
    return IteratedVar(regressors, coefficients, paths, split)


def choose_ridge(values: Tensor, lengths: Tensor, past: int) -> Tensor:
    """Choose each panel's ridge (batch,) by generalised cross-validation of one-step predictions.

    Longer futures overlap from row to row, which would leak the row that is left out into the others.
    """
    method = Method(past, 1)
    # Centred series sum to zero, which gives the left-out row away. An intercept takes that direction out.
    window = method.window(values, lengths)
    before, current = (
        rows.addcmul_(window, rows.sum(1, keepdim=True) / window.sum(1, keepdim=True), value=-1)
        for rows in method.stack(values, lengths)
    )
    if before.shape[-1] > before.shape[-2]:
        squares, paths = leading_eigen(before @ before.mT, before.shape[-2])
        cross_squares = (paths.mT @ current).square().sum(-1) * squares
    else:
        squares, directions = leading_eigen(before.mT @ before, before.shape[-1])
        cross_squares = (directions.mT @ (before.mT @ current)).square().sum(-1)
    # Near interpolation the score is a ratio of two small differences.
    squares, cross_squares = squares.double().clamp_min(0)[:, None], cross_squares.double()[:, None]
    grid = torch.logspace(*_RIDGE_GRID, dtype=torch.float64, device=values.device)
    penalty = grid[:, None] * squares.sum(-1, keepdim=True) / before.shape[-1]
    explained = (cross_squares * (squares + 2 * penalty) / (squares + penalty).square()).sum(-1)
    residual = current.double().square().sum((1, 2))[:, None] - explained
    spare = method.n_rows(lengths)[:, None] - 1 - (squares / (squares + penalty)).sum(-1)
    return grid[(residual / spare.square()).argmin(-1)].to(values.dtype)


def states(values: Tensor, weights: Tensor) -> Tensor:
    """Apply weights (batch, past * series, factors) to the past of every period, and of the one after.

    Periods before the sample count as zero. Returns (batch, time + 1, factors).
    """
    (batch, periods, series), count = values.shape, weights.shape[-1]
    past = weights.shape[1] // series
    by_lag = weights.mT.reshape(batch, count * past, series) @ values.mT
    total = values.new_zeros(batch, count, periods + 1)
    for position, part in enumerate(by_lag.unflatten(1, (count, past)).unbind(2)):
        lag = past - position
        total[..., lag:] += part[..., : periods + 1 - lag]
    return total.mT
