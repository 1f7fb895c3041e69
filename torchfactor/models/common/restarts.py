"""Search for a higher peak of the likelihood from random starts, which run as members of one batch.

Every start gets a few iterations, and the most promising run to the end: the "em-EM" strategy of Biernacki, Celeux
and Govaert (2003). All panels get the same random numbers, so a result does not depend on the rest of its batch.
"""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchfactor.core.linalg import orthonormalise
from torchfactor.core.options import require_int
from torchfactor.core.random import Streams
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import in_slices, leaves, repeat, take, where
from torchfactor.models.common.panels import Panels

Data = TypeVar("Data")
Params = TypeVar("Params")
Result = TypeVar("Result")

MOST_STARTS = 1024
TRIAL_ITERATIONS = 10
FINALISTS = 2


def check_restarts(n_starts: object, seed: object) -> None:
    """Refuse impossible values of the options `n_starts` and `seed`."""
    require_int("n_starts", n_starts, 1, MOST_STARTS)
    require_int("seed", seed, 0)


def random_factors(panels: Panels, count: int, streams: Streams) -> Tensor:
    """Return random combinations of the series (batch, time, count), uncorrelated and of unit mean square.

    The weights have heavy tails: the peaks that principal components miss belong to small clusters of series.
    """
    weights = streams.normal(panels.values.shape[-1], count).pow(5) * (panels.counts / panels.squares).sqrt()[..., None]
    return orthonormalise(panels.values @ weights) * panels.lengths.to(weights.dtype).sqrt()[:, None, None]


def best_of_starts(
    run: Callable[[Data, Params, int], tuple[Result, Tensor]],
    draw: Callable[[Data, Streams], Params],
    data: Data,
    first: tuple[Result, Tensor],
    *,
    n_starts: int,
    seed: int,
    max_iter: int,
) -> Result:
    """Return, for each panel, the result of the usual start, unless a random start ends at a higher likelihood.

    Args:
        run: runs at most so many iterations from the parameters. It returns a tree of results, and the log
            likelihood (batch,), which is NaN for a member that failed.
        draw: makes random starting parameters, given one stream for each member of the data.
        data: a tree of whatever stays fixed.
        first: what `run` gave from the usual start.
        n_starts: the number of starts, the usual one included.
        seed: of the random starts.
        max_iter: the most iterations from one start.
    """
    others = int(n_starts) - 1
    if others == 0:
        return first[0]
    finalists = min(FINALISTS, others)
    largest = max((leaf for leaf in leaves(data) if leaf.is_floating_point()), key=Tensor.numel)

    def search(part: Data) -> tuple[Result, Tensor]:
        copies = repeat(part, others)
        numbers = torch.arange(len(leaves(copies)[0]), device=largest.device) % others
        starts = draw(copies, Streams.seeded(seed, numbers, largest.device, largest.dtype))
        if others > finalists:
            _, trial = run(copies, starts, min(TRIAL_ITERATIONS, max_iter))
            # Finalists begin again, so that their counts of iterations and stopping rules are those of any fit.
            copies, starts = take((copies, starts), _highest(trial, others, finalists))
        ends = run(copies, starts, max_iter)
        return take(ends, _highest(ends[1], finalists, 1))

    result, loglik = in_slices(search, data, slice_size(others * largest[0].numel(), largest.device))
    return where(_ranked(loglik) > _ranked(first[1]), result, first[0])


def _ranked(loglik: Tensor) -> Tensor:
    return loglik.where(loglik.isfinite(), -torch.inf)


def _highest(loglik: Tensor, per_panel: int, count: int) -> Tensor:
    """Find the positions of each panel's `count` best members, among its `per_panel` adjacent ones."""
    order = _ranked(loglik).view(-1, per_panel).argsort(dim=1, descending=True, stable=True)[:, :count]
    return (order + per_panel * torch.arange(len(order), device=order.device)[:, None]).flatten()
