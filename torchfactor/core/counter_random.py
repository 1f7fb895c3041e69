"""Counter-based random numbers (Salmon et al. 2011), the same in tensors as in `kernels/counter_random.h`.

A number is a function of a `key`, which a Markov chain branches by variable and sweep, and of a counter, the `slot`. So
draws depend neither on a batch's padding nor on the order of the work, and the random state is the sweep's number.
"""

import math

import torch
from torch import Tensor

from torchfactor.core.random import GOLDEN, mix


def branch(keys: Tensor, numbers: Tensor | int) -> Tensor:
    """Return the keys of numbered streams below these `Streams.keys`; the arguments broadcast."""
    if isinstance(numbers, int):
        numbers = torch.full_like(keys, numbers)
    return mix(keys + numbers * GOLDEN)


def uniform_at(keys: Tensor, slots: Tensor | int) -> Tensor:
    """Look up float64 numbers strictly between 0 and 1."""
    return _unit(branch(keys, 2 * slots + 1))


def normal_at(keys: Tensor, slots: Tensor | int) -> Tensor:
    """Look up float64 standard normal numbers (Box and Muller 1958). A slot serves one distribution only."""
    angle = (_unit(branch(keys, 2 * slots + 2)) - 0.5) * math.pi
    return (-2 * uniform_at(keys, slots).log()).sqrt() * angle.sin()


def try_gamma(shape: Tensor, normal: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Make one attempt at gamma variates of shape at least 1 (Marsaglia and Tsang 2000).

    Returns:
        The variates, and whether each is valid, which at least 95% are. A chain may keep its old value after
        a failure, because the chance of one does not depend on its state.
    """
    centre = shape - 1 / 3
    cube = (1 + normal / (9 * centre).sqrt()) ** 3
    bound = normal.square() / 2 + centre * (1 - cube + cube.log())
    return centre * cube, (cube > 0) & (uniform.log() < bound)


def _unit(bits: Tensor) -> Tensor:
    return (((bits >> 12) & (2**52 - 1)).to(torch.float64) + 0.5) * 2.0**-52
