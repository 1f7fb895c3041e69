"""Options that have been renamed and defaults that have changed, so that earlier commands and folders keep working."""

from collections.abc import Sequence
from typing import Any

# (class or function, old name): new name
OLD_SPELLINGS = {("CoincidentIndex", "starts"): "n_starts"}

# (class or function, option, the value that does what it did before). A stored config that does not name the option
# is given this value. Add a row when a default in the code changes, or when a new option's default changes results.
# Only append: a folder records how many rows there were when it was made.
EARLIER_DEFAULTS: list[tuple[str, str, Any]] = [
    ("DynamicFactor", "start", "auto"),
    ("DynamicFactor", "aggregation", "flow"),
    ("BlockFactor", "stopping", "angle"),
    ("GroupedFactor", "prune_groups", False),
    ("HierarchicalFactor", "leader_rule", "first"),
    ("HierarchicalFactor", "prior_loading_var", 1.0),
    ("HierarchicalFactor", "prior_dof", 4.0),
    ("HierarchicalFactor", "prior_scale", 0.01),
    ("HierarchicalFactor", "start", "components"),
]


def respelled(target: Any, option: Any) -> Any:
    """Return today's name for an option of a `_target_`."""
    return OLD_SPELLINGS.get((_own_name(target), option), option)


def updated(node: Any, defaults: Sequence[tuple[str, str, Any]] = ()) -> Any:
    """Return a config in today's spellings, with these defaults written out."""
    if isinstance(node, list):
        return [updated(item, defaults) for item in node]
    if not isinstance(node, dict):
        return node
    target = node.get("_target_")
    # An old spelling beside the new one is the user's, and so outranks it.
    old = [key for key in node if respelled(target, key) != key]
    keys = [key for key in node if key not in old] + [key for key in old if node[key] is not None]
    found = {respelled(target, key): updated(node[key], defaults) for key in keys}
    for name, option, value in defaults:
        if name == _own_name(target):
            found.setdefault(option, value)
    return found


def _own_name(target: Any) -> str:
    return target.rpartition(".")[2] if str(target).startswith("torchfactor.") else ""
