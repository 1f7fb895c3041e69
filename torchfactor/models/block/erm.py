"""The expectation and restricted maximisation (ERM) algorithm of Cicconi (2008, section 3), in tensors.

The factors' posterior precision is an arrowhead matrix: given the core, the leaves are independent. They are
eliminated by a Schur complement, so an iteration is linear in the series however many blocks there are.

In subscripts, b is the batch, j a leaf block, t time, k and l factors of the core, and q and s those of a leaf.
Whatever depends only on which cells are observed has a single period when the batch is balanced.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.linalg import diagonal, eye_like, inverse_and_logdet, orthonormalise, outer
from torchfactor.core.loop import Outcome
from torchfactor.models.block.layout import Slots, Structure
from torchfactor.models.common.components import regress_series
from torchfactor.models.common.panels import Panels


class State(NamedTuple):
    loadings: Tensor  # (batch, series, packed)
    noise: Tensor  # (batch, series)
    factors: Tensor  # (batch, time, common): the latest estimate, which the angle is measured from


class Posterior(NamedTuple):
    core: Tensor  # (b, t, k)
    leaves: Tensor  # (b, j, t, q)
    core_cov: Tensor  # (b, t, k, l)
    mixed_cov: Tensor  # (b, j, t, q, k)
    leaf_cov: Tensor  # (b, j, t, q, s)
    loglik: Tensor  # (b,)


class Solution(NamedTuple):
    """Where the iterations ended, and the estimates at those parameters."""

    outcome: Outcome[State]
    factors: Tensor  # (batch, time, common)
    block_factors: Tensor  # (batch, time, block factors)
    loglik: Tensor


def sum_by_block(slots: Slots, values: Tensor) -> Tensor:
    """Sum values (batch, series, ...) into (batch, blocks, ...); they must be zero for series in no block."""
    total = values.new_zeros(len(values), len(slots.used), *values.shape[2:])
    return total.index_add_(1, slots.owners, values)


def infer(structure: Structure, panels: Panels, loadings: Tensor, noise: Tensor) -> Posterior:
    """Find the factors' distribution given each period's observed series."""
    leaves, observed = structure.leaves, _observed(panels)
    on_leaf = loadings[..., leaves.span]
    on_core = loadings.new_zeros(*noise.shape, structure.n_core).scatter_add_(
        2, structure.core_columns.expand(len(noise), -1, -1), loadings[..., : leaves.span.start]
    )
    leaf_weights, core_weights = on_leaf / noise[..., None], on_core / noise[..., None]

    own = sum_by_block(leaves, observed[..., None, None] * outer(leaf_weights, on_leaf)[:, :, None])
    coupling = sum_by_block(leaves, observed[..., None, None] * outer(leaf_weights, on_core)[:, :, None])
    conditional_cov, leaf_logdets = inverse_and_logdet(own + eye_like(own), panels.fused)
    response = torch.einsum("bjtqs,bjtsk->bjtqk", conditional_cov, coupling)
    products = outer(core_weights, on_core)
    information = (observed.mT @ products.flatten(2)).unflatten(-1, products.shape[2:])
    schur = information - torch.einsum("bjtqk,bjtql->btkl", coupling, response)
    core_cov, core_logdets = inverse_and_logdet(schur + eye_like(schur), panels.fused)

    leaf_signal = sum_by_block(leaves, panels.values.mT[..., None] * leaf_weights[:, :, None])
    signal = panels.values @ core_weights - torch.einsum("bjtqk,bjtq->btk", response, leaf_signal)
    core = torch.einsum("btkl,btl->btk", core_cov, signal)
    conditional_mean = torch.einsum("bjtqs,bjts->bjtq", conditional_cov, leaf_signal)
    mixed_cov = -torch.einsum("bjtqk,btkl->bjtql", response, core_cov)

    logdets = (leaf_logdets.sum((1, 2)) + core_logdets.sum(1)) * (panels.lengths if panels.balanced else 1)
    explained = (core * signal).sum((1, 2)) + (conditional_mean * leaf_signal).sum((1, 2, 3))
    independent = (panels.counts * (2 * math.pi * noise).log() + panels.squares / noise).sum(-1)
    return Posterior(
        core,
        conditional_mean - torch.einsum("bjtqk,btk->bjtq", response, core),
        core_cov,
        mixed_cov,
        conditional_cov - torch.einsum("bjtqk,bjtsk->bjtqs", mixed_cov, response),
        -0.5 * (independent + logdets - explained),
    )


def step(structure: Structure, panels: Panels, state: State) -> tuple[State, Tensor]:
    """Run one iteration; return the new state and the old parameters' log likelihood.

    The restricted step, eqs. (10) and (11), is each series' regression on the factors that it loads on.
    """
    posterior = infer(structure, panels, state.loadings, state.noise)
    gram, cross = _moments(structure, panels, posterior)
    free = structure.free
    loadings, noise = regress_series(panels, gram * outer(free, free) + torch.diag_embed(1 - free), cross * free)
    return State(loadings, noise, posterior.core[..., : structure.n_factors]), posterior.loglik


def angle(old: State, new: State) -> Tensor:
    """Measure the angle between two estimates of the common factors, in radians.

    With several factors its sine is the root sum of squares of the principal angles' sines. The sine is taken
    from a residual, since a cosine cannot resolve small angles.
    """
    before, after = orthonormalise(old.factors), orthonormalise(new.factors)
    return (after - before @ (before.mT @ after)).square().sum((1, 2)).sqrt().clamp_max(1).asin()


def _by_factor(structure: Structure, core: Tensor, leaves: Tensor) -> tuple[Tensor, Tensor]:
    """Sort values of the core (b, t, k) and the leaves (b, j, t, q) into common and block factors' values."""
    joined = torch.cat([core, leaves.transpose(1, 2).flatten(2)], -1)
    return core[..., : structure.n_factors].contiguous(), joined[..., structure.sources]


