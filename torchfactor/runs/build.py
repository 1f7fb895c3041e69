"""Make objects from config nodes."""

import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pkgutil import resolve_name
from typing import Any

from torchfactor.core.errors import OptionError, TorchfactorError

_FROM_DESIGN = "from_design"


@contextmanager
def import_scope(*folders: str) -> Iterator[None]:
    """Put these folders on `sys.path` for a while. The working folder, if `locate` adds it, leaves with them."""
    added = {*folders, os.getcwd()} - set(sys.path)
    sys.path.extend(folder for folder in folders if folder in added)
    try:
        yield
    finally:
        sys.path[:] = [entry for entry in sys.path if entry not in added]


def locate(name: str) -> Any:
    """Import what a `_target_` names. Modules in the working folder are found too, after installed ones."""
    if not str(name).startswith("torchfactor.") and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # It stays until `import_scope` ends, since a user's code may import lazily.
    try:
        return resolve_name(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        raise OptionError(f"cannot import _target_ {name!r}: {error}") from error


def build(node: Any, design: Any = None) -> Any:
    """Call each `_target_` in a node with its neighbours as options, innermost first.

    With `_partial_: true` the call is only prepared. Options set to `from_design` are taken from `design`.
    """
    if isinstance(node, list):
        return [build(item, design) for item in node]
    if not isinstance(node, dict):
        return node
    if "_target_" not in node:
        return _options(node, design)
    prepared = prepare(node, design)
    return prepared if node.get("_partial_") else prepared()


def prepare(node: Any, design: Any = None) -> functools.partial[Any]:
    """Bind a node's options to its `_target_`, refusing any that it does not take."""
    if not isinstance(node, dict) or "_target_" not in node:
        raise OptionError(f"expected a config with a _target_, not {node!r}")
    target = locate(node["_target_"])
    options = _options({k: v for k, v in node.items() if k not in ("_target_", "_partial_", "_inputs_")}, design)
    if not callable(target):
        raise OptionError(f"_target_ {node['_target_']!r} is not a class or a function")
    if unknown := [name for name in options if not accepts(target, name)]:
        raise OptionError(f"{node['_target_']} has no option {unknown[0]!r}")
    return functools.partial(target, **options)


def build_callable(node: Any, design: Any = None) -> Callable[..., Any]:
    """Return an instance if the `_target_` is a class, and otherwise the function with its options bound."""
    prepared = prepare(node, design)
    return prepared() if inspect.isclass(prepared.func) else prepared


def build_named(name: str, node: Any, design: Any = None) -> Any:
    """Build a node, and say in any error which one it was."""
    try:
        return prepare(node, design)()
    except TorchfactorError as error:
        raise OptionError(f"{name}: {error}") from error


def accepts(function: Callable[..., Any], name: str) -> bool:
    """Say whether a function takes a keyword."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # Some built-in types have no signature.
        return True
    return name in parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values())


def _options(node: dict[Any, Any], design: Any) -> dict[Any, Any]:
    options = {}
    for key, value in node.items():
        if isinstance(value, str) and value.partition(":")[0] == _FROM_DESIGN:
            attribute = value.partition(":")[2] or str(key)
            if not hasattr(design, attribute):
                source = "real data have no design" if design is None else f"{type(design).__name__} has no {attribute}"
                raise OptionError(f"{key} needs a value, as in model.{key}=...: it is set to {value}, but {source}")
            options[key] = getattr(design, attribute)
        else:
            options[key] = build(value, design)
    return options
