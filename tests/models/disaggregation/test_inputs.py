"""What users hand to Disaggregation, and what they do with a fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from tests.models.disaggregation.test_model import simulate
from torchfactor import Disaggregation, Panel, Status, TorchfactorWarning

(VALUES,), (MONTHLY,), _ = simulate(periods=24, extra=2)
GDP = pd.Series(VALUES, pd.period_range("2000Q1", periods=24, freq="Q"), name="gdp")
X = pd.DataFrame(MONTHLY, pd.period_range("2000-01", periods=74, freq="M"), ["output", "jobs"])
PANEL = Panel(X.assign(gdp=GDP.set_axis(GDP.index.asfreq("M", "end"))), ratios={"gdp": 3})


@pytest.mark.parametrize(
    "arguments",
    [
        (GDP, X),
        (GDP.to_frame()[::-1], X[::-1]),
        (GDP.to_timestamp(), X.to_timestamp(how="end")),
        (GDP.set_axis(pd.period_range("1999Q4", periods=24, freq="Q-MAR") + 4), X),
        (PANEL,),
        (PANEL.frame["gdp"], X),
        (PANEL.frame["gdp"].dropna(), X),
        (PANEL.frame["gdp"].to_timestamp(), X.to_timestamp()),
        (GDP.set_axis(GDP.index.to_timestamp() + pd.Timedelta(days=45)), X),
        (GDP.rename("output"), X),
        (VALUES[:, None], MONTHLY),
        (Panel(GDP.to_frame()), Panel(X)),
        (torch.from_numpy(VALUES), torch.from_numpy(MONTHLY)),
    ],
)
def test_every_form_of_input_gives_the_same_values(arguments):
    expected = Disaggregation(ratio=3).fit(VALUES[None], MONTHLY[None]).values[0]
    assert_close(Disaggregation(ratio=3).fit(*arguments).values, expected)


def test_results_carry_the_dates():
    fit = Disaggregation().fit(GDP, X)
    frames = fit.to_frames()
    assert frames["values"].index.equals(X.index)
    assert frames["coefficients"].index.tolist() == ["constant", "output", "jobs", "rho"]
    assert str(fit.forecast(2).to_frames()["mean"]["gdp"].index[-1]) == "2006-04"
    assert Disaggregation("denton", ratio=3).fit(GDP).periods.equals(X.index[:72])


@pytest.mark.parametrize(
    "options", [{}, {"method": "litterman"}, {"method": "adl", "differences": 1, "trend": True, "start": "random"}]
)
def test_a_late_indicator_starts_the_sample(options):
    late = X.assign(jobs=X["jobs"]["2000-08":])
    with pytest.warns(TorchfactorWarning, match="starts before the indicators"):
        fits = Disaggregation(**options).fit([GDP, GDP], [late, X])
    assert fits.values[0, :7].isnan().all()
    cut = Disaggregation(**options).fit(GDP["2000Q4":], X["2000-08":])
    assert_close(fits.values[0, 7:], cut.values)
    assert_close(fits.standard_errors[0, 7:], cut.standard_errors, rtol=1e-5, atol=0)
    assert_close(fits.values[1], Disaggregation(**options).fit(GDP, X).values)


def test_gaps_in_indicators_are_bridged_with_a_warning():
    with pytest.warns(TorchfactorWarning, match="indicators have gaps"):
        fit = Disaggregation().fit(GDP, X.drop(X.index[10:12]))
    assert_close(fit.values, Disaggregation().fit(GDP, X.drop(X.index[10:12]).reindex(X.index).interpolate()).values)


def test_dates_that_contradict_the_rows_are_warned_of():
    early = PANEL.frame["gdp"].shift(-2)[3:]
    for arguments in ((early, X), (Panel(X.assign(gdp=early), ratios={"gdp": 3}),)):
        with pytest.warns(TorchfactorWarning, match="in the first of each 3"):
            Disaggregation(ratio=3).fit(*arguments)
    with pytest.warns(TorchfactorWarning, match="the dates jump"):
        Disaggregation().fit(Panel(PANEL.frame.drop(X.index[9:12]), ratios={"gdp": 3}))
    fiscal = GDP.set_axis(pd.PeriodIndex(X.index[3::3].asfreq("Q-JAN")))
    with warnings.catch_warnings(action="error"):
        assert Disaggregation().fit(fiscal, X).aggregates[3] == pytest.approx(VALUES[0])


def test_a_column_of_a_monthly_frame_needs_no_indicators():
    model = Disaggregation("denton", ratio=3)
    assert_close(model.fit(PANEL.frame["gdp"]).values[:72], model.fit(GDP).values)


@pytest.mark.parametrize("differences", [1, 2])
@pytest.mark.parametrize("unit", [1e-9, 1e7, 1e20])
def test_proportional_denton_ignores_the_indicators_unit(differences, unit):
    model = Disaggregation("denton", differences=differences)
    plain, scaled = model.fit(GDP, X["jobs"]), model.fit(GDP, X["jobs"] * unit)
    assert_close(scaled.values, plain.values, rtol=1e-11, atol=0)
    assert_close(scaled.standard_errors, plain.standard_errors, rtol=1e-8, atol=0)


@pytest.mark.filterwarnings("ignore:some estimated values")
def test_proportional_denton_warns_of_an_indicator_that_changes_sign():
    with pytest.warns(TorchfactorWarning, match="changes sign"):
        Disaggregation("denton").fit(GDP, X["jobs"] - X["jobs"].mean())


def test_denton_takes_constant_series():
    flat, model = np.full(3, 8.0), Disaggregation("denton", ratio=2)
    assert model.fit(flat, np.tile([1.0, 3.0], 3)).values.tolist() == pytest.approx([2, 6] * 3)
    assert model.fit(flat, np.ones(6)).values.tolist() == pytest.approx([4] * 6)
    assert model.fit(flat, np.ones(6)).refit(2 * flat, np.ones(6)).values.tolist() == pytest.approx([8] * 6)
    with pytest.raises(ValueError, match="'indicator 1' has an infinite value"):
        model.fit(flat, np.r_[np.ones(5), np.inf])


def test_negative_values_from_positive_data_are_warned_of():
    with pytest.warns(TorchfactorWarning, match="'target' are negative"):
        Disaggregation("denton", ratio=4).fit(np.array([100.0, 1, 100, 1, 100]))


@pytest.mark.parametrize("options", [{"trend": True}, {"method": "fernandez"}, {"method": "adl", "trend": True}])
def test_applied_parameters_are_held_and_refitted_ones_are_not(options):
    model = Disaggregation(**options)
    fit = model.fit(GDP, X)
    assert_close(fit.apply(GDP.rename("output of the economy"), X[["jobs", "output"]]).values, fit.values)
    applied = fit.apply([GDP[:12], GDP[8:]], [X[:38], X[24:]])
    assert_close(applied.rho, fit.rho.expand(2))
    assert_close(applied.coefficients[:, -2:], fit.coefficients[-2:].expand(2, 2))
    # Far from the new start the values are the old ones, so the trend has kept its origin.
    assert_close(applied[1].values[-9:], fit.values[-9:], rtol=1e-5, atol=0)
    assert_close(applied[1].forecast(3).mean, fit.apply(GDP[8:], X[24:]).forecast(3).mean)
    assert_close(fit.refit(GDP[:16], X[:50]).values, model.fit(GDP[:16], X[:50]).values)
    with pytest.raises(ValueError, match="lack series 'jobs'"):
        fit.apply(GDP, X[["output"]])


def test_filtered_values_use_no_later_data():
    model = Disaggregation(rho=0.5)
    fit = model.fit(GDP, X)
    assert fit.filtered_values[:8].isnan().all()
    assert_close(fit.filtered_values[40], model.fit(GDP[:13], X[:41]).values[-1])
    assert float(fit.innovations.square().nansum()) == pytest.approx(24 - 3)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, (GDP, X.assign(twice=2 * X["jobs"] + 1)), "'twice' is collinear"),
        ({}, (GDP, X.assign(seasonal=np.resize([1, -1, 0], 74))), "'seasonal' is collinear"),
        ({"method": "adl"}, (GDP, X.assign(total=X.sum(axis=1))), "'total' is collinear"),
        ({}, (GDP[:8], X[40:]), "'gdp' does not overlap"),
        ({}, (GDP[12:], X[:30]), "'gdp' does not overlap"),
        ({}, (GDP[:1], X), "too short .* single observation"),
        ({}, (GDP[:4], X), "too short .* 5 observations of 'gdp'"),
        ({}, (Panel(PANEL.frame.fillna({"gdp": 1.0}), ratios={"gdp": 3}),), "whole number of its own periods"),
        ({}, (GDP, X.set_axis(pd.period_range("2000-01-01", periods=74, freq="D"))), "same whole number"),
        ({}, (GDP, MONTHLY), "both the target and the indicators have dates"),
        ({}, (VALUES, MONTHLY), "give ratio"),
        ({}, (GDP,), "give ratio"),
        ({}, (PANEL.frame["gdp"], X), "never two values in adjacent rows"),
        ({}, (PANEL.frame["gdp"].to_numpy(), MONTHLY), "never two values in adjacent rows"),
        ({}, (GDP.set_axis(pd.date_range("2000-02", periods=24, freq="QS-FEB")), X), "give it a PeriodIndex"),
        ({}, (GDP.set_axis(pd.date_range("2000-04", periods=24, freq="QE-JAN")), X), "give it a PeriodIndex"),
        ({}, (GDP.rename(index=str)[12:], X.rename(index=str)[:36]), "hold text"),
        ({}, (X,), "one series"),
        ({}, (GDP, X.assign(note="a")), "'note' is not numeric"),
        ({}, (Panel(PANEL.frame, ratios={"gdp": 3, "jobs": 3}),), "only the target"),
        ({"ratio": 4}, (GDP, X), "holds 3"),
        ({"method": "denton"}, (GDP, X), "one indicator at most"),
        ({"method": "denton"}, (GDP, X["jobs"].mask(X.index.year == 2002, 0)), "zero throughout a period"),
        ({"method": "adl", "start": "fixed", "conversion": "first"}, (GDP, X), "no maximum"),
        ({"method": "fernandez", "rho": 0.5}, (GDP, X), "rho is an option of"),
        ({"rho": 1.0}, (GDP, X), "rho must be"),
        ({"rho_bounds": [0.5, 0.1]}, (GDP, X), "upper of rho_bounds"),
        ({"trend": True, "constant": False}, (GDP, X), "trend needs"),
    ],
)
def test_bad_input_names_its_cause(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        Disaggregation(**options).fit(*arguments)


@pytest.mark.slow
def test_in_a_batch_those_faults_are_statuses():
    fits = Disaggregation().fit([GDP, GDP[:4], GDP[:8], GDP], [X.assign(jobs=X["output"]), X, X[40:], X])
    assert fits.status.tolist() == [Status.COLLINEAR, Status.TOO_SHORT, Status.NO_OVERLAP, Status.OK]
    assert_close(fits[3].values, Disaggregation().fit(GDP, X).values)
    assert fits.forecast(2).mean[:3].isnan().all()
