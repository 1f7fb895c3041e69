"""`task=check`: run every estimator on the chosen device against the CPU's tensor path, and time it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import OptionError, TorchfactorError, TorchfactorWarning
from torchfactor.core.kernels import first_use
from torchfactor.core.memory import halving, in_batches
from torchfactor.core.options import require_choice, require_int
from torchfactor.runs.build import locate
from torchfactor.runs.compose import PACKAGED
from torchfactor.runs.machine import describe_machine
from torchfactor.runs.messages import Failure, attempt
from torchfactor.runs.plan import Plan
from torchfactor.runs.report import aligned
from torchfactor.runs.run import describe_device, fit_options
from torchfactor.runs.sweep.experiment import Experiment
from torchfactor.runs.terminal import progress, say

TOLERANCES = {"float64": 1e-6, "float32": 2e-2}
_REFERENCE = {"device": "cpu", "dtype": "float64", "backend": "tensor"}
# Enough to fill a vector of lanes, and to leave one partly filled.
_COMPARED = range(11)
# The batches that are timed by default. Beside a GPU, the CPU is timed on no more than keep its threads busy.
_PANELS, _PANELS_PER_THREAD = {"cpu": 256, "cuda": 4096}, 128


def check(plan: Plan) -> None:
    """Describe the machine and print a row per estimator; raise if any of them disagrees or leaves the device."""
    if len(plan.cells) > 1:
        raise OptionError("task=check takes one value for each key")
    device = fit_options(plan.config)["device"]
    config: dict[str, Any] = plan.config | {"cases": cases(plan), "device": str(device)}
    names = config["only"] or list(config["cases"])
    names = names if isinstance(names, list) else [names]
    for name in names:
        require_choice("only", name, config["cases"])
    config["panels"] = _PANELS[device.type] if config["panels"] is None else config["panels"]
    require_int("panels", config["panels"])
    place, tolerance = describe_device(device), TOLERANCES[config["dtype"]]
    say(f"Checking {place} in {config['dtype']} against the CPU's tensor path; kernels compile on first use.")
    rows, notes = {}, []
    with progress("estimators", len(names)) as advance:
        for name in names:
            with _fallbacks(device) as fallen:
                row = attempt(_run_case, name, config, tolerance)
            if isinstance(row, Failure):
                notes.append(f"{name}: {row}")
            rows[name] = {"verdict": "FAILED"} if isinstance(row, Failure) else row
            if fallen:
                rows[name]["verdict"] = "FELL BACK"
                notes += [f"{name}: {', '.join(kernels)} ran on the CPU: {why}" for why, kernels in fallen.items()]
            advance(1)
    facts = describe_machine(device) | {"precision": config["dtype"]}
    say("\n" + "\n".join(f"{name:<11}{value}" for name, value in facts.items()))
    say(f"\n{aligned(pd.DataFrame(list(rows.values()), pd.Index(rows, name='estimator')))}\n")
    if wrong := [name for name, row in rows.items() if row["verdict"] != "ok"]:
        for note in notes:
            say(note)
        raise TorchfactorError(f"the check failed on {place} for {', '.join(wrong)}; try backend=tensor or device=cpu")
    say(f"All agree within {tolerance:g}." + " No kernel fell back to the CPU." * (device.type == "cuda"))


@contextmanager
def _fallbacks(device: torch.device) -> Iterator[dict[str, dict[str, None]]]:
    """Yield a mapping that afterwards names, under each cause, the kernels that fell back to the CPU meanwhile."""

    def failed() -> list[Any]:
        return [key for key, verdict in first_use.verdicts.items() if verdict is not None and key[1] == device]

    for key in failed():  # A kernel that several estimators share is tried again for each.
        del first_use.verdicts[key]
    found: dict[str, dict[str, None]] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"on {device}, ", TorchfactorWarning)
        yield found
    for key in failed():
        found.setdefault(str(first_use.verdicts[key]), {})[key[0].spec.name] = None


def cases(plan: Plan) -> dict[str, Any]:
    """Return the config's cases, and one for each other model that is ours or is named in `only`."""
    found, only = dict(plan.config["cases"]), plan.config["only"]
    for name in (name for name in plan.composer.options_of("model") if name not in found):
        if (PACKAGED / "model" / f"{name}.yaml").exists() or name in (only if isinstance(only, list) else [only]):
            design = name if name in plan.composer.options_of("design") else "dynamic"
            case: dict[str, Any] = plan.composer.nodes(design=design, model=name) | {"compare": ["fitted"]}
            own = getattr(locate(case["model"]["_target_"]), "_check_case", {})
            found[name] = case | own | {"model": case["model"] | own.get("model", {})}
    if plan.config["dtype"] == "float32":
        return {name: case | {"model": case["model"] | case.get("in_float32", {})} for name, case in found.items()}
    return found


