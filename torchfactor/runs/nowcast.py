"""`task=nowcast`: fit an older vintage, and explain how a newer one moves the estimate of a target."""

from dataclasses import replace
from typing import Any

import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.data.panel import Panel
from torchfactor.models.common.forecast import following
from torchfactor.runs.build import build_named
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run
from torchfactor.runs.specification import Specification, read_specification


def nowcast(run: Run) -> None:
    """Write the nowcast, its interval and the news as CSV files and a report, and save the fit."""
    config = run.config
    for key, example in (("old", "FILE"), ("new", "FILE"), ("target", "SERIES")):
        if config[key] is None:
            raise OptionError(f"task=nowcast needs {key}={example}")
    if config["data"]["path"] is not None:
        raise OptionError("task=nowcast reads old=FILE and new=FILE, not data.path")
    spec = None if config["spec"] is None else read_specification(config["spec"])
    old, new = (_vintage(run, key, spec) for key in ("old", "new"))
    target = str(config["target"])
    period = _first_unpublished(old, target) if config["period"] is None else config["period"]

    from torchfactor.models.dynamic import DynamicFactor

    model = build_named("model", config["model"])
    if not isinstance(model, DynamicFactor):
        raise OptionError(f"task=nowcast needs model=dynamic, not {type(model).__name__}")
    if spec is not None and model.blocks is None:
        # A block that holds every series is what the model calls its global factors.
        series = set(map(str, old.frame.columns))
        blocks = {name: [member for member in members if member in series] for name, members in spec.blocks.items()}
        partial = {name: members for name, members in blocks.items() if 0 < len(members) < len(series)}
        model = replace(model, blocks=partial or None)
    fit = run.fit(model, old)
    news = fit.news(new, target, period, level=config["level"])
    fit.save(run.out / "fit.safetensors")

    frames, summary = news.to_frames(), fit.summary()
    facts = {name.replace("_", " "): value for name, value in frames["nowcast"].iloc[0].items()}
    facts["interval"] = f"{news.level:.0%}: {facts.pop('lower'):.4g} to {facts.pop('upper'):.4g}"
    units = "Values are in the units of the transformed series. The interval takes the parameters as known."
    impacts = {name: frames[name] for name in ("nowcast", "by_block", "releases")}
    sections = [
        Section("Nowcast", units, facts, impacts, {"From the old estimate to the new": news.plot()}),
        Section("Details", tables={name: frames[name] for name in ("by_series", "revisions")}),
        Section("Model", f"Fitted to {old.describe()}", summary.facts, figures={"Factors": fit.plot()}),
    ]
    run.publish(Report(f"Nowcast of {target} in {period}", sections))


def _vintage(run: Run, key: str, spec: Specification | None) -> Panel:
    """Read one vintage; the `data` keys win over the specification."""
    changes: dict[str, Any] = {}
    if spec is not None:
        given = run.config["data"]
        changes = {name: getattr(spec, name) for name in ("series", "codes", "frequencies") if given[name] is None}
    panel = run.read_data(path=run.config[key], **{name: value for name, value in changes.items() if value})
    if not isinstance(panel, Panel):
        raise OptionError(f"{key} must be one vintage, not a batch of files")
    return panel


def _first_unpublished(panel: Panel, target: str) -> Any:
    """Return the period after the target's last value."""
    own = panel.series(target)
    last = own.last_valid_index()
    if not (isinstance(last, pd.Period) or pd.api.types.is_integer(last)):
        raise OptionError(f"cannot tell which period of {target!r} comes next; add period=...")
    return own.index.append(following(own.index, 1))[own.index.get_loc(last) + 1]
