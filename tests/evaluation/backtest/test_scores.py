"""Scores and tests of forecasts, against statsmodels and their definitions."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tools import eval_measures
from statsmodels.tsa.stattools import adfuller

from tests.evaluation.backtest.cases import monthly, with_quarterly
from torchfactor import Autoregression, Backtest, Calendar, MeanForecast, SubsetSearch, diebold_mariano
from torchfactor.evaluation.unit_root import dickey_fuller, difference_until_stationary

RIVALS = {"mean": MeanForecast(), "ar": Autoregression(1)}


def errors(result, **where):
    table = result.forecasts.dropna(subset="actual")
    for key, value in where.items():
        table = table[table[key] == value]
    return table.assign(error=table["forecast"] - table["actual"]).pivot_table("error", ["origin", "round"], "model")


def test_each_score_follows_its_definition():
    result = Backtest("2002-01", horizons=(1, 3), level=0.6).run(monthly(), ["a1", "b1"], RIVALS)
    found = result.summary().set_index(["target", "horizon", "model"]).loc["b1", 3, "ar"]
    rows = result.forecasts.query("target == 'b1' and horizon == 3 and model == 'ar'").dropna()
    forecast, actual, both = rows["forecast"], rows["actual"], errors(result, target="b1", horizon=3)
    expected = {
        "n": 37,
        "mean_error": eval_measures.bias(forecast, actual),
        "mae": eval_measures.meanabs(forecast, actual),
        "smape": (100 * (forecast - actual).abs() / ((forecast.abs() + actual.abs()) / 2)).mean(),
        "rmsfe": eval_measures.rmse(forecast, actual),
        "relative_msfe": (both["ar"] ** 2).sum() / (both["mean"] ** 2).sum(),
        "mrae": (both["ar"] / both["mean"]).abs().median(),
        "coverage": actual.between(rows["lower"], rows["upper"]).mean(),
        **dict(zip(("dm_statistic", "dm_p_value"), diebold_mariano(both["ar"], both["mean"], 3), strict=True)),
    }
    assert found.to_dict() == pytest.approx(expected)
    reverse = result.summary(benchmark="ar").set_index(["target", "horizon", "model"]).loc["b1", 3, "mean"]
    assert reverse["dm_statistic"] == pytest.approx(-found["dm_statistic"])


def test_the_test_allows_for_origins_that_await_the_same_value():
    calendar = Calendar({"gdp": (2, 1)})
    result = Backtest("2002-01", horizons=0, calendar=calendar).run(with_quarterly(monthly()), "gdp", RIVALS)
    by_month = result.summary(["round", "month"]).set_index(["round", "month", "model"])["dm_statistic"]
    for turn, month, overlap in [(1, 1, 2), (2, 1, 1), (1, 2, 1)]:
        both = errors(result, round=turn, month=month)
        assert by_month[turn, month, "ar"] == pytest.approx(
            diebold_mariano(both["ar"], both["mean"], overlap).statistic
        )
    # Pooled rounds are one observation for each origin, not two.
    losses = np.sqrt((errors(result) ** 2).groupby("origin").mean())
    pooled = result.summary([])["dm_statistic"].iloc[1]
    assert pooled == pytest.approx(diebold_mariano(losses["ar"], losses["mean"], 6).statistic)


@pytest.mark.slow
def test_intervals_cover_as_they_should():
    noise = np.random.default_rng(0).normal(size=(40, 400))
    scores = Backtest(15, window=15, level=0.8).run(noise, "*", {"mean": MeanForecast()}).summary()
    assert scores["coverage"].mean() == pytest.approx(0.8, abs=0.015)


def test_a_figure_of_many_models_shows_the_best():
    result = Backtest().run(monthly(), "a1", RIVALS | {"s": SubsetSearch("b*", choose="all")})
    labels = [line.get_label() for line in result.plot("gains").axes[0].lines]
    assert len(labels) == 8 and {"mean", result.summary().set_index("model")["rmsfe"].idxmin()} <= set(labels)


@given(st.integers(1, 5), st.integers(30, 80), st.sampled_from([1, 2]))
def test_diebold_mariano_is_a_regression_on_a_constant(horizon, count, power):
    one, other = np.random.default_rng(count).normal(size=(2, count)).cumsum(1)
    gaps, settings = np.abs(one) ** power - np.abs(other) ** power, {"maxlags": horizon - 1, "kernel": "uniform"}
    fit = sm.OLS(gaps, np.ones(count)).fit(cov_type="HAC", cov_kwds=settings)
    plain = diebold_mariano(one, other, horizon, power=power, correction=False)
    np.testing.assert_allclose(plain, [fit.tvalues[0], fit.pvalues[0]], rtol=1e-8)
    # Harvey, Leybourne and Newbold (1997).
    statistic = fit.tvalues[0] * np.sqrt((count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count)
    expected = [statistic, 2 * stats.t.sf(abs(statistic), count - 1)]
    np.testing.assert_allclose(diebold_mariano(one, other, horizon, power=power), expected, rtol=1e-8)


def test_the_correction_mends_the_size_in_small_samples():
    one, other = np.random.default_rng(0).normal(size=(2, 20_000, 12))
    corrected, plain = ((diebold_mariano(one, other, correction=flag).p_value < 0.1).mean() for flag in (True, False))
    assert abs(corrected - 0.1) < 0.015 and plain > 0.13


def test_degenerate_errors():
    alternating = np.tile([2.0, 0.0], 10)
    assert np.isfinite(diebold_mariano(alternating, np.full(20, 0.5), 2).statistic)  # Equal weights fail here.
    for one, other in [(alternating, alternating), ([1.0], [2.0]), ([1, np.nan, 3], [1, 2, 2])]:
        assert np.isnan(diebold_mariano(one, other)).all()
    with pytest.raises(ValueError, match="cannot be paired"):
        diebold_mariano(np.ones(5), np.ones(1))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@given(st.integers(0, 3), st.integers(25, 60))
def test_dickey_fuller_agrees_with_statsmodels(lags, count):
    values = torch.tensor(monthly(count, count).to_numpy()).cumsum(0)[:, :2]
    padded = torch.nn.functional.pad(values, (0, 0, 2, 3), value=torch.nan)
    for series, (statistic, critical) in enumerate(zip(*dickey_fuller(padded, lags), strict=True)):
        expected = adfuller(values[:, series].numpy(), lags, autolag=None)
        np.testing.assert_allclose([statistic, critical], [expected[0], expected[4]["5%"]], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_series_are_differenced_until_statsmodels_rejects():
    noise = np.random.default_rng(0).normal(size=(100, 9))
    mixed = np.hstack([noise[:, :3], noise[:, 3:6].cumsum(0), noise[:, 6:].cumsum(0).cumsum(0)])
    found, orders = difference_until_stationary(torch.tensor(np.stack([mixed, noise]))), set()
    for series, values in enumerate(mixed.T):
        while len(values) > 98 and (test := adfuller(values, 1, autolag=None))[0] >= test[4]["5%"]:
            values = np.diff(values)
        orders.add(100 - len(values))
        np.testing.assert_allclose(found[0, 2:, series], values[-98:])
    assert orders == {0, 1, 2} and found[0, :2].isnan().all() and np.array_equal(found[1], noise)
