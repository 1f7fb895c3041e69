"""`task=check`: run every estimator on the chosen device against the CPU's tensor path, and time it."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import OptionError, TorchfactorError
from torchfactor.core.options import require_choice, require_int
from torchfactor.runs.build import locate
from torchfactor.runs.compose import PACKAGED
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


def check(plan: Plan) -> None:
    """Print a row per estimator; raise if any of them disagrees."""
    config: dict[str, Any] = plan.config | {"cases": cases(plan)}
    if len(plan.cells) > 1:
        raise OptionError("task=check takes one value for each key")
    names = config["only"] or list(config["cases"])
    names = names if isinstance(names, list) else [names]
    for name in names:
        require_choice("only", name, config["cases"])
    require_int("panels", config["panels"])
    place, tolerance = describe_device(fit_options(config)["device"]), TOLERANCES[config["dtype"]]
    say(f"Checking {place} in {config['dtype']} against the CPU's tensor path; kernels compile on first use.")
    rows = {}
    with progress("estimators", len(names)) as advance:
        for name in names:
            row = attempt(_run_case, name, config, tolerance)
            if isinstance(row, Failure):
                say(f"{name}: {row}")
            rows[name] = {"verdict": "FAILED"} if isinstance(row, Failure) else row
            advance(1)
    say(f"\n{aligned(pd.DataFrame(list(rows.values()), pd.Index(rows, name='estimator')))}\n")
    if wrong := [name for name, row in rows.items() if row["verdict"] != "ok"]:
        raise TorchfactorError(f"the check failed on {place} for {', '.join(wrong)}; try backend=tensor or device=cpu")
    say(f"All agree within {tolerance:g}.")


def cases(plan: Plan) -> dict[str, Any]:
    """Return the config's cases, and one for each other model that is ours or is named in `only`."""
    found, only = dict(plan.config["cases"]), plan.config["only"]
    for name in (name for name in plan.composer.options_of("model") if name not in found):
        if (PACKAGED / "model" / f"{name}.yaml").exists() or name in (only if isinstance(only, list) else [only]):
            design = name if name in plan.composer.options_of("design") else "dynamic"
            case: dict[str, Any] = plan.composer.nodes(design=design, model=name) | {"compare": ["fitted"]}
            own = getattr(locate(case["model"]["_target_"]), "_check_case", {})
            found[name] = case | own | {"model": case["model"] | own.get("model", {})}
    return found


def experiment_for(name: str, config: dict[str, Any]) -> Experiment:
    """Build one case as a cell of a sweep without metrics."""
    case = config["cases"][name]
    cell = {"design": case["design"], "estimators": {name: case["model"]}, "metrics": {}}
    return Experiment(config | cell | {"timing": False, "chunk_size": None})


def _run_case(name: str, config: dict[str, Any], tolerance: float) -> dict[str, Any]:
    case = config["cases"][name]
    chosen, reference = experiment_for(name, config), experiment_for(name, config | _REFERENCE)
    simulation = chosen.simulate(_COMPARED)
    fit, expected = chosen.fit(name, simulation), reference.fit(name, reference.simulate(_COMPARED))
    gaps = torch.stack([_gaps(getattr(fit, field), getattr(expected, field)) for field in case["compare"]]).amax(0)
    # In float32, rounding can tip a discrete choice, and then that panel's results are others altogether.
    tipped = case.get("close_calls", 0) if config["dtype"] == "float32" else 0
    gap = float(gaps.sort().values[-1 - tipped])
    panels = max(1, round(config["panels"] * case.get("share", 1)))
    # The first call may compile kernels for the larger batch.
    seconds = min(chosen.run(range(panels)).facts["simulating_and_fitting"] for _ in range(2))
    return {
        "verdict": "ok" if gap <= tolerance and not fit.failed.any() else "WRONG",
        "path": fit.backend,
        "largest gap": f"{gap:.1e}",
        "panel": " x ".join(map(str, simulation.data.shape[1:])),
        "iterations": str(int(fit.n_iter.max())),
        "batch": str(panels),
        "fits per second": f"{panels / seconds:,.0f}",
    }


def _gaps(found: Tensor, expected: Tensor) -> Tensor:
    """Return each panel's largest difference over the largest value; infinity where only one side is NaN."""
    found, expected = found.cpu().double(), expected.double()
    differences = (found - expected).abs().masked_fill(found.isnan() & expected.isnan(), 0)
    gaps = differences.reshape(len(found), -1).amax(1) / expected.nan_to_num(0.0).abs().max()
    return gaps.nan_to_num(torch.inf, torch.inf)
