"""The applications of Ng, Moench and Potter (2008), on public data: regional house prices and FRED-MD."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.data.panel import Panel
from torchfactor.models.common.blocks import resolve_blocks
from torchfactor.models.common.loading import load
from torchfactor.models.hierarchical import HierarchicalFactor, HierarchicalFit
from torchfactor.models.hierarchical.revision import Revision
from torchfactor.runs.files import data_file, safe_name
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run

# The paper's Table 5 shows only values above this.
_NOTABLE = 0.1


def housing(
    run: Run, model: HierarchicalFactor, variants: Mapping[str, Mapping[str, Any]], shock: Mapping[str, float]
) -> Report:
    """Fit house price growth with regions as blocks, and trace a shock to one region.

    Args:
        run: its `data` keys describe the panel.
        model: the main model.
        variants: by name, changes to its options whose fits are set beside it.
        shock: what is added to the last period's growth in some regions or states.
    """
    panel = _read(run, "housing/fhfa_HPI_AT_state.csv", "the Federal Housing Finance Agency")
    fit = _fit(run, "housing", model, panel.frame)
    sections = _describe("", fit)
    for name, changes in variants.items():
        other = _fit(run, name, replace(model, **changes), panel.frame)
        frames = other.to_frames()
        facts = {
            "R-hat of the common factors and shares": float(other.common_rhat),
            "R-hat of the loadings and dynamics": float(other.loading_rhat),
            "smallest bulk ESS": frames["estimates"]["ess_bulk"].min(),
            "correlation of the common factor with the main model's": _first(fit).corr(_first(other)),
        }
        tables = {f"{name} {key}": frames[key] for key in ("block_variance_shares", "chains")}
        sections.append(Section(f"Variant: {name}", facts=facts, tables=tables))
    text = f"Growth in {fit.periods[-1]} changes by {dict(shock)}. The other regions keep their factors."
    sections.append(_revised("A counterfactual", text, "counterfactual", fit.counterfactual(shock)))
    return Report("House prices: national, regional and state shocks", sections, panel.describe())


def activity(run: Run, models: Mapping[str, HierarchicalFactor], groups: str, release: str) -> Report:
    """Fit FRED-MD by several trees, and show how the last month's release of one group moves the factors.

    Args:
        run: its `data` keys describe the panel.
        models: by name. Each is fitted to the series in its blocks; those with `blocks: groups` to FRED-MD's groups.
        groups: the file that gives each series' group.
        release: the group whose last month arrives late.
    """
    panel = _read(run, "fred/md_2019M09.csv", "the Federal Reserve Bank of St. Louis (FRED-MD)")
    table = pd.read_csv(data_file(groups, publisher="McCracken and Ng (2016), in the appendix of FRED-MD"))
    if not {"fred", "group"} <= set(table.columns) or release not in set(table["group"]):
        raise OptionError(f"{groups} needs the columns fred and group, and a group called {release!r}")
    table = table[table["fred"].isin(panel.frame.columns)]
    members = {str(group): rows["fred"].tolist() for group, rows in table.groupby("group", sort=False)}
    sections = []
    for name, model in models.items():
        model = replace(model, blocks=members) if getattr(model, "blocks", None) == "groups" else model
        data = panel.frame[_blocked(model, panel.frame.columns)]
        early = data.copy()
        early.loc[data.index[-1], data.columns.intersection(members[release])] = float("nan")
        fit = _fit(run, name, model, early)
        sections += _describe(name, fit)
        text = f"The fit lacks the group {release} in {data.index[-1]}. This is how its arrival moves each factor."
        sections.append(_revised(f"{name}: a release arrives", text, f"{name} release", fit.update(data)))
    return Report("US activity: common, block and idiosyncratic shocks", sections, panel.describe())


def _read(run: Run, name: str, publisher: str) -> Panel:
    panel = run.read_data(path=str(run.config["data"]["path"] or data_file(name, publisher=publisher)))
    if not isinstance(panel, Panel):
        raise OptionError("this study fits one file, but data.path names a batch")
    return panel


def _require_hierarchical(model: object) -> None:
    if not isinstance(model, HierarchicalFactor):
        raise OptionError(f"this study needs a HierarchicalFactor, not {type(model).__name__}")


def _blocked(model: HierarchicalFactor, series: pd.Index) -> pd.Index:
    _require_hierarchical(model)
    return series[[bool(path) for path in resolve_blocks(model.blocks, series).paths()]]


def _fit(run: Run, name: str, model: HierarchicalFactor, data: pd.DataFrame) -> HierarchicalFit:
    """Fit the model, unless an earlier call on this folder finished it."""
    _require_hierarchical(model)
    path = run.out / f"{safe_name(name)}.safetensors"
    if path.is_file():
        saved = load(path, run.fit_options["device"])
        known = saved.sample.data.cpu().numpy()
        if saved.model == model and np.array_equal(known, data.to_numpy(known.dtype), equal_nan=True):
            return saved
    fit = run.fit(model, data, name=name, checkpoint=run.out / "checkpoint")
    fit.save(path)
    return fit


def _revised(title: str, text: str, name: str, revision: Revision) -> Section:
    last = pd.DataFrame({part: table.iloc[-1] for part, table in revision.to_frames().items()})
    figures = {"The change of each factor, with its 90% interval": revision.plot()}
    return Section(title, text, tables={name: last.rename_axis("factor")}, figures=figures)


def _first(fit: HierarchicalFit) -> pd.Series:
    return pd.Series(fit.factors[:, 0].cpu().numpy())


def _describe(name: str, fit: HierarchicalFit) -> list[Section]:
    frames, compared = fit.to_frames(), fit.compare_components()
    overlaps = compared["residuals"].rename_axis(columns="factor").stack().rename("r_squared").to_frame()
    paths = compared["paths"]
    parts = [
        Section(
            "variance and dynamics",
            "Posterior means and standard deviations, as in the paper's Tables 3, 4, 6 and 7.",
            fit.summary().facts,
            {key: frames[key] for key in ("block_variance_shares", "dynamics", "variance_shares")},
            {"Shares of variance": fit.plot("variance_shares")},
        ),
        Section(
            "factors",
            "Bands cover 90 per cent.",
            {f"the common factor in {paths.index[-1]}, in standard deviations": paths["hierarchical"].iloc[-1]}
            | {"its lowest": f"{paths['hierarchical'].min():.2f} in {paths['hierarchical'].idxmin()}"},
            {key: frames[key] for key in ("factors", "block_factors")},
            {"Common": fit.plot("factors"), "By block": fit.plot("block_factors")},
        ),
        Section(
            "principal components",
            "As in the paper's Tables 2 and 5. A large R² means that a block's factor explains what a pooled "
            "component holds beyond the common factor.",
            {f"autocorrelation of the first factor, {method}": path.autocorr() for method, path in paths.items()},
            {
                "block_components": compared["blocks"],
                "pooled_components": compared["pooled"],
                "component_residuals": overlaps[overlaps["r_squared"] > _NOTABLE],
            },
            {"The first factor by each method, standardised": fit.plot("components")},
        ),
        Section(
            "convergence",
            "Chains that differ in the table have settled in different modes of the posterior.",
            tables={key: frames[key] for key in ("chains", "estimates")},
            figures={"Kept draws of each chain": fit.plot("traces")},
        ),
    ]
    return [
        replace(
            part,
            title=f"{name}: {part.title}" if name else part.title.capitalize(),
            tables={f"{name} {key}".strip(): table for key, table in part.tables.items()},
        )
        for part in parts
    ]
