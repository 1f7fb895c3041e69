"""Resolve a model's `blocks` option against the names of the series.

A model calls `freeze_blocks` in `__post_init__` and keeps the result, which is plain data that can be saved
and needs no file. It calls `resolve_blocks` when it sees the series. The option may be:

- one entry per series: a label, None for no block, or a list of labels (several groupings, or a path);
- a matrix of 0 and 1, with a row per series and a column per block;
- a mapping from series to such entries, or from labels to lists of series or to patterns;
- a nested mapping: a tree of labels or, where its branches share series, groupings by name;
- a pattern, whose groups in parentheses capture each series' labels from its name;
- a table file, or a DataFrame indexed by series: columns of labels, or one column of 0 and 1 per block;
- `{"pattern": ...}` or `{"file": ..., "columns": [...], "series": ...}`, to leave nothing to guess.
"""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from os import PathLike, path
from typing import Any

import pandas as pd

from torchfactor.core.errors import OptionError, TorchfactorWarning
from torchfactor.data.source import listed
from torchfactor.models.common.block_tables import SUFFIXES, BlockTable, memberships

Row = tuple[str | None, ...]
FrozenBlocks = tuple[Any, ...] | dict[str, Any] | BlockTable | str

_MAX_DEPTH = 16


@dataclass(frozen=True)
class Blocks:
    """Which blocks each series is in.

    Attributes:
        groupings: a name for each position in a row of `labels`.
        labels: per series, its label in each grouping, or None.
        order: the labels in the user's order, if there is one. Others are sorted, so that the order of the
            blocks does not depend on that of the series.
        nested: whether the user gave a tree, in which equal labels under different parents are distinct.
    """

    groupings: tuple[str, ...]
    labels: tuple[Row, ...]
    order: tuple[str, ...] = ()
    nested: bool = False

    def partitions(self) -> list[dict[str, list[int]]]:
        """Return, for each grouping, its blocks' series by position. No two blocks have the same name."""
        found: list[dict[str, list[int]]] = [{} for _ in self.groupings]
        if self.nested:
            for labels, members in self.nodes().items():
                found[len(labels) - 1]["/".join(labels)] = members
        else:
            for position, row in enumerate(self.labels):
                for blocks, label in zip(found, row, strict=True):
                    if label is not None:
                        blocks.setdefault(label, []).append(position)
            found = [{label: blocks[label] for label in self._sorted(blocks)} for blocks in found]
        uses = Counter(label for blocks in found for label in blocks)
        return [
            {label if uses[label] == 1 else f"{grouping}: {label}": members for label, members in blocks.items()}
            for grouping, blocks in zip(self.groupings, found, strict=True)
        ]

    def members(self) -> dict[str, list[int]]:
        """Return each label's series by position, wherever in a row the label stands."""
        if self.nested:
            return {"/".join(labels): members for labels, members in self.nodes().items()}
        found: dict[str, list[int]] = {}
        for position, row in enumerate(self.labels):
            for label in {label for label in row if label is not None}:
                found.setdefault(label, []).append(position)
        return {label: found[label] for label in self._sorted(found)}

    def paths(self) -> list[tuple[str, ...]]:
        """Read each series' labels as a path from the root; it is empty for a series in no block."""
        return [tuple(label for label in row if label is not None) for row in self.labels]

    def nodes(self) -> dict[tuple[str, ...], list[int]]:
        """Return the series at or below each node of the tree of `paths`, parents before their children."""
        found: dict[tuple[str, ...], list[int]] = {}
        for position, labels in enumerate(self.paths()):
            for depth in range(len(labels)):
                found.setdefault(labels[: depth + 1], []).append(position)
        rank = {label: n for n, label in enumerate(self._sorted({node[-1] for node in found}))}
        return {node: found[node] for node in sorted(found, key=lambda node: [rank[label] for label in node])}

    def _sorted(self, labels: Iterable[str]) -> list[str]:
        rank = {label: number for number, label in enumerate(dict.fromkeys(self.order))}
        return sorted(
            labels,
            key=lambda text: (
                rank.get(text, len(rank)),
                re.sub(r"\d+", lambda n: n[0].zfill(20), text),
                text,
            ),
        )


