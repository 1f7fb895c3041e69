"""Whatever is published after an origin must leave its forecasts as they are."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchfactor
from tests.evaluation.backtest.cases import BLOCKS, NAMES, monthly, with_quarterly
from torchfactor import (
    PCA,
    Autoregression,
    Backtest,
    Calendar,
    FactorRegression,
    Factors,
    MeanForecast,
    ModelForecast,
    Panel,
    SubsetSearch,
    WeightedSum,
)
from torchfactor.data.transform import find_outliers
from torchfactor.evaluation.unit_root import difference_until_stationary
from torchfactor.models.common.base import Model

pytestmark = pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")

# The number of iterations is immaterial here, and so is the path: the tensor one needs no compiling.
FEW = {"max_iter": 5}
MODELS = {
    "PCA": PCA("icp2", max_factors=3, **FEW),
    "StaticFactor": torchfactor.StaticFactor(2, **FEW),
    "DynamicFactor": torchfactor.DynamicFactor(1, 2, "ar1", blocks=BLOCKS, **FEW),
    "BlockFactor": torchfactor.BlockFactor(BLOCKS, **FEW),
    "GroupedFactor": torchfactor.GroupedFactor(max_groups=2, max_factors=1, max_group_factors=2, n_starts=2, **FEW),
    "Subspace": torchfactor.Subspace("bic", past=2, max_factors=3, **FEW),
    "HierarchicalFactor": torchfactor.HierarchicalFactor(BLOCKS, draws=4, burn_in=2, thin=1, chains=2),
    "Disaggregation": torchfactor.Disaggregation("chow-lin", **FEW),
    "CoincidentIndex": torchfactor.CoincidentIndex([1], idiosyncratic_lags=0, starts=1, **FEW),
    "MarkovSwitching": torchfactor.MarkovSwitching(n_starts=1, **FEW),
}
IN_LEVELS = ("Disaggregation", "CoincidentIndex")
EQUATIONS = {
    "mean": MeanForecast(),
    "ar": Autoregression(3, "aic"),
    "observed": FactorRegression(["b*"], 2, 2, "bic"),
    "prepared": FactorRegression(Factors(PCA(**FEW), "b*", prepare=difference_until_stationary)),
    "search": SubsetSearch([PCA(2, **FEW), "b1", "b2"], 2),
    "sum": WeightedSum({"a2": 0.5, "b2": 0.5}, FactorRegression(PCA(**FEW), criterion="aic")),
}
CALENDAR = Calendar({"*": (1, 0), "a1": (2, 1), "a2": 1})
DESIGNS = {
    "re-estimated": Backtest("2004-02", "2004-04", (-1, 0, 2), calendar=CALENDAR, outliers=3),
    "held": Backtest("2004-01", "2004-04", (-1, 0, 2), calendar=CALENDAR, outliers=3, window=42, refit_every=2),
}
ORIGIN = pd.Period("2004-03")


def another_future(panel, calendar):
    """Rewrite all that the first round of ORIGIN does not know, so as to move every mean, quartile and loading."""
    frame, lags = panel.frame, calendar.table(panel.frame.columns).iloc[:, 0]
    future = np.arange(len(frame))[:, None] > frame.index.get_loc(ORIGIN) - lags.to_numpy()
    rng = np.random.default_rng(1)
    changed = frame + rng.normal(2, 3, frame.shape) + 50 * (rng.random(frame.shape) < 0.1)
    changed.loc[ORIGIN:, "a3"] = np.nan
    return replace(panel, frame=frame.mask(future, changed))


def split(result):
    table = result.forecasts.set_index(["origin", "round", "horizon", "model"])[["forecast", "lower", "upper"]]
    origin, turn = (table.index.get_level_values(name) for name in ("origin", "round"))
    early = (origin < ORIGIN) | ((origin == ORIGIN) & (turn == 1))
    return table[early], table[~early]


def with_a_doubtful_value(panel, backtest):
    """Plant an early value that the whole sample calls an outlier with one future, and not with the other."""
    frame = panel.frame.copy()
    frame.iloc[25, 0] = 1e3
    low, median, high = np.nanquantile(frame["a1"], [0.25, 0.5, 0.75], method="hazen")
    frame.iloc[25, 0] = median + 1.01 * backtest.outliers * (high - low)
    panel = replace(panel, frame=frame)
    futures = (panel, another_future(panel, backtest.calendar))
    assert [find_outliers(data.frame.to_numpy(), backtest.outliers)[25, 0] for data in futures] == [True, False]
    return panel


def moves(backtest, panel, target, forecasters):
    """Return each model's largest change up to ORIGIN, and after it."""
    panel = with_a_doubtful_value(panel, backtest)
    before, after = (
        split(backtest.run(data, target, forecasters, backend="tensor"))
        for data in (panel, another_future(panel, backtest.calendar))
    )
    assert before[0].index.equals(after[0].index) and before[0].isna().equals(after[0].isna())
    assert (ORIGIN, 1) in before[0].index
    return [(old - new).abs().max(axis=1).groupby("model").max() for old, new in zip(before, after, strict=True)]


