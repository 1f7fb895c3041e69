"""Operations along the batch axis of nested results.

A tree is a tensor, or a dataclass, tuple, list or dict of trees. Every tensor in it leads with the batch
axis. Anything else is shared by the whole batch and passes through unchanged.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfactor.core.memory import in_batches

T = TypeVar("T")
U = TypeVar("U")


class Shared:
    """Base of dataclasses that hold no tensors, so that operations on a tree need not look inside them."""


def tree_map(function: Callable[..., Any], tree: T, *others: T) -> T:
    """Apply a function to each tensor of a tree, together with its counterparts in the other trees."""
    return _map(function, tree, others)


def _map(function: Callable[..., Any], tree: Any, others: Sequence[Any]) -> Any:
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type | Shared):
        names = [field.name for field in dataclasses.fields(tree)]
        values = {n: _map(function, getattr(tree, n), [getattr(o, n) for o in others]) for n in names}
        return rebuilt(tree, values)
    if isinstance(tree, dict):
        return {key: _map(function, value, [o[key] for o in others]) for key, value in tree.items()}
    if isinstance(tree, tuple | list):
        items = [_map(function, value, [o[i] for o in others]) for i, value in enumerate(tree)]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    return tree


def rebuilt(instance: T, values: dict[str, Any]) -> T:
    """Copy a dataclass with the values of all its fields given, without validation or cached properties."""
    new = copy.copy(instance)
    vars(new).clear()
    vars(new).update(values)
    return new


def leaves(tree: Any) -> list[Tensor]:
    """List the tensors of a tree."""
    found: list[Tensor] = []
    tree_map(found.append, tree)
    return found


def take(tree: T, index: Tensor | slice) -> T:
    """Keep the batch members at the given positions."""
    if isinstance(index, slice):
        return tree_map(lambda tensor: tensor[index], tree)

    def select(tensor: Tensor) -> Tensor:
        if tensor.stride(0) == 0:  # Shared by the batch: stay a view.
            return tensor[:1].expand(len(index), *tensor.shape[1:])
        return tensor.index_select(0, index)

    return tree_map(select, tree)


def unbatched(tree: T) -> T:
    """Return the first batch member, without the batch axis."""
    return tree_map(lambda tensor: tensor[0], tree)


def put(tree: T, index: Tensor, members: T) -> None:
    """Overwrite the batch members at the given positions, in place."""
    tree_map(lambda whole, part: whole.index_copy_(0, index, part), tree, members)


def repeat(tree: T, times: int) -> T:
    """Repeat each batch member, copies adjacent: for restarts, chains and candidate models."""
    return tree_map(lambda tensor: tensor.repeat_interleave(times, 0), tree)


def concatenate(trees: Sequence[T]) -> T:
    """Join trees of the same structure along the batch axis."""
    return trees[0] if len(trees) == 1 else tree_map(lambda *tensors: torch.cat(tensors), *trees)


def in_slices(function: Callable[[T], U], tree: T, size: int) -> U:
    """Apply a function to `size` batch members at a time, and join the results."""
    members = range(len(leaves(tree)[0]))
    return concatenate(in_batches(lambda span: function(take(tree, slice(span.start, span.stop))), members, size))


def where(condition: Tensor, chosen: T, other: T) -> T:
    """Pick each batch member from one tree or the other; `condition` is (batch,)."""
    return tree_map(lambda a, b: torch.where(condition.view(-1, *[1] * (a.ndim - 1)), a, b), chosen, other)


def all_close(one: T, other: T, tolerance: float = 1e-8) -> bool:
    """Say whether two trees agree, in both relative and absolute terms."""
    pairs = zip(leaves(one), leaves(other), strict=True)
    return all(torch.allclose(a, b, rtol=tolerance, atol=tolerance) for a, b in pairs)
