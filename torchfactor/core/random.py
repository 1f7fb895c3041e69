"""Random streams, one per batch member, computed on the device.

Draw j of a stream is a hash of its key and j (SplitMix64; Steele, Lea and Flood 2014). So a member's numbers
do not depend on which others share its batch, and torch's global generator is never touched.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfactor.core.devices import allocate
from torchfactor.core.kernels.kernel import Kernel

GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, None))
# Hashing takes a dozen passes over its numbers; on a CPU, blocks of this many stay in cache.
_CPU_BLOCK = 2**17
DRAWS = Kernel(
    "random_draws",
    "core/kernels/draws.h",
    reads=("keys:word",),
    writes=("draws:double",),
    settings=("position_low", "position_high", "count", "symmetric"),
    team=256,
)


def mix(state: Tensor) -> Tensor:
    """Scramble int64 values in place. Products wrap; the mask turns torch's signed shift into a plain one."""
    for shift, multiplier in _ROUNDS:
        state ^= (state >> shift).bitwise_and_((1 << 64 - shift) - 1)
        if multiplier is not None:
            state *= multiplier
    return state


def _digest(label: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(label).encode()).digest()[:8], "little", signed=True)


@dataclass(eq=False)
class Streams:
    """Independent random streams. Each draw has shape (batch, *shape) and moves `position` on.

    Attributes:
        keys: (batch,) int64, one per stream.
        position: how many numbers each stream has given. With `keys`, it is the whole state.
        dtype: type of the draws. They are made in float64 and then rounded.
        fused: let kernels compute the same numbers faster.
    """

    keys: Tensor
    position: int = 0
    dtype: torch.dtype = torch.float64
    fused: bool = False

    @classmethod
    def seeded(
        cls,
        seed: int | str,
        members: int | Sequence[int] | Tensor,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
    ) -> "Streams":
        """Open the streams with the given numbers, or the first `members` of them."""
        numbers = range(members) if isinstance(members, int) else members
        index = torch.as_tensor(numbers, dtype=torch.int64, device=device)
        root = _digest(seed if isinstance(seed, str) else int(seed))
        return cls(mix(index * GOLDEN + root), dtype=dtype)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def device(self) -> torch.device:
        return self.keys.device

    def fork(self, label: str) -> "Streams":
        """Open independent streams for one purpose, whatever has been drawn from these."""
        return Streams(mix(self.keys ^ _digest(label)), dtype=self.dtype, fused=self.fused)

    def uniform(self, *shape: int) -> Tensor:
        """Draw from the uniform distribution strictly between 0 and 1."""
        draws = self._draw(shape, normal=False)
        if self.dtype == torch.float64:
            return draws
        return draws.clamp_max_(1 - torch.finfo(self.dtype).eps / 2)

    def normal(self, *shape: int) -> Tensor:
        """Draw from the standard normal distribution."""
        return self._draw(shape, normal=True)

    def _draw(self, shape: tuple[int, ...], normal: bool) -> Tensor:
        count = int(math.prod(shape))
        position, self.position = self.position, self.position + count
        if self.fused and count < 2**30:
            draws = allocate(self.keys.new_empty(0, dtype=torch.float64), len(self), count)
            (high, low), work = divmod(position, 2**31), 8 * count
            DRAWS(
                keys=self.keys,
                draws=draws,
                position_low=low,
                position_high=high,
                count=count,
                symmetric=normal,
                work=work,
            )
            return (_shaped(draws, True) if normal else draws).to(self.dtype).view(len(self), *shape)
        first = self.keys + torch.full_like(self.keys, position + 1) * GOLDEN
        steps = torch.arange(count, device=self.device) * GOLDEN
        draws = torch.empty(len(self), count, dtype=self.dtype, device=self.device)
        rows = max(1, _CPU_BLOCK // max(count, 1) if self.device.type == "cpu" else len(self))
        for keys, block in zip(first.split(rows), draws.split(rows), strict=True):
            # The top 52 bits, made odd, give a float that is uniform strictly inside (-1, 1).
            bits = mix(keys[:, None] + steps).bitwise_right_shift_(11).bitwise_or_(1)
            block.copy_(_shaped(bits.to(torch.float64).mul_(2.0**-52), normal))
        return draws.view(len(self), *shape)


def _shaped(signed: Tensor, normal: bool) -> Tensor:
    """Turn draws that are uniform on (-1, 1) into normal ones, or uniform ones on (0, 1), in place."""
    return signed.erfinv_().mul_(math.sqrt(2)) if normal else signed.add_(1).mul_(0.5)
