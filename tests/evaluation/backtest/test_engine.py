"""Origins, calendars, vintages, failures and bad input."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tests.evaluation.backtest.cases import BLOCKS, monthly, with_quarterly
from torchfactor import (
    PCA,
    Autoregression,
    Backtest,
    BlockFactor,
    Calendar,
    Disaggregation,
    DynamicFactor,
    FactorRegression,
    Factors,
    MarkovSwitching,
    MeanForecast,
    ModelForecast,
    SubsetSearch,
    TorchfactorError,
    TorchfactorWarning,
    WeightedSum,
    read_panel,
)

FRAME, MEAN = monthly(), {"mean": MeanForecast()}


def test_default_origins_and_columns():
    result = Backtest().run(FRAME, "a1", MEAN)
    assert list(result.forecasts)[:6] == ["origin", "target", "horizon", "model", "forecast", "actual"]
    assert result.forecasts["origin"].tolist() == FRAME.index[42:-1].tolist()
    assert result.failures.empty and "21 origins (2003-07 to 2005-03)" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.RangeIndex(64), 64),
        (FRAME.index.to_timestamp(), pd.Timestamp("2005-05")),
        (pd.Index([f"row {n}" for n in range(64)]), None),
    ],
)
def test_any_row_labels(index, following):
    frame = FRAME.set_axis(index)
    result = Backtest(horizons=(1, 2)).run(frame, "a1", MEAN)
    expected = Backtest(horizons=(1, 2)).run(FRAME.to_numpy(), 0, MEAN)
    np.testing.assert_array_equal(result.forecasts["forecast"], expected.forecasts["forecast"])
    last = result.forecasts["period"].iloc[-1]
    assert last == following if following else pd.isna(last)
    assert ("month" in result.forecasts) == isinstance(index, pd.DatetimeIndex)
    assert all(result.plot(kind).axes for kind in result.plot_kinds)


def test_rounds_publish_in_turn():
    calendar = Calendar({"*": (1, 1, 0), "a*": (3, 2, 2)}, ["early", "middle", "late"])
    found = Backtest("2004-06", "2004-06", range(-3, 2), calendar=calendar).run(FRAME, ["a1", "b1"], MEAN).forecasts
    first = found.groupby(["target", "round"]).first()
    assert first["horizon"].tolist() == [-2, -1, -1, 0, 0, 1] and (first["steps"] == 1).all()
    expected = [FRAME.loc[: period - 1, name].mean() for (name, _), period in first["period"].items()]
    np.testing.assert_allclose(first["forecast"], expected)


def test_a_calendar_from_the_ragged_edge():
    frame = FRAME.copy()
    frame.iloc[-2:, 0] = frame.iloc[-1:, 1] = frame.iloc[-3, 2] = np.nan
    assert Calendar.from_edge(frame).table(frame.columns)[1].tolist() == [2, 1, 0, 0, 0, 0, 0, 0]


def vintages():
    """Each vintage ends a month before its date, and revises all values by its number."""
    dates = ["2004-07-05", "2004-07-20", "2004-08-05", "2004-09-05"]
    return {date: FRAME.loc[: pd.Period(date, "M") - 1] + number for number, date in enumerate(dates)}


@pytest.mark.parametrize(("actual", "revisions"), [("latest", [3, 3, 3]), ("first", [2, 2, 3])])
def test_vintages(actual, revisions):
    given = vintages()
    shuffled = dict(
        reversed(
            (given | {"2004-07-20": given["2004-07-20"].iloc[:, :0:-1].assign(a1=given["2004-07-20"]["a1"])}).items()
        )
    )
    found = Backtest(horizons=0, actual=actual).run(shuffled, "a1", MEAN).forecasts
    assert found["vintage"].tolist() == list(given) and found["round"].tolist() == [1, 2, 1, 1]
    np.testing.assert_allclose(found["forecast"], [frame["a1"].mean() for frame in given.values()])
    np.testing.assert_allclose(found["actual"] - FRAME.loc[found["period"], "a1"].to_numpy(), [*revisions, np.nan])


def test_a_later_vintage_changes_no_earlier_forecast():
    given, forecasters = vintages(), {"pca": PCA(), "ar": Autoregression()}
    changed = given | {"2004-09-05": (given["2004-09-05"] ** 2).drop(columns="b1").assign(new=FRAME["b2"])}
    one, other = (
        Backtest(outliers=3).run(data, "a1", forecasters, backend="tensor").forecasts for data in (given, changed)
    )
    assert ((one["forecast"] - other["forecast"]).abs() < 1e-10).tolist() == [True] * 6 + [False] * 2


@pytest.mark.parametrize(("stem", "months"), [("data_{date}", [7, 7, 8, 9]), ("release {number}", [6, 6, 7, 8])])
def test_files_are_dated_by_their_names_or_else_by_their_last_rows(tmp_path, stem, months):
    for number, (date, frame) in enumerate(vintages().items()):
        frame.rename_axis("date").to_csv(tmp_path / f"{stem.format(date=date, number=number)}.csv")
    found = Backtest().run(read_panel(tmp_path), "a1", MEAN).forecasts
    assert found["origin"].dt.month.tolist() == months


@pytest.mark.slow
def test_real_vintages_of_fred_md(data_dir):
    panels = read_panel(str(data_dir / "fred" / "md_2*.csv")).transformed(start="2005-01", outliers=None)
    found = Backtest(outliers=10).run(panels, "INDPRO", {"pca": PCA(2, max_iter=5, tol=0)}, backend="tensor").forecasts
    assert found["origin"].astype(str).tolist() == ["2019-09", "2022-01", "2022-03"]
    np.testing.assert_array_equal(found["actual"], panels[-1].frame["INDPRO"].reindex(found["period"]))


def test_failed_origins_are_listed_and_left_out_for_all():
    frame = FRAME.copy()
    frame.loc["2002-12", "b1"] = np.inf
    backtest, forecasters = Backtest("2002-07", "2005-03", window=24), MEAN | {"pca": FactorRegression(PCA(), 1)}
    with pytest.warns(TorchfactorWarning, match="failed at 24 of 33 origins"):
        result = backtest.run(frame, "a1", forecasters, backend="tensor")
    failures, sound = result.failures, backtest.run(FRAME, "a1", forecasters, backend="tensor").forecasts
    assert failures["origin"].tolist() == pd.period_range("2002-12", "2004-11", freq="M").tolist()
    assert set(failures["model"]) == {"pca"} and failures["reason"].str.contains("'b1' has an infinite").all()
    shared = sound[~sound["origin"].isin(failures["origin"])]
    expected = np.sqrt(((shared["forecast"] - shared["actual"]) ** 2).groupby(shared["model"]).mean())
    np.testing.assert_allclose(result.summary()["rmsfe"], expected)
    assert result.summary()["n"].tolist() == [9, 9] and (result.forecasts["model"] == "mean").sum() == 33


@pytest.mark.slow
def test_early_origins_fail_with_their_reasons():
    frame = FRAME.assign(a1=FRAME["a1"].loc["2000-09":])
    forecasters = {"ar": Autoregression(2), "dynamic": DynamicFactor(max_iter=2, tol=0)}
    forecasters |= {"sum": WeightedSum({"a1": 1}, forecasters["ar"]), "search": SubsetSearch(PCA(2, max_iter=2, tol=0))}
    with pytest.warns(TorchfactorWarning, match="forecasts failed"):
        result = Backtest("2000-01", "2001-12").run(frame, "a1", forecasters, backend="tensor")
    counts = result.failures.groupby(["model", "reason"]).size()
    assert counts["dynamic"].to_dict() == {"the target is constant, or has fewer than 10 observations": 17}
    assert counts["search"]["no series has 10 observations that differ"] == 9
    assert counts["ar"].tolist() == counts["sum"].tolist() == [13] and counts["sum"].index[0].startswith(
        "a1: the equation"
    )
    assert result.summary()["n"].tolist() == [7] * 4


def test_an_empty_predictor_is_named():
    frame = FRAME.assign(b4=FRAME["b4"].loc["2002-02":])
    with pytest.warns(TorchfactorWarning, match="the predictor 'b4' has no observations"):
        result = Backtest("2002-01", "2005-01", stride=12).run(frame, "a1", {"b": FactorRegression("b*", 1)})
    assert result.failures["origin"].astype(str).tolist() == ["2002-01"] and len(result.forecasts) == 3


@pytest.mark.parametrize("index", [FRAME.index, FRAME.index.to_timestamp()], ids=["periods", "dates"])
def test_skipped_periods_are_refused(index):
    frame = FRAME.set_axis(index)
    with pytest.raises(TorchfactorError, match="rows skip from 2004-07"):
        Backtest().run(frame.drop(index[55]), "a1", MEAN)
    assert len(Backtest().run(frame.iloc[::3], "a1", MEAN).forecasts) == 7


def test_a_model_of_ones_own_runs_but_cannot_be_held():
    own = SimpleNamespace(fit=lambda panels, **options: SimpleNamespace(factors=PCA().fit(panels, **options).factors))
    result = Backtest("2005-01").run(FRAME, "a1", {"own": own, "pca": PCA()}, backend="tensor")
    assert result.summary()["relative_msfe"].tolist() == [1, 1]
    with pytest.raises(TorchfactorError, match="it needs refit_every=1"):
        Backtest("2005-01", refit_every=2).run(FRAME, "a1", {"own": own}, backend="tensor")


class Facade:
    """A user's result that shares no class with ours, and offers only the documented members."""

    def __init__(self, fit):
        self.factor_paths, self.problems = lambda: tuple(fit.factor_paths()), fit.problems
        self.apply, self.select = lambda panels: Facade(fit.apply(panels)), fit.__getitem__

        def forecast(steps, level, backcasts):
            found = fit.forecast(steps, level=level, backcasts=backcasts)
            return SimpleNamespace(mean=found.mean, lower=found.lower, upper=found.upper)

        self.forecast = forecast

    def __getitem__(self, index):
        return Facade(self.select(index))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ModelForecast, FactorRegression])