def freeze_blocks(blocks: Any) -> FrozenBlocks:
    """Check the option's form, read any file, and return plain data. Freezing twice changes nothing."""
    if isinstance(blocks, BlockTable):
        return blocks
    if isinstance(blocks, pd.DataFrame):
        table = blocks.rename(columns=str).map(_label, na_action="ignore").map(str, na_action="ignore")
        return BlockTable("the blocks table", table.to_csv(index_label=" "), tuple(table.columns), "")
    if isinstance(blocks, PathLike) or (
        isinstance(blocks, str) and (blocks.lower().endswith(SUFFIXES) or path.isfile(blocks))
    ):
        return BlockTable.read(blocks)
    if isinstance(blocks, re.Pattern | str):
        text = blocks if isinstance(blocks, str) else "(?i)" * bool(blocks.flags & re.I) + blocks.pattern
        return _compiled(text).pattern
    if isinstance(blocks, pd.Series) and not isinstance(blocks.index, pd.RangeIndex):
        blocks = blocks.to_dict()
    frozen = _plain(blocks, 0)
    if not isinstance(frozen, tuple | dict) or not frozen:
        raise OptionError(f"blocks must be one label per series, a mapping, a file or a pattern, not {blocks!r}")
    if isinstance(frozen, dict) and "file" in frozen and set(frozen) <= {"file", "columns", "series"}:
        columns = [str(name) for name in _entries(frozen.get("columns")) if name is not None]
        return BlockTable.read(str(frozen["file"]), columns, frozen.get("series"))
    if isinstance(frozen, dict) and set(frozen) == {"pattern"}:
        _compiled(str(frozen["pattern"]))
    return frozen


def resolve_blocks(blocks: FrozenBlocks, series: Iterable[Any], *, warn: bool = False) -> Blocks:
    """Match a frozen option to the series; `warn` reports those that a table leaves out.

    Raises:
        OptionError: a label matches no series, or a mapping names a series that is not there.
    """
    names = [str(name) for name in series]
    if isinstance(blocks, dict) and set(blocks) == {"pattern"}:
        blocks = str(blocks["pattern"])
    if isinstance(blocks, BlockTable):
        return _from_table(blocks, names, warn)
    if isinstance(blocks, str):
        return _from_pattern(blocks, names)
    if isinstance(blocks, dict):
        return _from_mapping(blocks, names)
    if len(blocks) != len(names):
        raise OptionError(f"blocks has {len(blocks)} labels, but the data have {len(names)} series")
    if members := _flagged(blocks):
        return _from_members(members, len(names))
    return _from_rows(blocks)


def _flagged(rows: tuple[Any, ...]) -> dict[str, list[int]] | None:
    """Read a matrix of 0 and 1 as one block per column, unless it crosses groupings that have two labels each."""
    if not all(isinstance(row, tuple) and len(row) == len(rows[0]) and all(x in (0, 1) for x in row) for row in rows):
        return None
    columns = list(zip(*rows, strict=True))
    if not all(map(any, columns)) or all(len({*zip(a, b, strict=True)}) == 4 for a, b in combinations(columns, 2)):
        return None
    if len(columns) == 2 and len(set(rows)) == 3:
        raise OptionError("two columns of 0 and 1 in blocks could be labels or memberships; use words, or a mapping")
    return {str(n): [position for position, flag in enumerate(column) if flag] for n, column in enumerate(columns)}


def _label(value: Any) -> str | int | None:
    if type(value) is int:
        return value
    if isinstance(value, str | PathLike):
        return str(value) or None
    if value is None or value is pd.NA or (isinstance(value, Real) and value != value):
        return None
    if isinstance(value, Real):
        return int(float(value)) if float(value).is_integer() and abs(float(value)) < 2**53 else str(value)
    raise OptionError(f"a label in blocks must be text or a number, not {value!r}")


def _plain(value: Any, depth: int) -> Any:
    if depth > _MAX_DEPTH:
        raise OptionError(f"blocks is nested more than {_MAX_DEPTH} levels deep")
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return tuple(_plain(item, depth + 1) for item in value)
    return _label(value)


def _entries(entry: Any) -> tuple[Any, ...]:
    return entry if isinstance(entry, tuple) else (entry,)


