"""One iteration (after Camacho and Lopez-Buenache 2021) in tensor operations: the reference for the kernel.

Series i of group g is x[t, i] = f[t]' l[i] + h[g, t]' m[i] + e[t, i]. In the code, `common` goes with the common
factors f and `own` with the group's factors h. Blocks of factors are laid out as in `state`.
"""

import torch
from torch import Tensor

from torchfactor.core.linalg import cholesky, diagonal, ridged, solve_spd
from torchfactor.core.trees import take
from torchfactor.models.common.panels import Panels
from torchfactor.models.grouped.state import (
    Assessment,
    Candidates,
    Pool,
    State,
    factor_price,
    leading,
    membership,
    ridge,
)


def advance(pool: Pool, candidates: Candidates, state: State, move: bool) -> tuple[Assessment, Tensor]:
    """Choose the ranks, the groups if series may `move`, and the loadings; then impute and improve the factors."""
    panels = take(pool.panels, candidates.panel)
    found, spares = _assess(panels, candidates, state, move)
    (factors, groups, _), loadings, _ = found
    inside = membership(groups, factors.shape[1] - 1).mT[..., None]
    common, own = loadings[:, None, :, 0], loadings[:, None, :, 1] * inside
    fitted = _side_by_side(factors) @ _side_by_side(torch.cat([common, own], 1)).mT
    filled = torch.addcmul(panels.values, 1 - panels.observed, fitted)
    # Least squares for all factors at once, up to a change of basis: the common ones answer to the part of
    # their loadings that the groups' loadings cannot explain.
    explained = own @ solve_spd(ridged(own.mT @ own), own.mT @ common)
    weights = torch.cat([common - explained.sum(1, keepdim=True), own + spares[:, None] * inside], 1)
    improved = (filled @ _side_by_side(weights)).unflatten(-1, (factors.shape[1], -1)).transpose(1, 2)
    return found, improved


def _assess(panels: Panels, candidates: Candidates, state: State, move: bool) -> tuple[Assessment, Tensor]:
    """Return the assessment, and each series' weights (batch, series, width) on its group's spare factors."""
    n_groups, width = state.factors.shape[1] - 1, state.factors.shape[-1]
    factors = _orthonormal(state.factors * leading(candidates.high, width)[:, :, None])
    lower, whitened = _regress(panels, factors)
    # Each regressor is made orthogonal to those before it, so one regression prices every rank.
    shared, gains = whitened.square().split(width, -1)
    inside = membership(state.groups, n_groups)
    ranks = _choose_ranks(panels, candidates, (gains * inside[..., None]).sum(1), inside.sum(1))
    active = leading(ranks[:, 1:], width)
    residuals = panels.squares[..., None] - shared.sum(-1) - (gains * active[:, None]).sum(-1)
    tried = (candidates.high[:, None, 1:] > 0) if move else inside
    residuals = residuals.clamp_min(0).masked_fill(~tried, torch.inf)
    groups = _reassign(residuals, state.groups, ranks[:, 1:].maximum(candidates.smallest[:, None]), panels.squares)

    lower = lower.take_along_dim(groups[..., None, None, None], 2)[:, :, 0]
    whitened = whitened.take_along_dim(groups[..., None, None], 2)[:, :, 0]
    used = leading(width + ranks.gather(1, groups + 1), 2 * width)
    loadings = torch.linalg.solve_triangular(lower.mT, (whitened * used)[..., None], upper=True)
    found = Assessment(State(factors, groups, ranks), loadings[..., 0].unflatten(-1, (2, width)), residuals)
    return found, (whitened * ~used)[..., width:]


def _side_by_side(blocks: Tensor) -> Tensor:
    return blocks.transpose(1, 2).flatten(2)


def _orthonormal(factors: Tensor) -> Tensor:
    """Run modified Gram-Schmidt on the common factors, then on each group's. A dependent column becomes zero."""
    floors = torch.finfo(factors.dtype).eps * factors.square().sum(2)
    factors = factors.clone()
    for blocks in (slice(0, 1), slice(1, None)):
        for column in range(factors.shape[-1]):
            vector = factors[:, blocks, :, column]
            squares = vector.square().sum(-1)
            vector *= squares.rsqrt().masked_fill(squares <= floors[:, blocks, column], 0)[..., None]
            later = [factors[:, blocks, :, column + 1 :]] + ([factors[:, 1:]] if blocks.start == 0 else [])
            for columns in later:
                columns -= vector[..., None] * (vector[..., None, :] @ columns)
    return factors


def _regress(panels: Panels, factors: Tensor) -> tuple[Tensor, Tensor]:
    """Regress each series, over its observed periods, on the common factors and each group's.

    Returns:
        Cholesky factors of the regressors' moments (batch, series, groups, 2 width, 2 width), and the
        coefficients on the orthonormalised regressors (batch, series, groups, 2 width).
    """
    own = factors[:, 1:]
    regressors = torch.cat([factors[:, :1].expand_as(own), own], -1).transpose(1, 2)
    cross = (panels.values.mT @ regressors.flatten(2)).unflatten(-1, regressors.shape[2:])
    products = regressors[..., None] * regressors[..., None, :]
    observed = panels.observed[..., :1] if panels.balanced else panels.observed
    gram = (observed.mT @ products.flatten(2)).unflatten(-1, products.shape[2:])
    diagonal(gram).add_(ridge(gram.dtype))
    lower = cholesky(gram)
    return lower, torch.linalg.solve_triangular(lower, cross[..., None], upper=False)[..., 0]


def _choose_ranks(panels: Panels, candidates: Candidates, gains: Tensor, sizes: Tensor) -> Tensor:
    """Minimise the PIC over each group's rank, given what each factor explains (batch, groups, width)."""
    costs = (factor_price(sizes, panels.lengths, candidates.scale)[..., None] - gains).cumsum(-1)
    low, high = candidates.low[:, 1:], candidates.high[:, 1:]
    width = gains.shape[-1]
    # With more factors than half its series, a small group would be a place to fit noise series one by one.
    allowed = leading(high.minimum(sizes // 2).maximum(low), width) & ~leading(low - 1, width)
    ranks = (costs.masked_fill(~allowed, torch.inf).argmin(-1) + 1).minimum(high)
    return torch.cat([candidates.high[:, :1], ranks], 1)


def _reassign(residuals: Tensor, groups: Tensor, least: Tensor, squares: Tensor) -> Tensor:
    """Move each series to the group that fits it best, but leave each group its `least` (batch, groups) size."""
    best, favourites = residuals.min(-1)
    gains = residuals.gather(2, groups[..., None])[..., 0] - best
    # A gain within the ridge's effect is a tie.
    gains = gains.masked_fill(gains <= 100 * ridge(gains.dtype) * squares, 0)
    order = gains.argsort(stable=True)
    ordered = groups.gather(1, order)
    places = membership(ordered, least.shape[1]).cumsum(1).gather(2, ordered[..., None])[..., 0]
    staying = torch.zeros_like(groups, dtype=torch.bool).scatter(1, order, places <= least.gather(1, ordered))
    return groups.where(staying | (gains == 0), favourites)
