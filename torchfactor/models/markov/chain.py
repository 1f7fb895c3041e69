"""The filter of Hamilton (1989) and the smoother of Kim (1994): the reference for `kernels/chain.h`.

For the regime s_t, `filtered` is P(s_t | y_1..t), `ahead` is P(s_t+1 | y_1..t), and `smoothed` is P(s_t | y_1..T).
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Regimes(NamedTuple):
    filtered: Tensor  # (batch, time, regimes)
    smoothed: Tensor  # (batch, time, regimes)
    moves: Tensor  # (batch, regimes, regimes) expected transitions from row to column
    loglik: Tensor  # (batch,)


def smooth(densities: Tensor, transition: Tensor, initial: Tensor, lengths: Tensor) -> Regimes:
    """Infer the regimes.

    Args:
        densities: (batch, time, regimes) of each period's data in each regime; one where it has none.
        transition: (batch, regimes, regimes) positive, with rows that sum to one.
        initial: (batch, regimes) probabilities of the first period's regime.
        lengths: (batch,) periods; later transitions are not counted.
    """
    periods = densities.shape[1]
    predicted, steps, totals = initial[:, None], [], []
    for density in densities.split(1, 1):
        joint = predicted * density
        totals.append(joint.sum(-1, keepdim=True))
        steps.append(joint / totals[-1])
        predicted = steps[-1] @ transition
    filtered = torch.cat(steps, 1)
    ahead = filtered @ transition
    backwards = [steps[-1]]
    for t in range(periods - 2, -1, -1):
        backwards.append(steps[t] * ((backwards[-1] / ahead[:, t, None]) @ transition.mT))
    smoothed = torch.cat(backwards[::-1], 1)
    inside = torch.arange(1, periods, device=lengths.device) < lengths[:, None]
    moves = transition * (filtered[:, :-1].mT @ (smoothed[:, 1:] / ahead[:, :-1] * inside[..., None]))
    return Regimes(filtered, smoothed, moves, torch.cat(totals, 1).log().sum((1, 2)))
