"""A `Layout` as the tables of whole numbers that the kernels read. A position of -1 stands for none."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfactor.models.block.layout import Layout, Structure

ABREAST = 8  # The blocks of a tile, as in kernels/tiles.h.


@dataclass(frozen=True, eq=False)
class Tables:
    """Some of a kernel's arguments, by name."""

    sizes: dict[str, int]
    arrays: dict[str, np.ndarray]

    def on(self, device: torch.device) -> dict[str, int | Tensor]:
        """Return the arguments, with one copy to the device."""
        joined = self._joined.to(device).split([array.size for array in self.arrays.values()])
        return {**self.sizes, **dict(zip(self.arrays, joined, strict=True))}

    @functools.cached_property
    def _joined(self) -> Tensor:
        return torch.from_numpy(np.concatenate([array.ravel() for array in self.arrays.values()]).astype(np.int64))


@dataclass(frozen=True, eq=False)
class Plan:
    """A model's blocks, set out for the kernels. Its structure stays on the CPU."""

    structure: Structure

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def of(layout: Layout, n_factors: int) -> "Plan":
        return Plan(layout.structure(n_factors, torch.empty(0)))

    @property
    def n_loadings(self) -> int:
        return self.structure.free.shape[1]

    @property
    def width(self) -> int:
        """The number of block factors."""
        return len(self.structure.sources)

    @functools.cached_property
    def constants(self) -> dict[str, int]:
        """As in kernels/parameters.h."""
        on_core = self.structure.leaves.span.start
        return {"R": self.structure.n_factors, "P": on_core, "Q": self.n_loadings - on_core}

    @functools.cached_property
    def groups(self) -> Tables:
        """The common factors and then each block: its first entry in `members`, size, first loading and rank."""
        series = len(self.structure.free)
        rows, members = [np.array([[series, 0, self.structure.n_factors]])], [np.arange(series)]
        for slots, owner in zip(self.structure.groupings, self._owners, strict=True):
            sizes = np.bincount(owner[owner >= 0])
            rows.append(np.column_stack([sizes, np.full_like(sizes, slots.span.start), slots.used.sum(1).long()]))
            members.append(owner.argsort(kind="stable")[series - sizes.sum() :])
        table = np.vstack(rows)
        groups = np.column_stack([table[:, 0].cumsum() - table[:, 0], table])
        return Tables({"n_groups": len(groups)}, {"groups": groups, "members": np.concatenate(members)})

    @functools.cached_property
    def largest(self) -> int:
        """The most series in a block."""
        return int(self.groups.arrays["groups"][1:, 1].max())

    @functools.cached_property
    def tiles(self) -> Tables:
        """The tables of kernels/tiles.h, for one grouping."""
        owner, columns = self._owners[-1], self._leaf_columns
        loose = owner < 0  # These series are cut into blocks without factors.
        owner = np.where(loose, len(columns) + (loose.cumsum() - 1) // np.bincount(owner[~loose]).min(), owner)
        counts = np.bincount(owner)
        falling = np.argsort(-counts, kind="stable")
        place, sizes = falling.argsort(), counts[falling[::ABREAST]]
        firsts, grams = (ABREAST * np.r_[0, lengths.cumsum()] for lengths in (sizes, sizes * (sizes + 1) // 2))
        within = owner.argsort(kind="stable").argsort() - (counts.cumsum() - counts)[owner]
        slot_of = firsts[place[owner] // ABREAST] + ABREAST * within + place[owner] % ABREAST
        series_of, placed = np.full(firsts[-1], -1), np.full((ABREAST * len(sizes), columns.shape[1]), -1)
        series_of[slot_of], placed[place[: len(columns)]] = np.arange(len(owner)), columns
        tiles = np.column_stack([firsts[:-1], sizes, grams[:-1]])
        return self._with_groups(
            {"slots": int(firsts[-1]), "blocks": len(placed), "gram_size": int(grams[-1]), "largest": self.largest},
            {"slot_of": slot_of, "series_of": series_of, "tiles": tiles, "columns": placed},
        )

    @functools.cached_property
    def sets(self) -> Tables:
        """The tables of kernels/general.h. A set has its first slot, its end, and its factors in the core."""
        structure, columns, leaf = self.structure, self._leaf_columns, self._owners[-1]
        if (leaf < 0).any():  # These series make a leaf without factors.
            leaf, columns = np.where(leaf < 0, len(columns), leaf), np.vstack([columns, np.full_like(columns[:1], -1)])
        on_core = structure.core_columns.where(structure.free[:, : self.constants["P"]] > 0, -1).numpy()
        kinds, set_of, counts = np.unique(
            np.column_stack([leaf, on_core]), axis=0, return_inverse=True, return_counts=True
        )
        arrays = {
            "slot_of": set_of.ravel().argsort(kind="stable").argsort(),
            "sets": np.column_stack([counts.cumsum() - counts, counts.cumsum(), kinds[:, 1:]]),
            "first_set": np.searchsorted(kinds[:, 0], np.arange(len(columns) + 1)),
            "columns": columns,
            "core_columns": np.r_[np.full(structure.n_factors, -1), structure.sources.argsort()][: structure.n_core],
        }
        slots = -(-len(leaf) // ABREAST) * ABREAST
        return self._with_groups({"slots": slots, "n_leaves": len(columns), "n_core": structure.n_core}, arrays)

    def _with_groups(self, sizes: dict[str, int], arrays: dict[str, np.ndarray]) -> Tables:
        return Tables(sizes | self.groups.sizes | {"width": self.width}, arrays | self.groups.arrays)

    @property
    def _owners(self) -> list[np.ndarray]:
        """For each grouping, each series' block."""
        free = self.structure.free
        return [slots.owners.where(free[:, slots.span.start] > 0, -1).numpy() for slots in self.structure.groupings]

    @property
    def _leaf_columns(self) -> np.ndarray:
        """(leaves, Q) positions among the block factors."""
        leaves = self.structure.leaves
        return leaves.columns.where(leaves.used > 0, -1).numpy()
