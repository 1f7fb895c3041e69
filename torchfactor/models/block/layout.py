"""Which factors each series loads on.

Loadings are packed, so that their size is linear in the series: a row holds the common factors' and then, for
each grouping, those of the series' own block, padded with zeros to the grouping's largest rank. The last
grouping, which has the most factors, gives the *leaves*; the common factors and all others form the *core*.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import check_state_size
from torchfactor.models.common.blocks import Blocks


@dataclass(frozen=True, eq=False)
class Slots:
    """One grouping's place in the packed loadings. Its tensors have no batch axis.

    Attributes:
        span: its columns of the packed loadings.
        owners: (series,) each one's block, counted within the grouping; 0 for a series in none.
        columns: (blocks, width) each factor's position among all block factors; 0 for padding.
        used: (blocks, width) one for a factor, zero for padding.
    """

    span: slice
    owners: Tensor
    columns: Tensor
    used: Tensor


@dataclass(frozen=True, eq=False)
class Structure:
    """A `Layout` as index tensors on a device, without a batch axis.

    Attributes:
        n_factors: the number of common factors.
        n_core: the number of factors in the core.
        groupings: in the order of the packed loadings.
        free: (series, packed) one for a loading that is estimated, zero for padding.
        core_columns: (series, packed less the leaves' width) each loading's factor in the core.
        columns: (series, packed less the common factors) each loading's position among all block factors.
        sources: (block factors,) each one's position in the core followed by the flattened leaves.
    """

    n_factors: int
    n_core: int
    groupings: tuple[Slots, ...]
    free: Tensor
    core_columns: Tensor
    columns: Tensor
    sources: Tensor

    @property
    def leaves(self) -> Slots:
        return self.groupings[-1]


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks of a fit. It holds no tensors, since the whole batch shares it.

    Attributes:
        names: the blocks' labels, one grouping after another.
        ranks: each block's number of factors.
        groupings: the groupings' names.
        owners: per grouping, each series' block as a position in `names`, or -1.
    """

    names: pd.Index
    ranks: pd.Index
    groupings: tuple[str, ...]
    owners: tuple[pd.Index, ...]

    @classmethod
    def of(cls, blocks: Blocks, ranks: int | Mapping[str, int]) -> "Layout":
        """Number the blocks, and refuse those whose factors could not be told from others."""
        partitions = {name: part for name, part in zip(blocks.groupings, blocks.partitions(), strict=True) if part}
        names = [name for part in partitions.values() for name in part]
        given = dict.fromkeys(names, ranks) if not isinstance(ranks, Mapping) else ranks
        for name in sorted(given.keys() - {*names, *partitions}):
            raise OptionError(f"n_block_factors names {name!r}, which is no block and matches no series")
        counts: list[int] = []
        owners = []
        seen = {tuple(range(len(blocks.labels))): "the common factors"}
        for grouping, part in partitions.items():
            owner = np.full(len(blocks.labels), -1)
            for name, members in part.items():
                owner[members] = len(counts)
                counts.append(int(given.get(name, given.get(grouping, 1))))
                if counts[-1]:
                    _require_identified(name, members, counts[-1], seen)
            owners.append(pd.Index(owner))
        if not any(counts):
            raise OptionError("n_block_factors gives no block a factor; that model is StaticFactor")
        return cls(pd.Index(names), pd.Index(counts), tuple(partitions), tuple(owners))

    @property
    def sizes(self) -> np.ndarray:
        """(blocks,) numbers of series."""
        return np.bincount(np.concatenate(self.owners) + 1, minlength=len(self.names) + 1)[1:]

    @property
    def ambiguous(self) -> list[str]:
        """The blocks whose covariances are identified, but not their split into factors and noise."""
        blocks = zip(self.names, self.sizes, self.ranks, strict=True)
        return [name for name, size, rank in blocks if size < _ledermann(rank)]

    @property
    def factor_names(self) -> list[str]:
        return [
            name if rank == 1 else f"{name} ({number + 1})"
            for name, rank in zip(self.names, self.ranks, strict=True)
            for number in range(rank)
        ]

    def active(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """List the groupings that have factors, the leaves last.

        Each has the positions of its blocks with factors, and each series' block among those, or -1.
        """
        ranks, found = self.ranks.to_numpy(), []
        for owner in map(np.asarray, self.owners):
            inside = (owner >= 0) & (ranks[owner] > 0)
            blocks = np.unique(owner[inside])
            if len(blocks):
                found.append((blocks, np.where(inside, np.searchsorted(blocks, owner), -1)))
        return sorted(found, key=lambda grouping: ranks[grouping[0]].sum())

    def structure(self, n_factors: int, like: Tensor) -> Structure:
        """Build the index tensors, on the device and with the floating type of `like`."""

        def tensor(array: np.ndarray) -> Tensor:
            return torch.tensor(array, dtype=like.dtype if array.dtype == bool else torch.int64, device=like.device)

        ranks, active = self.ranks.to_numpy(), self.active()
        firsts, sources = ranks.cumsum() - ranks, np.zeros(ranks.sum(), dtype=np.int64)
        common = np.tile(np.arange(n_factors), (len(self.owners[0]), 1))
        free, core, packed, groupings = [common >= 0], [common], [], []
        n_core = slot = n_factors
        for number, (blocks, owner) in enumerate(active, 1):
            steps = np.arange(ranks[blocks].max())
            used = steps < ranks[blocks, None]
            columns, inside = (firsts[blocks, None] + steps) * used, owner.clip(0)
            free.append(used[inside] & (owner >= 0)[:, None])
            packed.append(columns[inside])
            if number < len(active):
                sources[columns[used]] = n_core + np.arange(used.sum())
                core.append(sources[columns[inside]] * free[-1])
                n_core += int(used.sum())
            else:
                sources[columns[used]] = n_core + np.flatnonzero(used)
            groupings.append(Slots(slice(slot, slot + len(steps)), *map(tensor, (inside, columns, used))))
            slot += len(steps)
        check_state_size(n_core)
        indexes = (tensor(np.hstack(parts)) for parts in (free, core, packed))
        return Structure(n_factors, n_core, tuple(groupings), *indexes, tensor(sources))  # type: ignore[call-arg]


def _ledermann(rank: int) -> float:
    """Return the number of series at which `rank` factors have as many parameters as the covariance matrix."""
    return rank + 0.5 + math.sqrt(2 * rank + 0.25)


def _require_identified(name: str, members: list[int], rank: int, seen: dict[tuple[int, ...], str]) -> None:
    # With fewer series, one factor less already fits the block's covariances exactly.
    fewest = math.floor(_ledermann(rank - 1)) + 1
    if len(members) < fewest:
        raise OptionError(
            f"block {name!r} has {len(members)} series, too few to identify {rank} factor{'s' * (rank > 1)}, "
            f"which takes {fewest}; merge it with another, or lower its n_block_factors"
        )
    if tuple(members) in seen:
        raise OptionError(
            f"block {name!r} has the same series as {seen[tuple(members)]}, so its factors cannot be identified"
        )
    seen[tuple(members)] = f"block {name!r}"