def experiment_for(name: str, config: dict[str, Any]) -> Experiment:
    """Build one case as a cell of a sweep without metrics."""
    case = config["cases"][name]
    cell = {"design": case["design"], "estimators": {name: case["model"]}, "metrics": {}}
    return Experiment(config | cell | {"timing": False, "chunk_size": None, "replications": 1, "shards": 1})


def _run_case(name: str, config: dict[str, Any], tolerance: float) -> dict[str, Any]:
    case = config["cases"][name]
    chosen, reference = experiment_for(name, config), experiment_for(name, config | _REFERENCE)
    simulation = reference.simulate(_COMPARED)
    expected = reference.fit(name, simulation)

    def compared(span: range) -> tuple[Tensor, bool, int, str]:
        fit = chosen.fit(name, chosen.simulate(span))
        gaps = [_gaps(getattr(fit, field), getattr(expected, field), span) for field in case["compare"]]
        return torch.stack(gaps).amax(0), bool(fit.failed.any()), int(fit.n_iter.max()), fit.backend

    gaps, failed, iterations, paths = zip(*in_batches(compared, _COMPARED, len(_COMPARED)), strict=True)
    # In float32, rounding can tip a discrete choice, and then that panel's results are others altogether.
    tipped = case.get("close_calls", 0) if config["dtype"] == "float32" else 0
    gap = float(torch.cat(gaps).sort().values[-1 - tipped])
    speed, panels = _speed(chosen, config["panels"] * case.get("share", 1))
    row = {
        "verdict": "ok" if gap <= tolerance and not any(failed) else "WRONG",
        "path": paths[0],
        "largest gap": f"{gap:.1e}",
        "panel": " x ".join(map(str, simulation.data.shape[1:])),
        "iterations": str(max(iterations)),
        "batch": str(panels),
        "fits per second": f"{speed:,.0f}",
    }
    if chosen.device.type == "cuda":
        host = experiment_for(name, config | {"device": "cpu", "backend": "auto"})
        rival, _ = _speed(host, min(panels, _PANELS_PER_THREAD * torch.get_num_threads() * case.get("share", 1)))
        row |= {"on the CPU": f"{rival:,.0f}", "ratio": f"{speed / rival:.3g}"}
    return row


def _speed(experiment: Experiment, panels: float) -> tuple[float, int]:
    """Return the panels simulated and fitted in a second, and the batch, which is smaller if memory runs out."""

    def speed(size: int) -> float:
        # The first call may compile kernels for the larger batch.
        return size / min(experiment.run(range(size)).facts["simulating_and_fitting"] for _ in range(2))

    return halving(speed, max(1, round(panels)))


def _gaps(found: Tensor, whole: Tensor, span: range) -> Tensor:
    """Return some panels' largest differences over the largest value of all; infinity where only one side is NaN."""
    found, expected = found.cpu().double(), whole[span.start : span.stop].double()
    differences = (found - expected).abs().masked_fill(found.isnan() & expected.isnan(), 0)
    gaps = differences.reshape(len(found), -1).amax(1) / whole.double().nan_to_num(0.0).abs().max()
    return gaps.nan_to_num(torch.inf, torch.inf)
