"""Trees of results as JSON plus a flat dictionary of tensors, and back.

JSON's own scalars and lists stand for themselves. Anything else is an object whose "type" says what it is.
"""

import dataclasses
import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import FormatError


def is_record(kind: object) -> bool:
    """Say whether this is a class whose instances are nothing but their named fields."""
    if not isinstance(kind, type):
        return False
    return dataclasses.is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields"))


@dataclasses.dataclass
class Encoder:
    """Collects a tree's tensors under their dotted paths. `name_of` gives the name that a class is stored by."""

    name_of: Callable[[type], str]
    tensors: dict[str, Tensor] = dataclasses.field(default_factory=dict)

    def encode(self, value: Any, path: str = "") -> Any:
        if isinstance(value, Enum):
            value = value.value
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "value": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, Tensor):
            key = path if path not in self.tensors else f"{path}#{len(self.tensors)}"
            self.tensors[key] = value
            return {"type": "tensor", "key": key}
        if is_record(type(value)):
            names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
            fields = {name: self.encode(getattr(value, name), f"{path}.{name}".lstrip(".")) for name in names}
            return {"type": "record", "class": self.name_of(type(value)), "fields": fields}
        if isinstance(value, Mapping):
            items = [[self.encode(key, path), self.encode(v, f"{path}.{key}")] for key, v in value.items()]
            return {"type": "dict", "items": items}
        if isinstance(value, Sequence):
            items = [self.encode(item, f"{path}.{position}") for position, item in enumerate(value)]
            return {"type": "tuple", "items": items} if isinstance(value, tuple) else items
        if isinstance(value, pd.Index):
            return {**self._index(value, path), "names": self.encode(list(value.names), path)}
        return self._other(value, path)

    def _index(self, index: pd.Index, path: str) -> dict[str, Any]:
        if isinstance(index, pd.RangeIndex):
            return {"type": "range_index", "range": [index.start, index.stop, index.step]}
        if isinstance(index, pd.PeriodIndex):
            return {"type": "period_index", "frequency": index.freqstr, "runs": _runs(index.asi8)}
        if isinstance(index, pd.DatetimeIndex):
            zone = None if index.tz is None else str(index.tz)
            about = {"unit": index.unit, "zone": zone, "frequency": index.freqstr}
            return {"type": "datetime_index", "ticks": index.asi8.tolist(), **about}
        if isinstance(index, pd.MultiIndex):
            levels = [index.get_level_values(level) for level in range(index.nlevels)]
            return {"type": "multi_index", "levels": self.encode(levels, path)}
        return {"type": "index", "items": self.encode(index.tolist(), path)}

    def _other(self, value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray):
            items = self.encode(value.ravel().tolist(), path)
            return {"type": "array", "items": items, "shape": list(value.shape)}
        if isinstance(value, pd.Series):
            return {"type": "series", "parts": self.encode([value.to_numpy(), value.index], path)}
        if isinstance(value, pd.DataFrame):
            return {
                "type": "frame",
                "parts": self.encode([value.to_numpy(), value.index, value.columns], path),
            }
        if isinstance(value, pd.Period):
            return {"type": "period", "ordinal": value.ordinal, "frequency": value.freqstr}
        if isinstance(value, datetime.date):
            kind = "timestamp" if isinstance(value, datetime.datetime) else "date"
            return {"type": kind, "value": value.isoformat()}
        if isinstance(value, datetime.timedelta):
            return {"type": "timedelta", "value": pd.Timedelta(value).isoformat()}
        if isinstance(value, pd.Interval):
            return {"type": "interval", "parts": self.encode([value.left, value.right, value.closed], path)}
        if value is pd.NA:
            return None
        if isinstance(value, PurePath):
            return str(value)
        raise FormatError(f"{path} holds a {type(value).__name__}, which cannot be saved")


def _runs(ordinals: np.ndarray) -> list[list[int]]:
    """Compress whole numbers into [first, count] for each run of consecutive ones."""
    runs = np.split(ordinals, np.flatnonzero(np.diff(ordinals) != 1) + 1)
    return [[int(run[0]), len(run)] for run in runs if len(run)]


@dataclasses.dataclass
class Decoder:
    """Rebuilds a tree. `class_of` finds a class from its stored name."""

    class_of: Callable[[str], type]
    tensors: Mapping[str, torch.Tensor]

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        if node["type"] == "tensor":
            return self.tensors[node["key"]]
        if node["type"] == "record":
            kind = self.class_of(node["class"])
            return _build(kind, {name: self.decode(value) for name, value in node["fields"].items()})
        parts = {key: self.decode(value) for key, value in node.items()}
        value = _BUILDERS[node["type"]](parts)
        return value.set_names(parts["names"]) if isinstance(value, pd.Index) else value


def _build(kind: Any, values: dict[str, Any]) -> Any:
    """Make a record without running its code.

    Fields that are newer than the file take their defaults. Where the default is not what earlier releases did, the
    field's metadata give that under "earlier".
    """
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
        defaults = {
            field.name: field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            for field in dataclasses.fields(kind)
            if field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING
        }
        defaults |= {f.name: f.metadata["earlier"] for f in dataclasses.fields(kind) if "earlier" in f.metadata}
    else:
        names, defaults = kind._fields, kind._field_defaults
    values = defaults | values
    label = getattr(kind, "__name__", kind)
    if unknown := sorted(values.keys() - names):
        raise FormatError(f"its {label} has a field {unknown[0]!r} from a newer release; upgrade torchfactor")
    if absent := sorted(names - values.keys()):
        raise FormatError(f"its {label} lacks the field {absent[0]!r}")
    if issubclass(kind, tuple):
        return tuple.__new__(kind, [values[name] for name in names])
    record = object.__new__(kind)
    for name in names:
        object.__setattr__(record, name, values[name])
    return record


def _periods(node: dict[str, Any]) -> pd.Index:
    ordinals = np.concatenate([np.arange(first, first + count) for first, count in node["runs"] or [[0, 0]]])
    return pd.PeriodIndex.from_ordinals(ordinals, freq=node["frequency"])


def _datetimes(node: dict[str, Any]) -> pd.Index:
    index = pd.DatetimeIndex(np.array(node["ticks"], np.int64).view(f"datetime64[{node['unit']}]"))
    index = index.tz_localize("UTC").tz_convert(node["zone"]) if node["zone"] else index
    try:
        return pd.DatetimeIndex(index, freq=node["frequency"])
    except ValueError:  # A calendar of holidays has no name to rebuild it from.
        return index


_BUILDERS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "float": lambda node: float(node["value"]),
    "tuple": lambda node: tuple(node["items"]),
    "dict": lambda node: dict(node["items"]),
    "array": lambda node: np.array(node["items"]).reshape(node["shape"]),
    "series": lambda node: pd.Series(*node["parts"]),
    "frame": lambda node: pd.DataFrame(*node["parts"]),
    "period": lambda node: pd.Period(ordinal=node["ordinal"], freq=node["frequency"]),
    "timestamp": lambda node: pd.Timestamp(node["value"]),
    "interval": lambda node: pd.Interval(*node["parts"]),
    "timedelta": lambda node: pd.Timedelta(node["value"]),
    "date": lambda node: datetime.date.fromisoformat(node["value"]),
    "index": lambda node: pd.Index(node["items"], tupleize_cols=False),
    "range_index": lambda node: pd.RangeIndex(*node["range"]),
    "multi_index": lambda node: pd.MultiIndex.from_arrays(node["levels"]),
    "period_index": _periods,
    "datetime_index": _datetimes,
}