def gappy():
    frame = monthly()
    frame.iloc[20, 0], frame.iloc[30, 5], frame.iloc[:9, 7] = 9.0, np.nan, np.nan
    return Panel(frame)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", MODELS)
def test_no_model_looks_ahead(name, design):
    model, backtest, panel, target = MODELS[name], DESIGNS[design], gappy(), "a1"
    forecasters = {"bare": model}
    if name in IN_LEVELS:
        panel, target = with_quarterly(monthly(), levels=True), "gdp"
    elif name != "MarkovSwitching":  # It has no factors.
        forecasters["regression"] = FactorRegression(model, 2, 2, "aic")
    early, late = moves(backtest, panel, target, forecasters)
    assert (early < 1e-9).all() and (late > 1e-2).all()


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_no_equation_looks_ahead(design):
    backtest = DESIGNS[design] if design != "held" else replace(DESIGNS[design], end="2004-05")
    early, late = moves(backtest, gappy(), "a1", EQUATIONS)
    assert len(early) == len(EQUATIONS) and (early < 1e-9).all() and (late > 1e-3).all()


def test_every_model_is_covered():
    exported = {name: getattr(torchfactor, name) for name in torchfactor.__all__}
    models = {name for name, item in exported.items() if isinstance(item, type) and issubclass(item, Model)}
    assert models == set(MODELS)


@pytest.mark.slow
def test_the_check_finds_a_leak():
    """Standardising by the whole sample is the mildest of leaks."""
    panel, backtest = gappy(), DESIGNS["re-estimated"]
    found = []
    for data in (panel, another_future(panel, CALENDAR)):
        frame = data.frame / data.frame.std().where(pd.Index(NAMES) != "a1", 1)
        found.append(split(backtest.run(frame, "a1", {"pca": PCA(standardize=False, **FEW)}, backend="tensor"))[0])
    assert (found[0] - found[1]).abs().max(axis=None) > 1e-3


@pytest.mark.slow
def test_an_origin_alone_on_its_own_data_gives_the_same_forecasts():
    frame, forecasters = gappy().frame, EQUATIONS | {name: ModelForecast(MODELS[name]) for name in ("Subspace",)}
    together = Backtest("2004-01", "2004-12", (1, 2), outliers=3).run(frame, "a1", forecasters, backend="tensor")
    alone = Backtest(ORIGIN, ORIGIN, (1, 2), outliers=3).run(frame[:ORIGIN], "a1", forecasters, backend="tensor")
    expected = together.forecasts.query("origin == @ORIGIN")
    np.testing.assert_allclose(alone.forecasts["forecast"], expected["forecast"], rtol=1e-9)
    assert alone.forecasts["actual"].isna().all() and alone.forecasts["period"].tolist() == expected["period"].tolist()


def test_outliers_from_the_whole_sample_draw_a_warning():
    with pytest.warns(torchfactor.TorchfactorWarning, match="looks ahead"):
        Backtest().run(gappy().transformed(outliers=3), "a1", {"mean": MeanForecast()})
