"""Go on with a folder that was made when the defaults were others."""

import json
import shlex
from contextlib import suppress
from dataclasses import replace
from typing import Any

import yaml

from torchfactor.core.errors import TorchfactorError
from torchfactor.runs.changes import respelled
from torchfactor.runs.compose import flatten
from torchfactor.runs.folder import RECORD, defaults_digest, read_record
from torchfactor.runs.plan import ADJUSTABLE, Cell, Plan

_UNSET = object()


def resumed(plan: Plan) -> Plan:
    """Give the plan an earlier folder's cells, if they differ from its own in nothing that the user chose.

    Any other plan is returned as it is, and claiming its folder then names the differences.
    """
    # A default folder is named after the config, so an earlier one may have another digest.
    others = [] if plan.config["out"] else sorted(plan.out.parent.glob(plan.out.name[:-8] + "?" * 8))
    adjustable, today = {*ADJUSTABLE, *plan.config["task"].get("adjustable", ())}, defaults_digest()
    for out in [plan.out] if (plan.out / RECORD).exists() else others:
        with suppress(TorchfactorError):  # A damaged record is reported when its folder is claimed.
            record = read_record(out)
            stored = {cell.label: cell for cell in record["cells"]}
            if record.get("defaults") == today or record["task"] != plan.task:
                continue
            if set(stored) != {cell.label for cell in plan.cells}:
                continue
            cells = [_continued(stored[cell.label], cell, adjustable) for cell in plan.cells]
            pairs = [(_flat(old), _flat(new)) for old, new in zip(cells, plan.cells, strict=True)]
            commands = {record["command"], record.get("first_command", record["command"])}
            if any(_choices_agree(plan, command, pairs, adjustable) for command in commands):
                kept = [_shown(key, old) for old, new in pairs for key in old | new if _differs(key, old, new)]
                if kept:
                    print(f"{out} was made with other defaults, and keeps its own: {', '.join(dict.fromkeys(kept))}")
                return replace(plan, cells=cells, out=out)
    return plan


def _continued(stored: Cell, wanted: Cell, adjustable: set[str]) -> Cell:
    """Keep the stored identity, and so the cell's folder."""
    free = {key: value for key, value in wanted.config.items() if key in adjustable or key == "task"}
    return replace(stored, config=_completed(stored.config, wanted.config) | free)


def _completed(old: Any, new: Any) -> Any:
    """Add a task's new keys. An object's new options are left to its class, and new objects are left out."""
    if not isinstance(old, dict) or not isinstance(new, dict) or "_target_" in old:
        return old
    added = {k: v for k, v in new.items() if k not in old and not (isinstance(v, dict) and "_target_" in v)}
    return {key: _completed(value, new.get(key)) for key, value in old.items()} | added


def _flat(cell: Cell) -> dict[str, Any]:
    return json.loads(json.dumps(flatten(cell.config)))


def _differs(key: str, old: dict[str, Any], new: dict[str, Any]) -> bool:
    return old.get(key, _UNSET) != new.get(key, _UNSET)


def _shown(key: str, values: dict[str, Any]) -> str:
    return f"{key}={json.dumps(values[key], ensure_ascii=False)}" if key in values else f"no {key}"


def _choices_agree(plan: Plan, command: str, pairs: list[tuple[Any, Any]], adjustable: set[str]) -> bool:
    """Say whether each key that either command typed, or that the user's files set, has the folder's value."""
    composer = plan.composer
    before, now = composer.typed(shlex.split(command)[1:]), composer.typed(composer.options.arguments)
    if before.get("experiment", "quickstart") != now.get("experiment", "quickstart"):
        return False
    for key in {*before, *now, *_keys_in_own_files(plan)} - adjustable - {"task", "experiment", "launcher"}:
        if key.split(".")[0] in ("hydra", *adjustable):
            continue
        retyped = before.get(key, _UNSET) != now.get(key, _UNSET)
        for old, new in pairs:
            found = _paths(f"{key}._target_" if composer.is_group(key) else key, old | new)
            if any(_differs(path, old, new) for path in found) or (retyped and not found):
                return False
    return True


def _paths(key: str, flat: dict[str, Any]) -> list[str]:
    """List what a key sets in a cell's config. A sweep keeps `model` among its estimators."""
    keys = [key]
    if key.startswith("model.") and "model._target_" not in flat:
        keys = [f"estimators.{path.split('.')[1]}{key[5:]}" for path in flat if path.startswith("estimators.")]
    parts = (key.rpartition(".") for key in keys)
    starts = tuple(f"{node}{dot}{respelled(flat.get(f'{node}._target_'), option)}." for node, dot, option in parts)
    return [path for path in flat if f"{path}.".startswith(starts)]


def _keys_in_own_files(plan: Plan) -> list[str]:
    keys: list[str] = []
    for folder in plan.composer.folders:
        for group, name in plan.composer.base().hydra.runtime.choices.items():
            if (file := folder / group / f"{name}.yaml").is_file():
                text = file.read_text(encoding="utf-8")
                keys += flatten(yaml.safe_load(text) or {}, "" if "@package _global_" in text else group)
    return keys
