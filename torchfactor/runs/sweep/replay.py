"""`task=replay`: make one replication of a sweep again, to look at it."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchfactor.core.errors import OptionError
from torchfactor.core.options import require_int
from torchfactor.designs.base import Simulation
from torchfactor.models.common.summary import frame
from torchfactor.runs.build import import_scope
from torchfactor.runs.folder import read_record
from torchfactor.runs.launch import on_device_or_cpu
from torchfactor.runs.names import safe_name
from torchfactor.runs.plan import Cell, Plan
from torchfactor.runs.report import aligned
from torchfactor.runs.spreadsheets import write_csv
from torchfactor.runs.sweep.experiment import Experiment
from torchfactor.runs.sweep.publish import sweep_record
from torchfactor.runs.sweep.store import Store
from torchfactor.runs.terminal import say


def regenerate(
    out: str | os.PathLike[str], replication: int, cell: int | None = None, device: str = "auto"
) -> Simulation:
    """Return one replication's data and truth, as a batch of one. Cells are counted from 0.

    "auto" is the kind of device that computed the replication, where there is one.
    """
    chosen = _choose(read_record(Path(out))["cells"], cell, replication)
    device = _as_stored(device, Path(out), chosen, replication)
    with import_scope():
        return Experiment(chosen.config | {"device": device}).simulate(range(replication, replication + 1))


def replay(plan: Plan) -> None:
    """Write a replication's data, truth and fits, and print its scores beside the stored ones."""
    number = plan.config["replication"]
    cell = _choose(sweep_record(plan)["cells"], plan.config["cell"], number)
    on_device_or_cpu(partial(_replay, plan, cell, number), _as_stored(plan.config["device"], plan.out, cell, number))


def _as_stored(device: str, out: Path, cell: Cell, number: int) -> str:
    """Let "auto" follow the stored replication, since devices differ in their last digits."""
    stored = next(Store(out, cell).read(range(number, number + 1)), None)
    if device != "auto" or stored is None:
        return device
    return "cuda" if stored.facts["device"].startswith("cuda") and torch.cuda.is_available() else "cpu"


def _replay(plan: Plan, cell: Cell, number: int, device: str) -> None:
    experiment = Experiment(cell.config | {"device": device, "backend": plan.config["backend"]})
    span, folder = range(number, number + 1), plan.out / "replays" / cell.name / str(number)
    simulation = experiment.simulate(span)
    arrays: dict[str, Any] = {"data": simulation.data, **simulation.inputs}
    for name, values in (arrays | {f"true_{name}": value for name, value in simulation.truth.items()}).items():
        if getattr(values, "ndim", 0):
            matrix = values[0].reshape(len(values[0]) if values.ndim > 1 else 1, -1)
            table = frame(matrix, range(len(matrix)), [f"x{k}" for k in range(matrix.shape[1])])
            write_csv(table, folder / f"{safe_name(name)}.csv")
    stored, rows = next(Store(plan.out, cell).read(span), None), []
    say(f"Replication {number} of {cell.label or 'the sweep'}")
    for name in experiment.estimators:
        fit = experiment.fit(name, simulation)
        scores = experiment.score(fit, simulation, span)
        if hasattr(fit, "save"):
            fit.save(folder / f"{safe_name(name)}.safetensors")
        if scores.failures:
            say(f"{name} fails: {scores.failures[number]}")
        before = stored.scores[name].metrics if stored else {}
        rows += [(name, m, now[0], before[m][0] if m in before else None) for m, now in scores.metrics.items()]
    table = pd.DataFrame(rows, columns=["estimator", "metric", "now", "stored"]).set_index(["estimator", "metric"])
    say(f"\n{aligned(table)}\n\nData, truth and fits: {folder}")


def _choose(cells: list[Cell], number: int | None, replication: int) -> Cell:
    require_int("replication", replication, 0)
    if number is None and len(cells) > 1:
        listing = "; ".join(f"{position}: {cell.label}" for position, cell in enumerate(cells[:20]))
        raise OptionError(f"this sweep has {len(cells)} cells; choose one with cell=NUMBER ({listing})")
    require_int("cell", number or 0, 0, len(cells) - 1)
    return cells[number or 0]