def test_a_model_of_ones_own_gets_blocks_backcasts_and_fixed_parameters(kind):
    ours = DynamicFactor(1, blocks=BLOCKS, method="two-step")
    own = SimpleNamespace(fit=lambda panels, **options: Facade(ours.fit(panels, **options)))
    backtest = Backtest("2005-01", horizons=[0, 1], refit_every=2, calendar=Calendar({"a1": 1}))
    table = backtest.run(FRAME, "a1", {"ours": kind(ours), "own": kind(own)}, backend="tensor").forecasts
    first, second = (part[["forecast", "lower"]].to_numpy() for _, part in table.groupby("model"))
    assert len(first) > 4 and np.isfinite(first).all()
    np.testing.assert_array_equal(first, second)


@pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")
def test_a_model_without_factors_gives_no_predictors():
    forecasters = {"regimes": FactorRegression(MarkovSwitching(max_iter=1))}
    with pytest.raises(TorchfactorError, match="has no factors; use ModelForecast"):
        Backtest("2005-03").run(FRAME[["a1"]], "a1", forecasters, backend="tensor")


@pytest.mark.slow
def test_a_model_that_always_fails_costs_the_others_nothing():
    with pytest.warns(TorchfactorWarning, match="forecasts failed"):
        result = Backtest(window=9).run(FRAME, "a1", MEAN | {"ar": Autoregression(8), "search": SubsetSearch(PCA())})
    assert result.summary()["n"].tolist() == [21, 0, 0]
    assert all(result.plot(kind).axes for kind in result.plot_kinds)


