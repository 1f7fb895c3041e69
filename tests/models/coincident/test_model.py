"""The coincident index against a dense joint Gaussian, statsmodels, and Stock and Watson's estimates."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, toeplitz
from scipy.signal import lfilter
from scipy.stats import jarque_bera
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from torch.testing import assert_close

from tests.models.contract import Contract
from tests.statespace.gls import condition, conversion_matrix
from torchfactor import CoincidentIndex, Panel, Status, TorchfactorWarning, read_panel
from torchfactor.core import maximise
from torchfactor.models.coincident import calendar_regressors, intervention_regressors
from torchfactor.models.common.inputs import gather
from torchfactor.models.common.levels.aggregation import CONVERSIONS


def simulate(batch=1, periods=90, series=3, seed=0):
    """Return levels that share one index."""
    rng = np.random.default_rng(seed)
    index = lfilter([1], [1, -0.6], rng.normal(size=(batch, periods, 1)), axis=1)
    return 200 + (0.2 + index * np.linspace(1, 0.7, series) + rng.normal(size=(batch, periods, series))).cumsum(1)


def mixed(periods=90, seed=0):
    frame = pd.DataFrame(simulate(1, periods, 4, seed)[0], columns=["output", "jobs", "sales", "gdp"])
    frame = frame.set_axis(pd.period_range("2000-01", periods=periods, freq="M"))
    return frame.assign(gdp=frame["gdp"].rolling(3).sum().where(frame.index.month % 3 == 0))


def panel(frame):
    return Panel(frame, ratios={"gdp": 3})


SMALL = CoincidentIndex([1], idiosyncratic_lags=1, n_starts=1)


class TestContract(Contract):
    model = CoincidentIndex([1], idiosyncratic_lags=0, n_starts=2)

    def data(self):
        data = simulate(4, 45)
        data[:, 7, 0] = data[:, -2:, 1] = np.nan
        return torch.from_numpy(data)

    def fit(self, data, options=None, **keywords):
        # The tensor path loops over time in Python, so it gets few iterations, and the fused one as many.
        return super().fit(data, {"max_iter": 3} if "backend" in keywords and not options else options, **keywords)

    def step_case(self):
        fits = self.fit(self.data(), {"max_iter": 0}, backend="tensor")
        problem, point = fits._problem(0), fits._internal.point
        system = dataclasses.replace(problem.system, data=problem.system.data[:, :2])
        search = maximise.start(problem.blueprint.objective, system, point, point.diag_embed())
        problem.blueprint._matrix = None  # It is made anew on the other device.
        return functools.partial(maximise.step, problem.blueprint.objective), system, search

    def main_results(self, fit):
        return [*super().main_results(fit), fit.values, fit.standard_errors]


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from(CONVERSIONS), st.integers(0, 2), st.sampled_from(["profile", "diffuse"]))
def test_every_part_of_the_model_matches_the_joint_gaussian(seed, conversion, lags, likelihood):
    rng, rows = np.random.default_rng(seed), 56
    levels, shift = simulate(1, rows, 4, seed)[0], (np.arange(rows) > 20) * 1.0
    weights = conversion_matrix(14, 4, conversion, rows)
    data = np.c_[levels[:, :2], np.diff(levels[:, 2], prepend=200), np.full(rows, np.nan), shift]
    data[3::4, 3] = weights @ levels[:, 3]
    data[:3, 0] = data[rng.integers(5, 40), 2] = data[-2:, 1] = data[-1, 3] = np.nan
    options = {"ratios": {3: 4}, "aggregation": conversion, "cumulate": [2], "regressors": {4: [0, 3]}}
    options |= {"loading_lags": lags, "idiosyncratic_lags": [2, 0, 1, 1], "likelihood": likelihood}
    fit = CoincidentIndex([(2, 0.5), 1], standardize=False, n_starts=1, max_iter=3, **options).fit(data)

    # Every path is a linear function of the changes in the rows and in the `lags` before them.
    total = rows + lags
    polynomials = [np.r_[1, -row] for row in (*fit.index_ar.numpy(), *fit.idiosyncratic_ar.numpy())]
    variances, filters = [1, 1, *fit.idiosyncratic_var.tolist()], [[1, -1, 0.25]] + [[1]] * 5
    cov = block_diag(
        *(toeplitz(arma_acovf(*p, total, v)) for *p, v in zip(polynomials, filters, variances, strict=True))
    )
    change = np.eye(total)
    level = change.cumsum(0) - (np.arange(total) < lags)
    loadings, maps, terms = torch.cat([fit.loadings[..., None], fit.lagged_loadings], 2).numpy(), [], []
    for i in range(4):
        path = change if i == 2 else level
        common = [sum(w * path[lags - k : total - k] for k, w in enumerate(each)) for each in loadings[i]]
        maps.append(np.hstack([*common, *(path[lags:] * (j == i) for j in range(4))]))
        terms.append(np.c_[np.ones(rows), np.arange(1, rows + 1), shift][:, : (3, 2, 1, 3)[i]])
    maps = np.vstack([*maps, np.pad(level[lags:], ((0, 0), (0, 5 * total)))])
    regressors = np.pad(block_diag(*terms), ((0, rows), (0, 0)))
    published = np.r_[data[:, :3].T.ravel(), data[3::4, 3]]
    present = ~np.isnan(published)
    seen = block_diag(np.eye(3 * rows), weights, np.zeros((0, rows)))[present]
    theirs = condition(regressors, maps @ cov @ maps.T, seen, published[present], 9 * (likelihood == "diffuse"))

    assert float(fit.loglik) == pytest.approx(theirs.loglik, abs=1e-6)
    assert_allclose(torch.cat([fit.values, fit.factors[:, :1]], 1).T.ravel(), theirs.mean, rtol=1e-7, atol=1e-6)
    errors = torch.cat([fit.standard_errors, fit.factor_errors[:, :1]], 1)
    assert_allclose(errors.T.ravel() ** 2, theirs.cov.diagonal(), rtol=1e-6, atol=1e-7)
    assert_allclose(fit.coefficients[[0, 3], 0], theirs.effects[[2, 8]], rtol=1e-6)
    assert_allclose(fit.drift / (1 - fit.idiosyncratic_ar.sum(1)), theirs.effects[[1, 4, 5, 7]], rtol=1e-6, atol=1e-8)
    assert_allclose((weights @ fit.values[:, 3].numpy())[:-1], data[3:-1:4, 3], rtol=1e-10)
    quarter = block_diag(np.zeros((0, 3 * rows)), weights[-1:], np.zeros((0, rows)))
    assert float(fit.aggregate_errors[-1, 3]) ** 2 == pytest.approx((quarter @ theirs.cov @ quarter.T).item(), rel=1e-6)
    changes = np.diff(maps[rows : 2 * rows], axis=0)[-1]
    assert float(fit.r_squared[1]) == pytest.approx(1 - variances[3] / (changes @ cov @ changes))


@pytest.fixture(scope="module")
def stock_watson(data_dir):
    levels = np.log(read_panel(data_dir / "coincident" / "kim_nelson_sw.csv").frame.iloc[:, :4][:"1987-12"])
    return levels, CoincidentIndex(n_starts=3).fit(levels)


@pytest.mark.slow
def test_loadings_are_within_two_standard_errors_of_stock_and_watson(stock_watson, data_dir):
    table = pd.read_csv(data_dir / "coincident" / "published_sw1988_table1.csv").query("parameter == 'gamma'")
    fit = stock_watson[1]
    assert fit.converged
    assert (np.abs(fit.loadings[:, 0].numpy() - table["estimate"]) < 2 * table["se"]).all()


@pytest.mark.slow
def test_estimates_and_their_errors_are_those_of_statsmodels_in_differences(stock_watson):
    levels, fit = stock_watson
    changes = levels.diff().to_numpy()[1:]
    theirs = DynamicFactor((changes - changes.mean(0)) / changes.std(0, ddof=1), 1, 2, error_order=2)
    names = ("loadings", "idiosyncratic_var", "index_ar", "idiosyncratic_ar")
    estimates, errors = (np.concatenate([each[n].ravel() for n in names]) for each in (vars(fit), fit.parameter_errors))
    result = theirs.smooth(estimates, cov_type="approx")
    # They fix the means where we integrate them out, which moves the maximum by a small part of an error.
    assert np.abs(result.cov_params() @ theirs.score(estimates) / errors).max() < 0.2
    assert_allclose(errors, result.bse, rtol=0.03)
    assert np.corrcoef(fit.factor_changes[1:, 0], result.factors.smoothed[0])[0, 1] > 0.9999


@pytest.mark.slow
def test_innovation_tests_are_those_of_statsmodels_and_scipy():
    fit = SMALL.fit(panel(mixed()))
    tests = fit.to_frames()["innovation_tests"]
    assert tests["n"].tolist() == [88, 88, 88, 28]
    assert_allclose(tests["variance"], 1, atol=0.1)
    for name, values in fit.to_frames()["innovations"].items():
        box = acorr_ljungbox(values.dropna(), [tests["lags"][name]]).iloc[0]
        ours = tests.loc[name, ["ljung_box", "ljung_box_p", "jarque_bera", "jarque_bera_p"]]
        assert_allclose(ours, [*box, *jarque_bera(values.dropna())])


@pytest.mark.slow
def test_standardize_changes_only_the_units_of_the_parameters():
    data = panel(mixed() * [1e-3, 1, 1e6, 1])
    scaled, plain = (dataclasses.replace(SMALL, standardize=flag).fit(data) for flag in (True, False))
    assert_close(plain.values, scaled.values)
    assert_close(plain.fitted, scaled.fitted)
    assert_close(plain.parameter_errors["drift"], scaled.parameter_errors["drift"] * scaled.sample.scale)
    assert_close(plain.loadings, scaled.loadings * scaled.sample.scale[:, None])
    known = {name: value[None] for name, value in vars(plain).items() if name in plain.parameter_errors}
    assert_close(
        SMALL._at(gather(data, torch.device("cpu"), torch.float64), known, "auto").values,
        plain.values,
        rtol=1e-4,
        atol=0,
    )


def test_cumulating_by_the_option_or_by_hand_is_the_same_model():
    frame = mixed()
    by_hand = SMALL.fit(panel(frame))
    by_option = dataclasses.replace(SMALL, cumulate=["sales"]).fit(panel(frame.assign(sales=frame["sales"].diff())))
    assert_close(by_option.loadings, by_hand.loadings, rtol=1e-4, atol=0)
    assert_close(by_option.values[:, 3], by_hand.values[:, 3])
    assert_close(by_option.fitted[1:, 2], by_hand.fitted[:, 2].diff(), rtol=0, atol=1e-3)


@pytest.mark.slow
def test_apply_holds_refit_converges_and_forecasts_continue():
    frame = mixed(120)
    fit = SMALL.fit(panel(frame))
    assert_close(fit.apply(frame[frame.columns[::-1]]).values, fit.values)
    windows = [panel(frame.iloc[first:last]) for first, last in ((0, 100), (1, 110), (5, 120))]
    applied, refitted, fresh = fit.apply(windows), fit.refit(windows), SMALL.fit(windows)
    assert_close(applied.drift, fit.drift.expand(3, -1))
    assert applied[0].parameter_errors["loadings"].isnan().all()
    assert_close(refitted.loglik, fresh.loglik)
    assert refitted.n_iter.sum() < fresh.n_iter.sum()
    longer = fit.apply(panel(frame.where(np.arange(120)[:, None] < [100] * 4)))
    assert_close(applied.forecast(5).mean[0], longer.values[100:105])
    totals = applied.forecast(5, aggregated=True)
    assert_close(totals.standard_errors[0], longer.aggregate_errors[100:105], equal_nan=True)
    assert_close(totals.mean[0, 4, 3], longer.values[102:105, 3].sum())
    assert_close(fit.apply(panel(frame)).filtered_values[99], applied[0].values[-1])
    assert_close(fit.filtered_factors[-1], fit.factors[-1])


@pytest.mark.slow
def test_calendar_and_intervention_effects_are_recovered():
    frame = mixed(123)
    regressors = calendar_regressors(frame.index).join(
        intervention_regressors(frame.index, shifts="2004-03", outliers=["2002-05"])
    )
    assert regressors.loc["2000-02"].tolist() == [1, 0, 29 - 30.4375, 0, 0]
    assert regressors["easter"]["2007-03":"2007-04"].tolist() == [1 / 8, 7 / 8]
    true = np.array([1.0, -4, 2, 15, -10])
    data = frame.assign(output=frame["output"] + regressors @ true).join(regressors)
    model = dataclasses.replace(SMALL, regressors=dict.fromkeys(regressors, "output"), standardize=False)
    fit = model.fit(panel(data[:120]))
    assert fit.series.tolist() == frame.columns.tolist()
    assert ((fit.coefficients[0] - torch.from_numpy(true)).abs() < 3 * fit.parameter_errors["coefficients"][0]).all()
    assert fit.to_frames()["parameters"].loc["easter"].isna().tolist() == [False, True, True, True]
    longer = fit.apply(panel(pd.concat([data[:120], regressors[120:]])))
    assert_close(fit.forecast(3, regressors=regressors[120:]).mean, longer.values[120:])
    assert fit.apply(panel(data[:24])).values.isfinite().all()
    with pytest.raises(ValueError, match="3 finite future values"):
        fit.forecast(3)


@pytest.mark.slow
def test_indexes_of_one_form_are_ordered_and_signed():
    data = np.concatenate([simulate(3, 150, 4), -simulate(3, 150, 2, seed=1)], 2)
    fits = CoincidentIndex([1, 1], idiosyncratic_lags=0, n_starts=2).fit(data)
    assert (fits.loadings.sum(1) > 0).all()
    explained = fits.loadings.square().sum(1) / (1 - fits.index_ar[..., 0] ** 2)
    assert (explained[:, 0] > explained[:, 1]).all()


FRAME = mixed()
EARLY = np.arange(90) < 45


@pytest.mark.parametrize(
    ("options", "frame", "message"),
    [
        ({}, FRAME.assign(sales=FRAME["output"] - FRAME["jobs"]), "'sales' is collinear"),
        ({}, FRAME.assign(sales=np.arange(90) * 0.1), "'sales' is collinear"),
        ({"regressors": "time"}, FRAME.assign(time=np.arange(90)), "regressor 'time' is collinear"),
        ({}, FRAME[EARLY].reindex(FRAME.index).assign(gdp=FRAME["gdp"][~EARLY]), "'gdp' does not overlap"),
        ({}, FRAME[:12], "too short .* 5 observations of 'gdp'"),
        ({}, FRAME.fillna({"gdp": 600.0}), "whole number of its own periods"),
        ({"cumulate": ["mood"]}, FRAME, "cumulate names 'mood'"),
        ({"aggregation": ["sum"]}, FRAME, "1 entries for 4 series"),
        ({"aggregation": {"gdp": "median"}}, FRAME, "aggregation must be one of"),
        ({"ratios": {"gdp": 12}}, FRAME, "the panel gives 3"),
        ({"indexes": [1] * 4}, FRAME, "need more series"),
        ({"indexes": 2}, FRAME, "must list each index"),
        ({"indexes": [{"order": 2, "theta": 1}]}, FRAME, "theta must be"),
    ],
)
def test_bad_input_names_its_cause(options, frame, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(SMALL, **options).fit(panel(frame))


@pytest.mark.slow
def test_in_a_batch_those_faults_are_statuses():
    fits = SMALL.fit([panel(FRAME[:12]), panel(FRAME), panel(FRAME.assign(jobs=FRAME["output"]))])
    assert fits.status.tolist() == [Status.TOO_SHORT, Status.OK, Status.COLLINEAR]
    assert_close(fits[1].values, SMALL.fit(panel(FRAME)).values)
    assert fits.forecast(1).mean[0].isnan().all()
    assert fits.refit([panel(FRAME)] * 3).converged.all()


def test_the_search_works_in_inference_mode():
    with torch.inference_mode():
        assert SMALL.fit(panel(FRAME)).parameter_errors["loadings"].isfinite().all()


def test_doubtful_data_are_warned_of():
    with pytest.warns(TorchfactorWarning, match="give their ratios"):
        SMALL.fit(FRAME)
    with pytest.warns(TorchfactorWarning, match="'gdp' are negative"):
        SMALL.fit(panel(FRAME.assign(gdp=FRAME["gdp"] - FRAME["gdp"].min() + 1e-3)))


@pytest.mark.slow
def test_dates_that_contradict_the_rows_are_warned_of():
    frame = mixed()
    early, fit = frame.assign(gdp=frame["gdp"].shift(-2)), SMALL.fit(panel(frame))
    for call in (dataclasses.replace(SMALL, ratios={"gdp": 3}).fit, fit.apply):
        with pytest.warns(TorchfactorWarning, match="'gdp' has its values in the first of each 3"):
            call(early)
        with pytest.warns(TorchfactorWarning, match="the dates jump"):
            call(frame.drop(frame.index[30:33]))


def test_new_values_of_regressors_are_aligned_and_checked():
    calendar = calendar_regressors(pd.period_range("2000-01", periods=100, freq="M"))[["trading_days"]]
    frame = mixed().join(calendar)
    fit = dataclasses.replace(SMALL, regressors=["trading_days"]).fit(panel(frame))
    expected = fit.forecast(3, regressors=calendar.to_numpy()[90:93]).mean
    assert_close(fit.forecast(3, regressors=calendar).mean, expected)
    with pytest.raises(ValueError, match="2007-07 to 2007-09"):
        fit.forecast(3, regressors=calendar[:3])
    with pytest.raises(ValueError, match="'trading_days' has an infinite value"):
        fit.apply(frame.assign(trading_days=np.inf))


@pytest.mark.slow
def test_the_kernel_takes_the_steps_of_the_tensor_path_with_processes_of_every_kind(device):
    data = np.random.default_rng(0).normal(size=(27, 4)).cumsum(0)
    data[np.arange(27) % 3 < 2, 3] = np.nan
    options = {"ratios": [1, 1, 1, 3], "cumulate": [1], "idiosyncratic_lags": [4, 1, 2, 0], "loading_lags": 1}
    model = CoincidentIndex([(2, 0.5), 3], n_starts=1, max_iter=3, **options)
    ours, theirs = model.fit(data, device=device, backend="fused"), model.fit(data, device="cpu", backend="tensor")
    assert theirs.loglik > dataclasses.replace(model, max_iter=0).fit(data, device="cpu").loglik + 1
    assert_close(ours._internal.point.cpu(), theirs._internal.point, atol=1e-8, rtol=0)
