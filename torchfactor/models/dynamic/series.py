"""The M-step of the series: loadings, variances and AR coefficients, in the notation of `em.py` and `links.py`.

The unseen data are the factors and the slow series' high-frequency values, never the errors: with those
unseen too, the observations would pin the loadings to their starting values.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.linalg import narrow_product, outer, pack, packed_outer, solve_packed
from torchfactor.models.dynamic.infer import Path, Posterior
from torchfactor.models.dynamic.links import Links, add_at, gap_moments, pick
from torchfactor.models.dynamic.problem import Params, Problem

MAX_PERSISTENCE = 0.999


class LinkMoments(NamedTuple):
    """Expected products of (series, factors), summed over each series' links of each gap."""

    counts: Tensor  # (batch, series, gaps)
    products: Tensor  # (batch, series, gaps, 3, r + 1, r + 1): now with now, now with before, before with before


def update_series(problem: Problem, params: Params, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor]:
    """Return new loadings, innovation variances and AR coefficients."""
    if problem.links is None:
        gram, cross, squares, counts = _white_moments(problem, posterior)
        loadings = regress(problem, gram, cross)
        noise = (squares - torch.linalg.vecdot(loadings, cross)) / counts
        return loadings, torch.maximum(noise, problem.floor), params.persistence

    assert posterior.path is not None
    gaps = problem.links.gaps[:, None]
    moments = _fast_links(problem.links, posterior.path, problem.structure.presample, params.loadings.shape[-1])
    if problem.aggregates is not None:
        slow = _slow_links(problem.aggregates.covered, posterior.path, gaps.shape[-1])
        moments = LinkMoments(*(torch.cat(parts, 1) for parts in zip(moments, slow, strict=True)))
    # Two conditional steps (Meng and Rubin 1993): generalised least squares, then the errors' own parameters.
    decay, rel_var = gap_moments(params.persistence[..., None], gaps)
    weights = torch.stack([torch.ones_like(decay), -2 * decay, decay**2], -1) / rel_var[..., None]
    joint = (weights[..., None, None] * moments.products).sum((2, 3))
    joint = (joint + joint.mT) / 2
    loadings = regress(problem, pack(joint[..., 1:, 1:]), joint[..., 1:, 0])
    error = pad(-loadings, (1, 0), value=1)
    errors = (moments.products * outer(error, error)[:, :, None, None]).sum((-2, -1))
    return loadings, *_update_errors(errors, moments.counts, gaps, params.persistence, problem.floor)


def regress(problem: Problem, gram: Tensor, cross: Tensor) -> Tensor:
    """Solve packed normal equations (batch, series or 1, ...) with (batch, series, r) for the free loadings."""
    if problem.free is None:
        return solve_packed(gram, cross, problem.panels.fused)
    return restricted_solve(gram, cross, problem.free.loadings, problem.panels.fused)


def restricted_solve(gram: Tensor, cross: Tensor, free: Tensor, fused: bool) -> Tensor:
    """Solve each equation's packed normal equations with the coefficients outside `free` fixed at zero."""
    return solve_packed(
        gram * packed_outer(free[:1], free[:1]) + pack((1 - free[:1]).diag_embed()), cross * free, fused
    )


