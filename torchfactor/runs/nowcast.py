"""`task=nowcast`: fit an older vintage, and explain how a newer one moves the estimate of a target."""

import warnings
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from torchfactor.core.errors import OptionError, TorchfactorError, TorchfactorWarning
from torchfactor.data.panel import Panel
from torchfactor.data.read import read_panel
from torchfactor.data.source import listed
from torchfactor.data.transform import find_outliers
from torchfactor.models.common.forecast import following
from torchfactor.runs.build import accepts, build_named
from torchfactor.runs.outliers import outlier_ranges, screened
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run
from torchfactor.runs.specification import Specification, read_specification

_BY_SERIES = ("series", "codes", "frequencies")


def nowcast(run: Run) -> None:
    """Write the nowcast, its interval and the news as CSV files and a report, and save the fit."""
    config = run.config
    for key, example in (("old", "FILE"), ("new", "FILE"), ("target", "SERIES")):
        if config[key] is None:
            raise OptionError(f"task=nowcast needs {key}={example}")
    if config["data"]["path"] is not None:
        raise OptionError("task=nowcast reads old=FILE and new=FILE, not data.path")
    spec = None if config["spec"] is None else read_specification(config["spec"])
    keys = _data_keys(config, spec)
    old, new = (_vintage(run, key, keys[key]) for key in ("old", "new"))
    target = str(config["target"])
    period = _first_unpublished(old, target) if config["period"] is None else config["period"]

    from torchfactor.models.dynamic import DynamicFactor
    from torchfactor.models.dynamic.news import with_same_series

    model = build_named("model", config["model"])
    if not isinstance(model, DynamicFactor):
        raise OptionError(f"task=nowcast needs model=dynamic, not {type(model).__name__}")
    if spec is not None and model.blocks is None:
        # A block that holds every series is what the model calls its global factors.
        series = set(map(str, old.frame.columns))
        blocks = {name: [member for member in members if member in series] for name, members in spec.blocks.items()}
        partial = {name: members for name, members in blocks.items() if 0 < len(members) < len(series)}
        model = replace(model, blocks=partial or None)
    # The outlier rule guards the parameters alone: the estimates must follow a crash.
    ranges = outlier_ranges(keys["old"])
    sample = screened(old, ranges, model)
    fit = run.fit(model, sample)
    published = fit if sample.frame.equals(old.frame) else fit.apply(old)
    news = published.news(with_same_series(new, fit.series), target, period, level=config["level"])
    fit.save(run.out / "fit.safetensors")
    if ranges is not None:
        _warn_of_extreme_releases(old, new, ranges)

    frames, summary = news.to_frames(), fit.summary()
    facts = {name.replace("_", " "): value for name, value in frames["nowcast"].iloc[0].items()}
    facts["interval"] = f"{news.level:.0%}: {facts.pop('lower'):.4g} to {facts.pop('upper'):.4g}"
    units = "Values are in the units of the transformed series. The interval takes the parameters as known."
    impacts = {name: frames[name] for name in ("nowcast", "by_block", "releases")}
    sections = [
        Section("Nowcast", units, facts, impacts, {"From the old estimate to the new": news.plot()}),
        Section("Details", tables={name: frames[name] for name in ("by_series", "revisions")}),
        Section("Model", f"Fitted to {sample.describe()}", summary.facts, figures={"Factors": fit.plot()}),
    ]
    run.publish(Report(f"Nowcast of {target} in {period}", sections))


def _data_keys(config: dict[str, Any], spec: Specification | None) -> dict[str, dict[str, Any]]:
    """Return each vintage's `data` keys. They win over the specification, and may name series that only one has."""
    shared = dict(config["data"])
    if spec is not None:
        shared |= {name: getattr(spec, name) or None for name in _BY_SERIES if shared[name] is None}
    keys = {key: shared | {"path": config[key]} for key in ("old", "new")}
    naming = [name for name in ("series", "drop") if isinstance(shared[name], list | tuple)]
    naming += [name for name in ("codes", "frequencies") if isinstance(shared[name], dict)]
    if not naming:
        return keys
    held = {key: _series_in(options) for key, options in keys.items()}
    for (key, options), other in zip(keys.items(), ("new", "old"), strict=True):
        for name in naming:
            absent = {entry for entry in options[name] if entry in held[other] - held[key]}
            if isinstance(options[name], dict):
                options[name] = {entry: value for entry, value in options[name].items() if entry not in absent}
            else:
                options[name] = [entry for entry in options[name] if entry not in absent]
    return keys


def _series_in(keys: dict[str, Any]) -> set[Hashable]:
    """Name a file's series. None are named if it can be read only with the keys that choose among them."""
    options = {name: value for name, value in keys.items() if value is not None and accepts(read_panel, name)}
    with suppress(TorchfactorError), warnings.catch_warnings(action="ignore"):
        panel = read_panel(**{name: value for name, value in options.items() if name not in (*_BY_SERIES, "drop")})
        return set(panel.frame.columns) if isinstance(panel, Panel) else set()
    return set()


def _vintage(run: Run, key: str, keys: dict[str, Any]) -> Panel:
    panel = run.read_data(**keys | {"outliers": None})
    if not isinstance(panel, Panel):
        raise OptionError(f"{key} must be one vintage, not a batch of files")
    return panel


def _warn_of_extreme_releases(old: Panel, new: Panel, ranges: float) -> None:
    released = old.frame.reindex_like(new.frame).isna().to_numpy() & new.frame.columns.isin(old.frame.columns)
    extreme = (find_outliers(new.frame.to_numpy(float), ranges) & released).any(0)
    if extreme.any():
        warnings.warn(
            f"new releases of {listed(new.frame.columns[extreme])} lie more than {ranges:g} interquartile ranges from "
            "their medians; the nowcast uses them, so check that they are no mistakes",
            TorchfactorWarning,
            stacklevel=2,
        )


def _first_unpublished(panel: Panel, target: str) -> Any:
    """Return the period after the target's last value."""
    own = panel.series(target)
    last = own.last_valid_index()
    if not (isinstance(last, pd.Period) or pd.api.types.is_integer(last)):
        raise OptionError(f"cannot tell which period of {target!r} comes next; add period=...")
    return own.index.append(following(own.index, 1))[own.index.get_loc(last) + 1]
