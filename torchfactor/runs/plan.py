"""Expand a command into its cells, each with a resolved config."""

import itertools
import json
import math
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from torchfactor.core.errors import LimitError, OptionError
from torchfactor.core.options import require_choice, require_flag, require_int
from torchfactor.runs.changes import updated
from torchfactor.runs.compose import Composer, flatten
from torchfactor.runs.names import digest, safe_name

MAX_CELLS = 100_000

# Keys that say where and how a run is computed or shown, not what it computes. A task adds its own.
ADJUSTABLE = ("out", "device", "backend", "tensorboard", "title", "description")
_NOT_SWEPT = ("out", "task", "experiment", "launcher", "grid", "cells", "shards", "dry_run")
_INSTEAD = {"estimators": "-m model=a,b compares models", "metrics": "show=[a,b] chooses the metrics to show"}


@dataclass(frozen=True)
class Cell:
    """One point of a sweep.

    Attributes:
        keys: the swept keys and their values.
        config: the whole config, as plain values.
        identity: the part of it that decides the results, with dotted keys.
    """

    keys: dict[str, Any]
    config: dict[str, Any]
    identity: dict[str, Any]

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.keys.items())

    @property
    def name(self) -> str:
        """A folder name that no other config shares."""
        short = ",".join(f"{key.rpartition('.')[2]}={value}" for key, value in self.keys.items())
        return f"{safe_name(short or 'cell')}-{digest([self.keys, self.identity])}"


@dataclass(frozen=True)
class Plan:
    """What a command asks for."""

    task: str
    cells: list[Cell]
    out: Path
    command: str
    composer: Composer

    @property
    def config(self) -> dict[str, Any]:
        """The first cell's config, for the keys that all cells share."""
        return self.cells[0].config


def make_plan(composer: Composer) -> Plan:
    """Compose and check every cell's config."""
    base = composer.base()
    choices = base.hydra.runtime.choices
    if composer.axes and not (composer.options.multirun or choices.experiment):
        key = next(iter(composer.axes))
        raise OptionError(f"{key} has several values: add -m to sweep over them, or write a list as {key}=[a,b]")
    if not str(base.hydra.sweeper._target_).endswith(".BasicSweeper") or base.hydra.sweeper.params:
        raise OptionError("hydra.sweeper is not used; set the values under `grid`, or on the command line")
    for key in ("estimators", "metrics"):
        if base.get(key) is not None and not OmegaConf.is_dict(base[key]):
            raise OptionError(f"{key} must map names to configs, not {base[key]!r}; {_INSTEAD[key]}")
    if "model" in base and base.get("estimators"):
        _refuse_unused_model(composer, OmegaConf.to_container(base.estimators))
    adjustable = {*ADJUSTABLE, *base.task.get("adjustable", ())}
    cells: dict[str, Cell] = {}
    for keys, settings in _expand(composer, adjustable):
        config, chosen = composer.resolve(settings)
        config = updated(config)
        del config["grid"], config["cells"]
        _check(config)
        if "estimators" in config:
            model = config.pop("model", None)
            named = config["estimators"] or {chosen.get("model") or "model": model}
            config["estimators"] = {str(name): node for name, node in named.items() if node is not None}
        kept = {key: value for key, value in config.items() if key not in adjustable}
        cell = Cell(keys, config, json.loads(json.dumps(flatten(kept | {"task": choices.task}))))
        if cells.setdefault(cell.label, cell).identity != cell.identity:
            raise OptionError(f"two different cells are both named {cell.label!r}")
    found = list(cells.values())
    default = f"outputs/{safe_name(choices.experiment or choices.task)}-{digest(sorted(c.name for c in found))}"
    out = Path(str(found[0].config["out"] or default)).expanduser()
    return Plan(choices.task, found, out, shlex.join(["torchfactor", *composer.options.arguments]), composer)


def _expand(composer: Composer, adjustable: set[str]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield each cell's keys and its settings. The command line outranks the grid, and the grid the list."""
    base = composer.base()
    layout: Any = OmegaConf.to_container(OmegaConf.masked_copy(base, ["grid", "cells"]))
    if not isinstance(layout["grid"], dict) or not isinstance(layout["cells"], list):
        raise OptionError("grid must map keys to lists of values, and cells must be a list")
    if not all(isinstance(cell, dict) for cell in layout["cells"]):
        raise OptionError("each entry of cells must map keys to values")
    listed = layout["cells"] or [{}]
    axes = {key: values for key, values in flatten(layout["grid"]).items() if values is not None}
    for key in (*axes, *(key for cell in listed for key in cell)):
        if key in composer.settings:
            axes[key] = [composer.settings[key]]
    axes |= composer.axes
    for key, values in axes.items():
        if key in _NOT_SWEPT or key == "shard":
            raise OptionError(f"{key} cannot be swept; run one command for each value")
        if not isinstance(values, list) or not values:
            raise OptionError(f"the grid needs a list of values for {key}, not {values!r}")
    if (count := len(listed) * math.prod(map(len, axes.values()))) > MAX_CELLS:
        raise LimitError(f"a sweep of {count:,} cells is past the limit of {MAX_CELLS:,}")
    in_list = {key for cell in listed for key in cell}
    selectors = [key for key in axes if key in in_list and key not in adjustable]
    if "label" in selectors and (unknown := set(axes["label"]) - {cell.get("label") for cell in listed}):
        raise OptionError(f"no cell has the label {unknown.pop()!r}")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    for cell, point in itertools.product(listed, points):
        # A value that some listed cells have selects them. One that none has replaces theirs.
        if any(
            cell.get(key, point[key]) != point[key] and any(other.get(key) == point[key] for other in listed)
            for key in selectors
        ):
            continue
        own = ["label"] if "label" in cell else [key for key in cell if key not in adjustable]
        swept = [key for key in point if len(axes[key]) > 1 or key not in adjustable]
        settings = cell | point
        yield {key.lstrip("+"): _scalar(settings[key]) for key in (*own, *swept)}, settings


def _scalar(value: Any) -> Any:
    return value if isinstance(value, str | int | float) else json.dumps(value, ensure_ascii=False)


def _check(config: dict[str, Any]) -> None:
    require_int("seed", config["seed"], 0)
    require_choice("dtype", config["dtype"], ("float64", "float32"))
    require_choice("backend", config["backend"], ("auto", "fused", "tensor"))
    require_flag("tensorboard", config["tensorboard"])
    for key in ("title", "description"):
        if isinstance(config[key], list | dict):
            raise OptionError(f"{key} must be text; put it in quotes, as in \"{key}='[draft]'\"")
        config[key] = None if config[key] is None else str(config[key])
    kind, colon, number = str(config["device"]).partition(":")
    if kind not in ("auto", "cpu", "cuda") or (colon and not (kind == "cuda" and number.isdigit())):
        raise OptionError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {config['device']!r}")


def _refuse_unused_model(composer: Composer, estimators: Any) -> None:
    touched = [key for key in (*composer.settings, *composer.axes) if key.split(".")[0] == "model"]
    if touched and "${model" not in str(estimators):
        raise OptionError(
            f"{touched[0]} would have no effect, since this sweep names its estimators "
            f"({', '.join(map(str, estimators))}); set estimators.NAME.KEY instead"
        )