def _compiled(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except re.error as error:
        raise OptionError(f"the blocks pattern {pattern!r} is not a regular expression: {error}") from error


def _from_rows(entries: Iterable[Any], groupings: Sequence[str | None] = (), **options: Any) -> Blocks:
    rows = [[_label(label) for label in _entries(entry)] for entry in entries]
    if all(label is None for row in rows for label in row):
        raise OptionError("blocks puts no series in any block")
    width = max(map(len, rows))
    given = [*groupings, *[None] * width][:width]
    names = tuple(name or ("block" if width == 1 else f"block {n + 1}") for n, name in enumerate(given))
    padded = ([*row, *[None] * (width - len(row))] for row in rows)
    return Blocks(names, tuple(tuple(x if x is None else str(x) for x in row) for row in padded), **options)


def _from_pattern(pattern: str, names: list[str]) -> Blocks:
    compiled = _compiled(pattern)
    matches = [compiled.search(name) for name in names]
    if not any(matches):
        raise OptionError(f"the blocks pattern {pattern!r} matches no series, such as {names[0]!r}")
    titles = {number: name for name, number in compiled.groupindex.items()}
    rows = [match and (match.groups() or match[0]) for match in matches]
    return _from_rows(rows, [titles.get(number + 1) for number in range(compiled.groups)])


def _from_mapping(mapping: dict[str, Any], names: list[str]) -> Blocks:
    if any(isinstance(value, dict) for value in mapping.values()):
        return _from_branches(mapping, names)
    known = set(names)
    items = [str(item) for value in mapping.values() for item in _entries(value)]
    keys, values = (
        len(known & set(mapping)) / len(mapping),
        sum(x in known for x in items) / max(len(items), 1),
    )
    lists = any(isinstance(value, tuple) for value in mapping.values())
    # Numbered series and numbered labels look alike; lists under a few keys are then lists of series.
    if not keys or (lists and values >= keys and not known <= set(mapping)):
        return _from_members({label: _find(label, value, names) for label, value in mapping.items()}, len(names))
    for name, entry in mapping.items():
        if name not in known:
            raise OptionError(f"blocks gives the label {entry!r} to {name!r}, which matches no series")
    return _from_rows(mapping.get(name) for name in names)


def _find(label: str, wanted: Any, names: list[str]) -> list[int]:
    """Return the positions of a list of series, of one series, or of those that match a pattern."""
    positions = {name: position for position, name in enumerate(names)}
    if isinstance(wanted, str) and wanted not in positions:
        found = [position for position, name in enumerate(names) if _compiled(wanted).search(name)]
    else:
        found = sorted({positions[str(name)] for name in _entries(wanted) if str(name) in positions})
        absent = [name for name in _entries(wanted) if str(name) not in positions]
        if found and absent:
            raise OptionError(f"block {label!r} lists {absent[0]!r}, which matches no series")
    if not found:
        raise OptionError(f"block {label!r} matches no series: it is given as {listed(_entries(wanted)) or 'empty'}")
    return found


def _from_members(members: dict[str, list[int]], count: int) -> Blocks:
    """Put each block into the first grouping in which all its series are still free."""
    groupings: list[dict[int, str]] = []
    for label, positions in members.items():
        free = next((taken for taken in groupings if taken.keys().isdisjoint(positions)), None)
        if free is None:
            groupings.append(free := {})
        free.update(dict.fromkeys(positions, label))
    rows = (tuple(taken.get(position) for taken in groupings) for position in range(count))
    return _from_rows(rows, order=tuple(members))


def _from_branches(mapping: dict[str, Any], names: list[str]) -> Blocks:
    branches = {
        label: _from_mapping(value if isinstance(value, dict) else {label: value}, names)
        for label, value in mapping.items()
    }
    order = (*mapping, *(label for branch in branches.values() for label in branch.order))
    paths = {label: branch.paths() for label, branch in branches.items()}
    homes = [[label for label in mapping if paths[label][position]] for position in range(len(names))]
    if any(len(labels) > 1 for labels in homes):
        titles = [
            label if len(branch.groupings) == 1 else f"{label} {number + 1}"
            for label, branch in branches.items()
            for number in range(len(branch.groupings))
        ]
        joined = (sum(rows, ()) for rows in zip(*(branch.labels for branch in branches.values()), strict=True))
        return _from_rows(joined, titles, order=order)
    rows = [
        labels and (labels[0], *(paths[labels[0]][position] if isinstance(mapping[labels[0]], dict) else ()))
        for position, labels in enumerate(homes)
    ]
    return _from_rows((row or None for row in rows), order=order, nested=True)


def _from_table(source: BlockTable, names: list[str], warn: bool) -> Blocks:
    table = source.labels(names)
    present = table[(table.index >= 0) & ~table.index.duplicated()]
    flags = memberships(table)
    if flags is None:
        lost = [x for n in range(table.shape[1]) for x in sorted({*table.iloc[:, n]} - {"", *present.iloc[:, n]})]
    else:
        titles = [re.sub(r"^block\s*\d*[ _-]+(?=\w)", "", name, flags=re.I) for name in table.columns]
        members = {
            title: sorted({position for position in table.index[column] if position >= 0})
            for title, column in zip(titles, flags.to_numpy().T, strict=True)
        }
        lost = [title for title, positions in members.items() if not positions]
    if lost:
        raise OptionError(f"block {lost[0]!r} of {source.source} matches no series in the data")
    unlisted = [name for position, name in enumerate(names) if position not in present.index]
    if unlisted and warn:
        message = f"{source.source} does not list {len(unlisted)} series, which are in no block: {listed(unlisted, 10)}"
        warnings.warn(message, TorchfactorWarning, stacklevel=2)
    if flags is not None:
        return _from_members(members, len(names))
    rows = present.reindex(range(len(names)), fill_value="").itertuples(index=False, name=None)
    return _from_rows(rows, list(table.columns))
