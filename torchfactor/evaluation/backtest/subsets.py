"""Least squares on every subset of the predictors, at a few operations a subset.

A subset's last predictor is made orthogonal to the others. Two subsets that differ only in their last predictors
then give their union by one step of Cholesky's method, so each size follows from the one before.
"""

import math
from functools import lru_cache
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfactor.core.errors import LimitError
from torchfactor.core.linalg import diagonal
from torchfactor.evaluation.backtest.equations import Moments, Solutions, nested, whiten

MAX_SUBSETS = 2_000_000


class Unions(NamedTuple):
    """The subsets of one size in lexical order, each as the union of two that are one smaller."""

    parent: np.ndarray  # (subsets,) the one without its last predictor
    sibling: np.ndarray  # the one without its last but one
    pair: np.ndarray  # those two predictors, as a position in a flattened square
    last: np.ndarray


def count_subsets(predictors: int, max_size: int) -> int:
    """Count the subsets with 1 to `max_size` members, and refuse too many."""
    count = sum(math.comb(predictors, size) for size in range(1, min(max_size, predictors) + 1))
    if count > MAX_SUBSETS:
        raise LimitError(f"{predictors} predictors have {count:,} subsets, past the limit of {MAX_SUBSETS:,}")
    return count


def subset_names(names: list[str], max_size: int) -> tuple[str, ...]:
    """Name the subsets in the order of `search`."""
    sizes = range(1, min(max_size, len(names)) + 1)
    return tuple(map(" + ".join, chain.from_iterable(combinations(names, size) for size in sizes)))


def subset_sizes(predictors: int, max_size: int) -> Tensor:
    """Return the number of members (subsets,) in the order of `search`."""
    counts = [math.comb(predictors, size) for size in range(1, min(max_size, predictors) + 1)]
    return torch.repeat_interleave(torch.tensor(counts)) + 1


@lru_cache(maxsize=4)
def _unions(predictors: int, max_size: int) -> list[Unions]:
    levels, last = [], np.arange(predictors)
    for _ in range(min(max_size, predictors) - 1):
        later = predictors - 1 - last
        parent = np.repeat(np.arange(len(last)), later)
        sibling = parent + 1 + np.arange(len(parent)) - (later.cumsum(0) - later)[parent]
        levels.append(Unions(parent, sibling, last[parent] * predictors + last[sibling], last[sibling]))
        last = last[sibling]
    return levels


def search(moments: Moments, fixed: int, max_size: int) -> Solutions:
    """Solve the equations with the first `fixed` terms and each subset of the others, the smaller subsets first."""
    terms = torch.arange(fixed, device=moments.gram.device)
    lower, white = whiten(moments, terms)
    explained = torch.linalg.solve_triangular(lower, moments.gram[:, :fixed, fixed:], upper=False)
    gram = moments.gram[:, fixed:, fixed:] - explained.mT @ explained
    rest = torch.stack([moments.cross, moments.latest], -1)[:, fixed:] - explained.mT @ white

    # From here on the equations are the last axis, so that picking subsets copies whole rows.
    products, floor = gram.flatten(1).T.contiguous(), 1e-10 * diagonal(moments.gram)[:, fixed:].T.contiguous()
    variance, cross, latest = diagonal(gram).T, rest[..., 0].T, rest[..., 1].T
    before = [values[:, -1] for values in nested(moments, terms)]
    factor: list[Tensor] = []
    least, levels = floor, []
    for unions in (*_unions(gram.shape[-1], max_size), None):
        # A predictor that the others explain adds nothing.
        counts = variance > least
        scale = variance.rsqrt().masked_fill_(~counts, 0)
        fit, point = cross * scale, latest * scale
        forecast, squares, leverage, size = before
        level = [forecast.addcmul(fit, point), squares.addcmul(fit, fit, value=-1), leverage.addcmul(point, point)]
        levels.append([*level, size + counts])
        if unions is None:
            break
        parent, sibling, pair, last = (torch.as_tensor(index).to(gram.device) for index in unions)
        inherited, entry = [row.index_select(0, sibling) for row in factor], products.index_select(0, pair)
        for row, own in zip(factor, inherited, strict=True):
            entry.addcmul_(row.index_select(0, parent), own, value=-1)
        entry.mul_(scale.index_select(0, parent))
        variance = variance.index_select(0, sibling).addcmul_(entry, entry, value=-1)
        cross = cross.index_select(0, sibling).addcmul_(entry, fit.index_select(0, parent), value=-1)
        latest = latest.index_select(0, sibling).addcmul_(entry, point.index_select(0, parent), value=-1)
        factor, least = [*inherited, entry], floor.index_select(0, last)
        before = [values.index_select(0, parent) for values in levels[-1]]
    return Solutions(*(torch.cat(values).T for values in zip(*levels, strict=True)))
