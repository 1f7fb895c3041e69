"""The run folder: its record of what was asked for, and its locks."""

import json
import platform
import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from torchfactor import __version__
from torchfactor.core.errors import FormatError, OptionError
from torchfactor.core.files import WriteError, write_text
from torchfactor.runs.changes import EARLIER_DEFAULTS, updated
from torchfactor.runs.compose import PACKAGED
from torchfactor.runs.names import digest
from torchfactor.runs.plan import Cell, Plan

FORMAT = 1
RECORD = "run.json"
_BOOKKEEPING = (RECORD, "config.yaml", ".locks", ".launcher", "tensorboard")
# A task names its tables only once it has results, so any CSV file may be in the way, even its own input.
_WRITTEN = ("config.yaml", "report.html", "fit.safetensors", "replications.parquet", "*.csv")
_MOST_DIFFERENCES = 6
_ABANDONED_AFTER = 3600  # seconds


@contextmanager
def locked(out: Path, name: str, *, announce: bool = False) -> Iterator[None]:
    """Hold one of a folder's locks, waiting for any other job that has it. A killed job's locks free themselves."""
    lock = FileLock(out / ".locks" / name)
    try:
        (out / ".locks").mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0 if announce else -1)
    except Timeout:
        print(f"waiting for another job that is working in {out}", file=sys.stderr, flush=True)
        lock.acquire()
    except OSError as error:
        raise WriteError(f"cannot write in {out}: {error.strerror or error}") from error
    try:
        yield
    finally:
        lock.release()


def read_record(out: Path) -> dict[str, Any]:
    """Read a folder's record, with its cells as `Cell`s."""
    if not (out / RECORD).is_file():
        raise OptionError(f"{out} is not a run folder: it has no {RECORD}")
    try:
        record = json.loads((out / RECORD).read_text(encoding="utf-8"))
        if record["format"] <= FORMAT:
            changes = EARLIER_DEFAULTS[record.get("changed_defaults", 0) :]
            cells = [Cell(cell["keys"], updated(cell["config"], changes), cell["identity"]) for cell in record["cells"]]
            return record | {"task": record["task"], "cells": cells}
    except (ValueError, KeyError, TypeError) as error:
        raise FormatError(f"{out / RECORD} is damaged ({type(error).__name__}: {error})") from error
    raise FormatError(f"{out} has format {record['format']}, from a newer torchfactor; this one reads up to {FORMAT}")


@contextmanager
def claimed(plan: Plan) -> Iterator[None]:
    """Record the plan in its folder, unless the folder belongs to another config.

    A first attempt that fails without results gives the folder up, so that a corrected command can have it.
    A single shard does not, since other commands may be at work on the others.
    """
    out = plan.out
    if out.is_file():
        raise OptionError(f"out={out} is a file, not a folder")
    disposable = plan.config["out"] is None and not out.exists()
    with locked(out, "record"):
        fresh = not (out / RECORD).exists()
        origin = {
            "defaults": defaults_digest(),
            "changed_defaults": len(EARLIER_DEFAULTS),
            "first_command": plan.command,
        }
        if not fresh:
            stored = read_record(out)
            origin = {"first_command": stored["command"]} | {key: stored[key] for key in origin if key in stored}
            _refuse_change(out, stored["cells"], plan.cells)
            _remove_abandoned_scratch(out)
        elif clashes := [path.name for pattern in _WRITTEN for path in out.glob(pattern)]:
            raise OptionError(f"{out} is not a run folder, and its {clashes[0]} could be lost; choose another out")
        before = _results(out) if fresh and plan.config.get("shard") is None else None
        cells = [vars(cell) for cell in plan.cells]
        record = {"format": FORMAT, "task": plan.task, "command": plan.command, "seed": plan.config["seed"]}
        _write_record(out, record | origin | {"versions": versions(), "cells": cells})
        shown = plan.config | ({"cells": [cell.keys for cell in plan.cells]} if plan.cells[0].keys else {})
        write_text(out / "config.yaml", yaml.safe_dump(shown, sort_keys=False, allow_unicode=True))
    try:
        yield
    except Exception:
        with suppress(OSError), locked(out, "record"):
            if before is not None and _results(out) == before:
                (out / RECORD).unlink()
                (out / "config.yaml").unlink()
                # The corrected command will have another default folder. A launcher's logs may tell the cause.
                if disposable and not any(out.glob(".launcher/**/*.err")):
                    shutil.rmtree(out)
        raise


def note(out: Path, **facts: Any) -> None:
    """Add to a folder's record."""
    with locked(out, "record"):
        _write_record(out, json.loads((out / RECORD).read_text(encoding="utf-8")) | facts)


def defaults_digest() -> str:
    """Identify this version's defaults, so that a folder shows whether it was made with others."""
    return digest([EARLIER_DEFAULTS, [file.read_text(encoding="utf-8") for file in sorted(PACKAGED.rglob("*.yaml"))]])


def versions() -> dict[str, str]:
    """List the releases that results depend on."""
    found = {"torchfactor": __version__, "python": platform.python_version()}
    for name in ("torch", "warp-lang", "numpy", "pandas", "hydra-core"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _write_record(out: Path, record: dict[str, Any]) -> None:
    write_text(out / RECORD, json.dumps(record, indent=1) + "\n")


def _results(out: Path) -> set[Path]:
    """List the files where runs keep results: in the folder, and in each cell's."""
    paths = (path for pattern in ("*", "*/*", "cells/*/*") for path in out.glob(pattern))
    return {p for p in paths if p.relative_to(out).parts[0] not in _BOOKKEEPING and p.is_file()}


def _remove_abandoned_scratch(out: Path) -> None:
    for path in (*out.glob(".*.partial"), *out.glob("cells/*/.*.partial")):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER:
                path.unlink()


def _refuse_change(out: Path, stored: Sequence[Cell], wanted: Sequence[Cell]) -> None:
    if {cell.name for cell in stored} == {cell.name for cell in wanted}:
        return
    before, after = _values(stored), _values(wanted)
    keys = ["task"] if before["task"] != after["task"] else list(before | after)
    changes = [
        f"{key}: {_listed(before.get(key))} -> {_listed(after.get(key))}"
        for key in keys
        if set(before.get(key, ())) != set(after.get(key, ()))
    ]
    if not changes:
        changes = [f"cells: {_listed([c.label for c in stored])} -> {_listed([c.label for c in wanted])}"]
    if len(changes) > _MOST_DIFFERENCES:
        changes[_MOST_DIFFERENCES:] = [f"and {len(changes) - _MOST_DIFFERENCES} more"]
    raise OptionError(f"{out} holds a run with another config ({'; '.join(changes)}); choose another out")


def _values(cells: Sequence[Cell]) -> dict[str, list[str]]:
    values: dict[str, dict[str, None]] = {}
    for cell in cells:
        for key, value in (cell.keys | cell.identity).items():
            values.setdefault(key, {})[json.dumps(value, ensure_ascii=False)] = None
    return {key: list(found) for key, found in values.items()}


def _listed(values: Sequence[str] | None) -> str:
    text = "unset" if values is None else ",".join(values)
    return text if len(text) <= 120 else f"{text[:117]}..."