def estimates(structure: Structure, panels: Panels, loadings: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the posterior means of the common and the block factors, and the log likelihood."""
    posterior = infer(structure, panels, loadings, noise)
    return *_by_factor(structure, posterior.core, posterior.leaves), posterior.loglik


def standard_errors(structure: Structure, panels: Panels, loadings: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the posterior standard deviations of the common and the block factors."""
    posterior = infer(structure, panels, loadings, noise)
    core, leaves = diagonal(posterior.core_cov).sqrt(), diagonal(posterior.leaf_cov).sqrt()
    return _by_factor(structure, core.expand_as(posterior.core), leaves.expand_as(posterior.leaves))


def _observed(panels: Panels) -> Tensor:
    return (panels.observed[:, :1] if panels.balanced else panels.observed).mT


def _moments(structure: Structure, panels: Panels, posterior: Posterior) -> tuple[Tensor, Tensor]:
    """Sum, over each series' observed periods, its factors' second moments and products with the data."""
    core, leaves, core_cov, mixed_cov, leaf_cov, _ = posterior
    owners, observed = structure.leaves.owners, _observed(panels)
    if panels.balanced:
        periods = core.shape[1]
        core_second = periods * core_cov + (core.mT @ core)[:, None]
        mixed = periods * mixed_cov + torch.einsum("bjtq,btk->bjqk", leaves, core)[:, :, None]
        leaf_second = periods * leaf_cov + (leaves.mT @ leaves)[:, :, None]
    else:
        core_second = core_cov + outer(core, core)
        mixed, leaf_second = mixed_cov + outer(leaves, core[:, None]), leaf_cov + outer(leaves, leaves)

    def over_observed(weights: Tensor, by_block: Tensor) -> Tensor:
        return torch.einsum("bit,bit...->bi...", weights, by_block.index_select(1, owners))

    def own(values: Tensor, columns: Tensor) -> Tensor:
        return values.gather(-1, columns.expand(*values.shape[:-1], -1))

    columns = structure.core_columns
    pairs = (columns[:, :, None] * structure.n_core + columns[:, None]).flatten(1)
    top = own(observed @ core_second.flatten(2), pairs).unflatten(-1, (columns.shape[1], -1))
    side = own(over_observed(observed, mixed), columns[:, None])
    gram = torch.cat([torch.cat([top, side.mT], -1), torch.cat([side, over_observed(observed, leaf_second)], -1)], -2)
    return gram, torch.cat([own(panels.values.mT @ core, columns), over_observed(panels.values.mT, leaves)], -1)
