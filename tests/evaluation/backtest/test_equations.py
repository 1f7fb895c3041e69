"""Forecasting equations, against loops of ordinary least squares."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.ar_model import AutoReg

from tests.evaluation.backtest.cases import design, least_squares, monthly, with_quarterly
from tests.gpu_rules import run_without_data
from torchfactor import (
    PCA,
    Autoregression,
    Backtest,
    Calendar,
    FactorRegression,
    MeanForecast,
    SubsetSearch,
    WeightedSum,
)
from torchfactor.evaluation.backtest import equations, subsets

FRAME = monthly()


def forecasts(backtest, forecaster, data=FRAME, target="a1", **options):
    return backtest.run(data, target, {"it": forecaster}, backend="tensor", **options).forecasts


def position(period):
    return period.ordinal - FRAME.index[0].ordinal


def test_the_mean_is_that_of_the_window(device):
    found = forecasts(Backtest("2003-01", window=20), MeanForecast(), device=device)
    np.testing.assert_allclose(found["forecast"], FRAME["a1"].rolling(20).mean()[found["origin"]])
    np.testing.assert_array_equal(found["actual"], FRAME["a1"][found["origin"] + 1])


def test_one_step_of_an_autoregression_agrees_with_statsmodels():
    for row in forecasts(Backtest("2004-10"), Autoregression(3)).itertuples():
        expected = AutoReg(FRAME.loc[: row.origin, "a1"], 3).fit().forecast(1)
        assert row.forecast == pytest.approx(expected[row.period], rel=1e-9)


@pytest.mark.slow
@given(
    st.integers(0, 3),
    st.integers(1, 2),
    st.lists(st.integers(0, 3), min_size=3, max_size=3),
    st.sampled_from([None, 40]),
    st.integers(0, 100),
)
def test_ragged_edges_and_gaps(lags, predictor_lags, delays, window, seed):
    frame = monthly(seed=seed)[["a1", "a2", "b1"]]
    frame.iloc[:45] = frame.iloc[:45].mask(np.random.default_rng(seed).random((45, 3)) < 0.02)
    backtest = Backtest(
        "2004-11", "2004-12", range(-2, 3), window=window, calendar=Calendar(dict(zip(frame, delays, strict=True)))
    )
    found = forecasts(backtest, FactorRegression(["a2", "b1"], lags, predictor_lags), frame)
    assert sorted(set(found["horizon"])) == list(range(1 - delays[0], 3))
    for row in found.itertuples():
        known = frame.loc[: row.origin].tail(window or len(frame))
        known = known.mask(np.arange(len(known))[::-1, None] < delays)
        ahead = len(known) - 1 + row.horizon
        series, terms = design(known, "a1", ahead, lags, known[["a2", "b1"]], predictor_lags)
        assert row.forecast == pytest.approx(least_squares(series, terms, ahead), rel=1e-8)


def test_factors_and_intervals_agree_with_statsmodels():
    for row in forecasts(Backtest("2004-11", horizons=3, level=0.8), FactorRegression(PCA(2), 2, 2)).itertuples():
        known = FRAME.loc[: row.origin]
        factors = pd.DataFrame(np.linalg.svd((known - known.mean()) / known.std())[0][:, :2])
        series, terms = design(known, "a1", position(row.period), 2, factors, 2)
        fit = sm.OLS(series.to_numpy(), terms.to_numpy(), missing="drop").fit()
        expected = fit.get_prediction(terms.to_numpy()[-1:]).summary_frame(alpha=0.2)
        np.testing.assert_allclose(
            [row.forecast, row.lower, row.upper], expected[["mean", "obs_ci_lower", "obs_ci_upper"]].iloc[0], rtol=1e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_criteria_choose_as_statsmodels_does(criterion):
    chosen = set()
    for row in forecasts(
        Backtest("2002-06", stride=4), FactorRegression("a2", 3, 3, criterion), target="b1"
    ).itertuples():
        known = FRAME.loc[: row.origin]
        series, terms = design(known, "b1", len(known), 3, known[["a2"]], 3)
        complete, fits = terms.notna().all(axis=1) & series.notna(), {}
        for own, others in product(range(4), range(1, 4)):
            part = terms[[key for key in terms if key[1] < {"own": own, "a2": others, "constant": 1}[key[0]]]]
            fit = sm.OLS(series[complete].to_numpy(), part[complete].to_numpy()).fit()
            fits[own, others] = (getattr(fit, criterion), part.iloc[-1] @ fit.params)
        orders = min(fits, key=fits.get)
        chosen.add(orders)
        assert row.forecast == pytest.approx(fits[orders][1], rel=1e-8)
    assert len(chosen) > 1


def test_a_quarterly_target_in_monthly_rows():
    panel = with_quarterly(FRAME)
    backtest = Backtest("2004-07", "2004-09", (-1, 0, 1), calendar=Calendar({"gdp": 2}))
    found = forecasts(backtest, FactorRegression("a1", 2, 3), panel, "gdp")
    assert found[["month", "horizon", "steps"]].to_numpy().tolist() == [
        *([1, -1, 1], [1, 0, 2], [1, 1, 3]),
        *([2, 0, 1], [2, 1, 2], [3, 0, 1], [3, 1, 2]),
    ]
    for row in found.itertuples():
        known = panel.frame.loc[: row.origin].copy()
        known.iloc[-2:, -1] = np.nan
        assert row.period == (row.origin.asfreq("Q") + row.horizon).asfreq("M")
        series, terms = design(known, "gdp", position(row.period), 2, known[["a1"]], 3, ratio=3)
        assert row.forecast == pytest.approx(least_squares(series, terms, position(row.period)), rel=1e-8)


def test_held_coefficients_meet_new_data():
    for row in forecasts(Backtest("2003-01", stride=2, refit_every=3), Autoregression(1)).itertuples():
        anchor = 36 + (position(row.origin) - 36) // 6 * 6
        slope, constant = np.polyfit(FRAME["a1"].iloc[:anchor], FRAME["a1"].iloc[1 : anchor + 1], 1)
        assert row.forecast == pytest.approx(constant + slope * FRAME.loc[row.origin, "a1"], rel=1e-9)


def test_an_outlier_is_left_out_of_the_equation_but_is_scored():
    frame = FRAME.copy()
    frame.loc["2004-06", "a1"] = 100
    screened = forecasts(
        Backtest("2004-05", horizons=(0, 1), outliers=10, screen_releases=True), Autoregression(2), frame
    )
    missing = forecasts(Backtest("2004-05", horizons=1), Autoregression(2), frame.replace(100, np.nan))
    assert screened["actual"].iloc[0] == 100 and (screened["horizon"] == 1).all()
    np.testing.assert_allclose(screened["forecast"].iloc[:-1], missing["forecast"])


def test_a_new_outlier_stays_out_of_the_coefficients_but_is_forecast_from():
    frame = FRAME.copy()
    frame.loc["2004-06", "a1"] = 100
    found = forecasts(Backtest("2004-06", "2004-06", outliers=10), Autoregression(1), frame)
    before = frame.loc[:"2004-05", "a1"].to_numpy()
    assert found["forecast"].item() == pytest.approx(np.polyval(np.polyfit(before[:-1], before[1:], 1), 100))


def test_an_equation_leaves_out_the_periods_that_its_model_excludes():
    shocked, other = FRAME.copy(), FRAME.copy()
    shocked.loc["2002-03":"2002-05"] -= 40
    other.loc["2002-03":"2002-05"] *= 7
    forecaster = FactorRegression(PCA(exclude="2002-03:2002-05"), lags=2)
    one, two = (forecasts(Backtest("2004-01", horizons=(1, 3)), forecaster, frame) for frame in (shocked, other))
    np.testing.assert_allclose(one[["forecast", "lower"]], two[["forecast", "lower"]])


@pytest.mark.parametrize("kind", [FactorRegression, lambda names, lags: SubsetSearch(names, 3, lags, "mean")])
def test_collinear_and_constant_predictors_add_nothing(kind):
    frame = FRAME.assign(twice=2 * FRAME["a2"] + 1, flat=0.1)
    expected = forecasts(Backtest(), FactorRegression("a2", 1))["forecast"]
    np.testing.assert_allclose(
        forecasts(Backtest(), kind(["a2", "twice", "flat"], 1), frame)["forecast"], expected, rtol=1e-6
    )


def test_units_do_not_matter():
    scaled = FRAME * [1e6, 1e-8, 1, 1, 1e9, 1, 1, 1] + [0, 0, 0, 0, 1e12, 0, 0, 0]
    for forecaster in (FactorRegression(["a2", "b1"], 2, 2, "aic"), SubsetSearch(["a2", "a3", "b1"])):
        ours, expected = (forecasts(Backtest(), forecaster, data)["forecast"] for data in (scaled, FRAME))
        np.testing.assert_allclose(ours / 1e6, expected, atol=1e-8)


@pytest.mark.slow
@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 2))
def test_every_subset_agrees_with_lstsq(count, max_size, lags):
    names, backtest = FRAME.columns[1 : 1 + count].tolist(), Backtest("2004-12", "2004-12", 2)
    known, expected, scores = FRAME.loc[:"2004-12"], {}, {}
    for subset in (subset for size in range(1, max_size + 1) for subset in combinations(names, size)):
        series, terms = design(known, "a1", 61, lags, known[list(subset)])
        fit = sm.OLS(series.to_numpy(), terms.to_numpy(), missing="drop").fit()
        name = f"it: {' + '.join(subset)}"
        expected[name], scores[name] = fit.get_prediction(terms.to_numpy()[-1:]).conf_int(obs=True)[0], fit.bic
    found, best, mean = (
        forecasts(backtest, SubsetSearch(names, max_size, lags, choose)) for choose in ("all", "bic", "mean")
    )
    assert found["model"].tolist() == list(expected)
    np.testing.assert_allclose(found[["lower", "upper"]], list(expected.values()), rtol=1e-8)
    assert best["forecast"].item() == pytest.approx(expected[min(scores, key=scores.get)].mean())
    assert mean["forecast"].item() == pytest.approx(found["forecast"].mean()) and mean["lower"].isna().all()


def test_subsets_are_counted_named_and_limited():
    assert subsets.count_subsets(24, 4) == len(subsets.subset_sizes(24, 4)) == 12_950
    found = forecasts(Backtest("2005-03"), SubsetSearch({"all": PCA(2), "unused": "b1"}, 1, choose="all"))
    assert found["model"].tolist() == ["it: all 1", "it: all 2", "it: b1"]
    with pytest.raises(ValueError, match="past the limit"):
        subsets.count_subsets(100, 6)


@pytest.mark.slow
def test_a_weighted_sum_uses_what_is_published():
    backtest = Backtest("2004-06", "2004-12", (0, 1), calendar=Calendar({"a1": 1, "a2": 1}))
    parts = {"a2": Autoregression(2), "b1": FactorRegression("b2")}
    found = forecasts(backtest, WeightedSum({"a2": 0.3, "b1": -2}, parts)).set_index(["horizon", "origin"])["forecast"]
    one, other = (
        forecasts(backtest, parts[name], target=name).set_index(["horizon", "origin"])["forecast"] for name in parts
    )
    np.testing.assert_allclose(found[1], 0.3 * one[1] - 2 * other[1])
    np.testing.assert_allclose(found[0], 0.3 * one[0] - 2 * FRAME.loc[found[0].index, "b1"])


@pytest.mark.slow
def test_equations_keep_the_rules_for_a_gpu():
    def solve(values, index):
        slots = index[:, None, None].expand(-1, 1, 3)
        predictors = equations.Predictors(values, values, index, slots, [], None)
        cases = torch.stack([index, index, index], 1)
        moments = equations._moments(values.mT, predictors, index[:, None].expand(-1, 4), cases, index, 2, 1)
        return equations.with_lags(moments, 2, 1, "aic"), equations.best(subsets.search(moments, 2, 3), index, "bic")

    assert run_without_data(solve, torch.zeros(4, 30, 4).double(), torch.zeros(4).long())["linalg_cholesky_ex"] == 3