def run(forecaster=None, data=FRAME, target="a1", **options):
    return Backtest(**options).run(data, target, {"it": forecaster or MeanForecast()}, backend="tensor")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(target="A1"), "no series 'A1'; did you mean 'a1'"),
        (lambda: run(target=[]), "at least one series"),
        (lambda: run(data=FRAME.assign(a1=np.nan)), "'a1' has no observations"),
        (lambda: run(data=np.zeros((2, 9, 3))), "one panel"),
        (lambda: run(start="2010"), "leave nothing"),
        (lambda: run(start="2005-04"), "no origin"),
        (lambda: run(horizons=0), "already published"),
        (lambda: run(horizons=[]), "horizons must be"),
        (lambda: run(horizons=[1.5]), "each of horizons"),
        (lambda: run(window=1), "window must be"),
        (lambda: run(refit_every=0), "refit_every must be"),
        (lambda: run(level=95), "level must be"),
        (lambda: run(calendar={"a1": 1}), "must be a Calendar"),
        (lambda: run(calendar=Calendar({"c*": 1})), "lags: the panel has no series 'c"),
        (lambda: run(data=vintages(), calendar=Calendar(1)), "take no calendar"),
        (lambda: run(data={"2003-01": FRAME}), "after its date"),
        (lambda: run(data={"soon": FRAME}), "key of a vintage must be a period"),
        (lambda: run(data=[FRAME.to_numpy()]), "vintages need periods"),
        (lambda: run(Autoregression(40)), "no forecast could be made; it at 2003-07: the equation has too few"),
        (lambda: run(FactorRegression("*", 1, 300)), "2,402 coefficients is past the limit"),
        (lambda: run(Disaggregation(rho=0.5), with_quarterly(FRAME)), "only reads 'a1'"),
        (lambda: run(PCA), "needs a model"),
        (lambda: run(PCA(9)), "it: n_factors=9 must not exceed"),
        (lambda: run(ModelForecast(DynamicFactor(), "b*")), "'a1' is not among"),
        (lambda: run(FactorRegression(Factors(BlockFactor(BLOCKS, max_iter=1, tol=0), blocks=["c"]))), "no block 'c'"),
        (lambda: run(FactorRegression(Factors(PCA(), prepare=lambda values: values[0]))), "prepare must return"),
        (lambda: run(WeightedSum({"b*": 1}, MeanForecast())), "must be one series"),
        (lambda: run(WeightedSum({"b1": 1}, MeanForecast()), target="a*"), "one target"),
        (lambda: WeightedSum({"b1": 1}, {"b2": MeanForecast()}), "both a weight and a forecaster"),
        (lambda: FactorRegression([]), "at least one"),
        (lambda: Autoregression(criterion="hq"), "criterion must be"),
        (lambda: Backtest().run(FRAME, "a1", [MeanForecast()]), "must map names"),
        (lambda: Calendar({"a": (1, 2)}), "take back"),
        (lambda: Calendar({"a": (3, 1)}), "take back"),
        (lambda: Calendar({"a": (1, 0), "b": (1, 1, 0)}), "'a' has 2 lags, but there are 3 rounds"),
        (lambda: Calendar(-1), "at least 0"),
        (lambda: Calendar((1, 0), ["x", "x"]), "different names"),
        (lambda: run().summary("year"), "each of by"),
        (lambda: run().summary(benchmark="ar"), "benchmark must be one of"),
        (lambda: run().plot(horizon=4), "no forecasts for horizon 4"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(TorchfactorError, match=message):
        call()