def _white_moments(problem: Problem, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    panels, second = problem.panels, posterior.second
    gram = second.sum(1, keepdim=True) if panels.balanced else narrow_product(panels.observed.mT, second)
    cross = narrow_product(panels.values.mT, posterior.means)
    if problem.aggregates is None or posterior.path is None:
        return gram, cross, panels.squares, panels.counts
    covered = problem.aggregates.covered
    slow = _slow_sums(covered, posterior.path.products[:, :, 0])
    fast = (gram.expand(-1, cross.shape[1], -1), cross, panels.squares, panels.counts)
    extra = (pack(slow[..., 1:, 1:]), slow[..., 1:, 0], slow[..., 0, 0], covered.sum(1))
    gram, cross, squares, counts = (torch.cat(parts, 1) for parts in zip(fast, extra, strict=True))
    return gram, cross, squares, counts


def _slow_sums(weights: Tensor, products: Tensor) -> Tensor:
    """Sum products (batch, time, size, size) with each slow series' weights; keep its own value and the factors."""
    slow, size = weights.shape[-1], products.shape[-1]
    series, factors = (torch.arange(count, device=weights.device) for count in (slow, size - slow))
    kept = torch.cat([series[:, None] + size - slow, factors.expand(slow, -1)], 1)
    sums = (weights.mT @ products.flatten(2)).unflatten(-1, (size, size))
    return sums[:, series[:, None, None], kept[:, :, None], kept[:, None]]


def _slow_links(covered: Tensor, path: Path, kinds: int) -> LinkMoments:
    pairs = covered[:, 1:] * covered[:, :-1]
    first, own = covered - pad(pairs, (0, 0, 1, 0)), path.products[:, :, 0]
    linked = torch.stack([_slow_sums(pairs, x) for x in (own[:, 1:], path.products[:, 1:, 1], own[:, :-1])], 2)
    products = torch.stack([pad(_slow_sums(first, own)[:, :, None], (0, 0, 0, 0, 0, 2)), linked], 2)
    counts = torch.stack([first.sum(1), pairs.sum(1)], -1)
    return LinkMoments(pad(counts, (0, kinds - 2)), pad(products, (0, 0, 0, 0, 0, 0, 0, kinds - 2)))


def _fast_links(links: Links, path: Path, presample: int, size: int) -> LinkMoments:
    means = path.means[:, presample:, :size].contiguous()
    band = path.products[:, presample:, :, :size, :size].contiguous()
    (present, now, before, sums), distant = links.adjacent, links.distant
    (batch, series, _), kinds, depth = sums.shape, links.gaps.shape[1], band.shape[2]

    earlier = distant.period - distant.gap
    ends = [
        torch.cat([value[..., None], pick(means, period)], -1) * distant.present[..., None]
        for value, period in ((distant.now, distant.period), (distant.before, earlier))
    ]
    listed = outer(torch.stack([ends[0], ends[0], ends[1]], 2), torch.stack([ends[0], ends[1], ends[1]], 2))
    places = torch.stack([distant.period * depth, distant.period * depth + distant.gap, earlier * depth], -1)
    listed[..., 1:, 1:] = pick(band.flatten(1, 2), places) * distant.present[..., None, None, None]
    products = add_at(listed.new_zeros(batch, series * kinds, *listed.shape[2:]), distant.slot, listed)
    counts = add_at(listed.new_zeros(batch, series * kinds), distant.slot, distant.present)
    products, counts = products.unflatten(1, (series, kinds)), counts.unflatten(1, (series, kinds))

    adjacent, both = products[:, :, 1], torch.cat([means[:, 1:], means[:, :-1]], -1).mT
    with_now, with_before = ((both @ values).mT.unflatten(-1, (2, size)) for values in (now, before))
    factors = torch.cat([band[:, 1:, :2], band[:, :-1, :1]], 2).flatten(2)
    counts[:, :, 1], adjacent[..., 0, 0] = sums[..., 0], sums[..., 1:]
    adjacent[..., 1:, 1:] = (factors.mT @ present).mT.unflatten(-1, (3, size, size))
    adjacent[..., 0, 1:] = torch.cat([with_now, with_before[:, :, 1:]], 2)
    adjacent[..., 1:, 0] = torch.cat([with_now[:, :, :1], with_before], 2)
    return LinkMoments(counts, products)


def _update_errors(errors: Tensor, counts: Tensor, gaps: Tensor, rho: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """Improve each AR coefficient by one scoring step on its exact likelihood, with the variance profiled out.

    `errors` (batch, series, gaps, 3) holds the sums of e[t]², e[t] e[t - g] and e[t - g]².
    """
    now, crossed, before = errors.unbind(-1)
    total = counts.sum(-1)

    def profile(rho: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        decay, rel_var = gap_moments(rho[..., None], gaps)
        squares = (now - 2 * decay * crossed + decay**2 * before) / rel_var
        variance = squares.sum(-1) / total
        noise = torch.maximum(variance, floor)
        return (
            total * (noise.log() + variance / noise) + (counts * rel_var.log()).sum(-1),
            noise,
            decay,
            rel_var,
            squares,
        )

    _, noise, decay, rel_var, squares = profile(rho)
    decay_slope = gaps * rho[..., None].pow((gaps - 1).clamp_min(0))
    var_slope = 2 * (rho / (1 - rho**2))[..., None] - 2 * decay * decay_slope / (1 - decay**2)
    scaled = decay_slope / (rel_var * noise[..., None])
    slope = (2 * scaled * (decay * before - crossed) + var_slope * (counts - squares / noise[..., None])).sum(-1)
    curvature = (2 * scaled * decay_slope * before + counts * var_slope**2).sum(-1)
    move = -slope / (curvature + 1)  # The one keeps a series without adjacent observations in bounds.
    trials = torch.stack([rho + move, rho + move / 8, rho]).clamp(-MAX_PERSISTENCE, MAX_PERSISTENCE)
    deviance, noise, *_ = profile(trials)
    # The longest move that does no harm beyond rounding: picking the best would let rounding decide.
    harmless = deviance <= deviance[-1] + 64 * torch.finfo(rho.dtype).eps * total * (1 + noise[-1].log().abs())
    choice = harmless.to(torch.uint8).argmax(0, keepdim=True)
    return noise.gather(0, choice)[0], trials.gather(0, choice)[0]
