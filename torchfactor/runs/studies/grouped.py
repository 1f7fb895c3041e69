"""Groups in FRED-QD and the business cycle, after Camacho and Lopez-Buenache (2021, section 4.1)."""

import re
from dataclasses import replace

import pandas as pd
import torch

from torchfactor.core.errors import DataError, OptionError
from torchfactor.data.read import read_one
from torchfactor.evaluation.grouped import brier_score, episodes_found
from torchfactor.models.grouped import GroupedFactor, GroupedFit
from torchfactor.models.markov import MarkovSwitching
from torchfactor.plots.grouped import plot_backfill, plot_factor_meaning, plot_membership, plot_pic
from torchfactor.plots.markov import plot_probabilities
from torchfactor.runs.files import data_file
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run

_PUBLISHER = "the Federal Reserve Bank of St. Louis"
_OUTPUT, _PRICES = "GDPC1", "CPIAUCSL"
# Series that start late, each with a complete one that it should resemble.
_LATE = {"OUTMS": _OUTPUT, "NASDAQCOM": "S&P 500"}


def fredqd(
    run: Run,
    model: GroupedFactor,
    search: GroupedFactor,
    vintage: str,
    start: str,
    end: str,
    recessions: str,
    categories: str,
) -> Report:
    """Let `search` choose freely, then read the groups, recessions and imputed values off `model`."""
    if not isinstance(model, GroupedFactor) or not isinstance(search, GroupedFactor):
        raise OptionError("study.model and study.search must both be a GroupedFactor")
    panel = read_one(data_file(vintage, _PUBLISHER)).transformed(start=start, end=end)
    if absent := [name for name in (_PRICES, *_LATE, *_LATE.values()) if name not in panel.frame]:
        raise DataError(f"{vintage} lacks {', '.join(absent)}, which this study draws")
    slumps = _recessions(recessions, panel.frame.index)
    kinds = _categories(categories, panel.frame.columns)

    fit = run.fit(model, panel).to("cpu")
    fit.save(run.out / "fit.safetensors")
    if not fit.n_group_factors.all():
        raise OptionError("study.model must find group factors; give it n_groups of 2 or more")
    frames = fit.to_frames()
    series, filled = frames["series"].assign(category=kinds), frames["imputed"]
    factors = {}
    for name, anchor in (("nominal", _PRICES), ("real", _OUTPUT)):
        factor = frames["group_factors"][f"group {series['group'][anchor]} factor 1"]
        factors[name] = (factor if factor.corr(filled[anchor]) > 0 else -factor).rename(f"{name} factor")
        series[f"r_squared on {name} factor"] = panel.frame.corrwith(factors[name]) ** 2
    ordered = series.sort_values("category", kind="stable")

    groups = Section(
        "Groups",
        "Figure 2. The paper has 145 real series with four factors, and 103 nominal ones with three.",
        fit.summary().facts,
        {
            "groups": frames["groups"],
            "categories": pd.crosstab(series["category"], series["group"]).add_prefix("group "),
            "series": series,
        },
        {"Membership by category": plot_membership(ordered)},
    )
    meaning = Section(
        "First factors",
        "Figures 3 and 4. The nominal group is the one that holds consumer prices, and the real group GDP.",
        tables={"group_factors": frames["group_factors"]},
        figures={
            f"The {name} group": plot_factor_meaning(
                ordered, f"r_squared on {name} factor", pd.concat([factors[name], filled[anchor]], axis=1), slumps
            )
            for name, anchor in (("nominal", _PRICES), ("real", _OUTPUT))
        },
    )
    backfill = Section(
        "Back-filled series",
        "Figure 6. Values left of the dotted line are the model's.",
        tables={"backfilled": filled[[name for pair in _LATE.items() for name in pair]]},
        figures={"Late series beside complete ones": plot_backfill(filled, panel.frame, _LATE, slumps)},
    )
    free = run.fit(search, panel, name="search").to("cpu")
    cycle = _cycle(run, pd.DataFrame({"real factor": factors["real"], "GDP": panel.frame[_OUTPUT]}), slumps)
    sections = [_selection(run, free, model, panel.frame), groups, meaning, cycle, backfill]
    return Report("Groups in FRED-QD", sections, panel.describe())


def _selection(run: Run, free: GroupedFit, model: GroupedFactor, data: pd.DataFrame) -> Section:
    table = free.to_frames()["pic"]
    lines = pd.DataFrame(
        {
            "group factors only": table.filter(["0 common"]).min(axis=1),
            "common and group factors": table.drop(columns="0 common", errors="ignore").min(axis=1),
        }
    )
    rival = run.fit(replace(model, penalty_scale=float(free.penalty_scale)), data, name="priced")
    facts = {name: free.summary().facts[name] for name in ("structure", "groups", "common factors", "PIC")}
    facts |= {
        "group factors": ", ".join(map(str, free.n_group_factors.tolist())),
        "penalty scale": f"{float(free.penalty_scale):.4f}",
        "PIC of the model below": f"{float(rival.pic):.4f}",
    }
    return Section(
        "Free selection",
        "Figure 1. The paper finds two groups and no common factor, with a PIC of 0.785 against 0.797. "
        "The sections below keep that size whatever is chosen here.",
        facts,
        {"pic": table},
        {"PIC by number of groups": plot_pic(lines.dropna(axis=1, how="all"))},
    )


def _cycle(run: Run, indicators: pd.DataFrame, slumps: pd.Series) -> Section:
    fits = run.fit(MarkovSwitching(), [indicators[name] for name in indicators], name="regimes").to("cpu")
    low, events = fits.probabilities[..., 1], torch.tensor(slumps.to_numpy())
    scores = pd.DataFrame(
        {
            "recessions": int(episodes_found(events.double(), events)),
            "found": episodes_found(low, events).numpy(),
            "brier": brier_score(low, events).numpy(),
            "brier within recessions": brier_score(low[:, events], events[events]).numpy(),
        },
        indicators.columns.rename("indicator"),
    )
    probabilities = pd.DataFrame(low.T.numpy(), indicators.index, indicators.columns)
    return Section(
        "Recessions",
        "Figure 5. Smoothed probabilities of the low-mean regime; NBER recessions are shaded. One is found if the "
        "probability passes 0.5 in it. Within recessions the paper's Brier scores are 0.06 and 0.17.",
        tables={"recession_scores": scores, "recession_probabilities": probabilities.assign(NBER=slumps.astype(int))},
        figures={"Probability of recession": plot_probabilities(probabilities, slumps)},
    )


def _recessions(name: str, periods: pd.Index) -> pd.Series:
    """Flag the NBER's recession quarters. Those after the file's end count as expansion."""
    flags = read_one(data_file(name, f"{_PUBLISHER} (series USRECQ)")).frame.iloc[:, 0]
    if not flags.index.isin(periods).any():
        raise DataError(f"{name} has none of the panel's quarters")
    return flags.reindex(periods) == 1


def _categories(name: str, series: pd.Index) -> pd.Categorical:
    """Look up each series' category, ignoring the punctuation in which the vintages differ."""
    table = pd.read_csv(data_file(name, f"{_PUBLISHER} (the FRED-QD appendix)"), dtype=str)
    if not {"fred", "group"} <= set(table):
        raise DataError(f"{name} needs the columns fred and group")

    def key(label: str) -> str:
        return re.sub(r"\W", "", label).upper()

    known = dict(zip(table["fred"].fillna("").map(key), table["group"], strict=True))
    found = [known.get(key(label), "Unlisted") for label in series]
    return pd.Categorical(found, [*table["group"].unique(), "Unlisted"]).remove_unused_categories()
