"""The names by which saved fits refer to classes.

A stored name never changes, so its class may move or be renamed. The shared classes are listed here, and each
estimator lists its own in the `STORED` table of its package. A field that is added to any of them needs a default.
"""

import functools
import pkgutil
import sys
from importlib import import_module
from typing import Any

from torchfactor import models
from torchfactor.core.encoding import is_record
from torchfactor.core.errors import FormatError

_SHARED = {
    "Fit": "torchfactor.models.common.fit:Fit",
    "FactorFit": "torchfactor.models.common.factor_fit:FactorFit",
    "Sample": "torchfactor.models.common.panels:Sample",
    "Labels": "torchfactor.models.common.inputs:Labels",
    "Forecast": "torchfactor.models.common.forecast:Forecast",
    "BlockTable": "torchfactor.models.common.block_tables:BlockTable",
    "Blocks": "torchfactor.models.common.blocks:Blocks",
}


@functools.cache
def stored_classes() -> dict[str, type]:
    """Join the shared table and those of the estimators."""
    table = {name: pkgutil.resolve_name(path) for name, path in _SHARED.items()}
    for package in pkgutil.iter_modules(models.__path__, f"{models.__name__}."):
        own = getattr(import_module(package.name), "STORED", {})
        if twice := own.keys() & table.keys():
            raise TypeError(f"{package.name} takes the stored name {twice.pop()!r}, which another class has")
        table |= own
    return table


def name_of(kind: type) -> str:
    """Return a class's stored name. One that is in no table, such as a user's, goes by its module and name."""
    names = (name for name, listed in stored_classes().items() if listed is kind)
    return next(names, f"{kind.__module__}:{kind.__qualname__}")


def class_of(name: str) -> type:
    """Find one of our classes, or one of the user's that is already imported."""
    if name in stored_classes():
        return stored_classes()[name]
    module, colon, qualified = name.partition(":")
    if not colon:
        raise FormatError(f"it uses the class {name!r}, which this release does not have; upgrade torchfactor")
    found: Any = sys.modules.get(module)
    for part in qualified.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    if not is_record(found):
        raise FormatError(f"it uses the class {name}; import that first")
    return found
