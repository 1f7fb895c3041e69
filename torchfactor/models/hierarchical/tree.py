"""The shape of a hierarchy: its nodes, and which coefficients of each variable's equation are free.

A variable is a series or a factor. Each has a row in the sampler's tables: the series first, then the factors
node by node, and last an empty row that stands in wherever nodes of unequal size are padded.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import MAX_STATE_SIZE
from torchfactor.core.options import require_int

ROOT, OTHERS = "common", "*"
MOST_LAGS = 48
PerNode = int | Mapping[str, int]


@dataclass(frozen=True)
class Tree:
    """Nodes, parents first, and the equations of the variables.

    Attributes:
        names: per node; the root is "common", and a sub-block is named by its path, as in "labour/hours".
        parents: per node, its parent's position; -1 for the root.
        sizes: per node, its number of factors.
        owners: per variable, the node on whose factors it loads; -1 for a common factor.
        lags: per variable, the most lags of those factors in its equation.
        leading_lags: per variable, those that it keeps if it leads.
        orders: per variable, the order of its autoregressive error.
        leaders: per node, the rows of the variables whose loading on its first factors is fixed at one. Each
            panel's data choose the leaders of any further factors.
    """

    names: tuple[str, ...]
    parents: tuple[int, ...]
    sizes: tuple[int, ...]
    owners: tuple[int, ...]
    lags: tuple[int, ...]
    leading_lags: tuple[int, ...]
    orders: tuple[int, ...]
    leaders: tuple[tuple[int, ...], ...]

    @cached_property
    def n_series(self) -> int:
        return len(self.owners) - sum(self.sizes)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The factors, lags of loadings and autoregressive order to which all equations are padded."""
        return max(self.sizes), max(self.lags), max(1, *self.orders)

    @cached_property
    def factor_rows(self) -> list[range]:
        ends = accumulate(self.sizes, initial=self.n_series)
        return [range(first, first + size) for first, size in zip(ends, self.sizes, strict=False)]

    @cached_property
    def children(self) -> list[list[int]]:
        """Per node, the rows of the variables that load on it: its blocks' factors, then its own series."""
        found: list[list[int]] = [[] for _ in self.names]
        for row in (*range(self.factor_rows[0].stop, len(self.owners)), *range(self.n_series)):
            found[self.owners[row]].append(row)
        return found

    @cached_property
    def depths(self) -> list[int]:
        found: list[int] = []
        for parent in self.parents:
            found.append(0 if parent < 0 else found[parent] + 1)
        return found

    @cached_property
    def members(self) -> list[list[int]]:
        """Per node, the series at or below it."""
        found: list[list[int]] = [[] for _ in self.names]
        for series, node in enumerate(self.owners[: self.n_series]):
            while node >= 0:
                found[node].append(series)
                node = self.parents[node]
        return found

    @cached_property
    def presample(self) -> list[int]:
        """Per node, how many periods before the sample its factors reach the data through lags."""
        found = [0] * len(self.names)
        for node in reversed(range(len(self.names))):
            longest = max(self.lags[row] for row in self.children[node])
            below = [found[child] for child, parent in enumerate(self.parents) if parent == node]
            found[node] = longest + max(below, default=0)
        return found

    @cached_property
    def origin(self) -> int:
        """The column of the first period. The columns before the presample are zeros for windows to rest on."""
        return self.presample[0] + self.shape[1] + self.shape[2] + 1

    @property
    def factor_names(self) -> list[str]:
        """The common factors' names, and then those of the blocks' factors."""
        return [f"factor {number + 1}" for number in range(self.sizes[0])] + [
            name if size == 1 else f"{name} ({number + 1})"
            for name, size in zip(self.names[1:], self.sizes[1:], strict=True)
            for number in range(size)
        ]

    @cached_property
    def own_series(self) -> list[list[int]]:
        """Per node, the series that load on it directly."""
        return [[row for row in rows if row < self.n_series] for rows in self.children]

    @property
    def levels(self) -> list[str]:
        """The sources of a series' variance."""
        return [ROOT, *("sub-" * depth + "block" for depth in range(max(self.depths))), "idiosyncratic"]

    @property
    def fixed_leaders(self) -> list[int]:
        """The row of each factor's leader, in a tree that leaves none to the data."""
        return [row for rows in self.leaders for row in rows]

    def node(self, name: str, option: str) -> int:
        """Find a node by its name, or by its last label where that is unique."""
        found = _nodes_called(name, self.names)
        if len(found) != 1:
            problem = "fits several blocks; give its whole path" if found else "is not a block"
            raise OptionError(f"{option} names {name!r}, which {problem}. The nodes are {_listed(self.names)}")
        return found[0]


def per_node(option: str, value: Any, least: int, most: int = MAX_STATE_SIZE) -> PerNode:
    """Check a number, or a mapping from names or paths to numbers, and return it as plain data."""
    if not isinstance(value, Mapping):
        require_int(option, value, least, most)
        return int(value)
    for key, number in value.items():
        require_int(f"{option} of {key!r}", number, least, most)
    return {node_name(key): int(number) for key, number in value.items()}


def node_name(key: Any) -> str:
    """Spell a label, or a path of labels, as the tree does."""
    return "/".join(map(str, key)) if isinstance(key, tuple) else str(key)


def build_tree(
    paths: Sequence[tuple[str, ...]],
    nodes: Sequence[tuple[str, ...]],
    series: Sequence[str],
    *,
    n_factors: int,
    n_block_factors: PerNode,
    lags: int,
    loading_lags: PerNode,
    block_lags: PerNode,
    idiosyncratic_lags: PerNode,
    leaders: Mapping[str, Sequence[str]],
    leader_rule: str,
    lagged_leaders: bool,
) -> Tree:
    """Lay out the tree with these blocks, parents first, and each series' path; see `HierarchicalFactor`."""
    position = {path: node for node, path in enumerate([(), *nodes])}
    names = (ROOT, *("/".join(path) for path in nodes))
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise OptionError(f"two nodes would be called {name!r}; give the block another label")
    parents = (-1, *(position[path[:-1]] for path in nodes))
    homes = [position[path] for path in paths]

    counts, _ = _spread("n_block_factors", n_block_factors, 1, names, root=False)
    sizes = (n_factors, *counts[1:])
    own_nodes = [node for node, size in enumerate(sizes) for _ in range(size)]
    owners = (*homes, *(parents[node] for node in own_nodes))

    by_node, _ = _spread("block_lags", block_lags, 1, names, root=False)
    factor_orders = [by_node[node] if node else lags for node in own_nodes]
    by_node, by_series = _spread("idiosyncratic_lags", idiosyncratic_lags, 1, names, series)
    orders = (*(by_series.get(row, by_node[home]) for row, home in enumerate(homes)), *factor_orders)

    outline = Tree(names, parents, sizes, owners, (), (), orders, ())
    fixed = _leaders(outline, series, leaders, leader_rule == "first")
    sure_to_lead = {
        row
        for size, children, rows in zip(sizes, outline.children, fixed, strict=True)
        for row in (children if len(children) == size else rows)
    }
    by_node, by_series = _spread("loading_lags", loading_lags, 0, names, series)
    following = [by_series.get(row, by_node[owner] if owner >= 0 else 0) for row, owner in enumerate(owners)]
    leading = tuple(most if lagged_leaders or row in by_series else 0 for row, most in enumerate(following))
    own_lags = tuple(leading[row] if row in sure_to_lead else most for row, most in enumerate(following))
    return Tree(names, parents, sizes, owners, own_lags, leading, orders, fixed)


def _nodes_called(name: str, names: Sequence[str]) -> list[int]:
    if name in names:
        return [names.index(name)]
    return [node for node, whole in enumerate(names) if whole.endswith(f"/{name}")]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)


def _spread(
    option: str, value: PerNode, default: int, names: Sequence[str], series: Sequence[str] = (), root: bool = True
) -> tuple[list[int], dict[int, int]]:
    """Return an option's value for each node, and for the series that it names."""
    if not isinstance(value, Mapping):
        return [value] * len(names), {}
    by_node, by_series = [value.get(OTHERS, default)] * len(names), {}
    # A block's whole path overrides its last label, which other blocks may share.
    for key in sorted(set(value) - {OTHERS}, key=lambda key: key in names):
        found = [node for node in _nodes_called(key, names) if node or root]
        for node in found:
            by_node[node] = value[key]
        if not found and key in series:
            by_series[series.index(key)] = value[key]
        elif not found:
            kinds = "neither a block nor a series" if series else "not a block"
            raise OptionError(f"{option} names {key!r}, which is {kinds}. The blocks are {_listed(names[1:])}")
    return by_node, by_series


def _leaders(
    tree: Tree, series: Sequence[str], leaders: Mapping[str, Sequence[str]], complete: bool
) -> tuple[tuple[int, ...], ...]:
    """Find each node's named leaders, followed by its first other children if the list is to be `complete`."""
    named = {tree.node(key, "leaders"): value for key, value in leaders.items()}
    found = []
    for node, (name, size, children) in enumerate(zip(tree.names, tree.sizes, tree.children, strict=True)):
        if len(children) < size:
            option = f"n_block_factors={size} for block {name!r}" if node else f"n_factors={size}"
            raise OptionError(f"{option} is more than the {len(children)} series and factors that load on it")
        if len(named.get(node, ())) > size:
            raise OptionError(f"leaders lists {len(named[node])} for {name!r}, which has {size} factor(s)")
        chosen: list[int] = []
        for leader in named.get(node, ()):
            rows = [row for block in _nodes_called(leader, tree.names) for row in tree.factor_rows[block]]
            rows += [row for row, name in enumerate([*series, *tree.factor_names]) if name == leader]
            rows = [row for row in rows if tree.owners[row] == node and row not in chosen]
            if not rows:
                raise OptionError(
                    f"leader {leader!r} is listed too often, or is not a series or block directly under {name!r}"
                )
            chosen.append(rows[0])
        if complete:
            chosen += [row for row in children if row not in chosen]
        found.append(tuple(chosen[:size]))
    return tuple(found)
