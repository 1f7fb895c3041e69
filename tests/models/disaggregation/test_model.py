"""Disaggregation against R tempdisagg and against dense generalised least squares."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from torch.testing import assert_close

from tests.models.contract import Contract
from tests.statespace.gls import condition, conversion_matrix
from torchfactor import Disaggregation, Panel, read_panel
from torchfactor.core import maximise
from torchfactor.core.autoregression import bounded
from torchfactor.models.common.levels.aggregation import CONVERSIONS
from torchfactor.models.disaggregation.system import Regression, coefficients
from torchfactor.statespace.diffuse import augmented


def simulate(batch=1, periods=20, ratio=3, count=2, rho=0.6, extra=0, seed=0):
    rng = np.random.default_rng(seed)
    indicators = 50 + rng.normal(0.2, 1, (batch, periods * ratio + extra, count)).cumsum(1)
    values = 100 + indicators.sum(2) + lfilter([1], [1, -rho], rng.normal(size=indicators.shape[:2]))
    return values[:, : periods * ratio].reshape(batch, periods, ratio).sum(2), indicators, values


class TestContract(Contract):
    """The target is the first column, and the last is an indicator."""

    model = Disaggregation("adl", differences=1, tol=1e-11)

    def data(self):
        target, indicators, _ = simulate(4, 12, count=1)
        data = np.concatenate([np.full_like(indicators, np.nan), indicators], 2)
        data[:, 2::3, 0] = target
        return torch.from_numpy(data)

    def fit(self, data, options=None, **keywords):
        def panel(values):
            table = pd.DataFrame(values.numpy() if isinstance(values, torch.Tensor) else values)
            return Panel(table, ratios={table.columns[0]: 3})

        options = {name: value for name, value in (options or {}).items() if name != "standardize"}
        # The tensor path loops over time in Python, so it gets few iterations, and the fused one as many.
        options = ({"max_iter": 2} if "backend" in keywords else {}) | options
        model = dataclasses.replace(self.model, **options)
        return model.fit([*map(panel, data)] if isinstance(data, list) or data.ndim == 3 else panel(data), **keywords)

    def step_case(self):
        data = self.data()[:, :3]
        system = Regression(self.model._spec, data, torch.full((4,), 3), 3, False).system
        objective = functools.partial(augmented.score_through, lambda x: coefficients(bounded(x[:, 0])))
        search = maximise.start(objective, system, data[:, 0, 1:] / 100, data[:, :1, 1:])
        return functools.partial(maximise.step, objective), system, search

    def main_results(self, fit):
        return [fit.values, fit.standard_errors, fit.coefficients, fit.loglik]


@pytest.fixture(scope="module")
def swiss(data_dir):
    folder = data_dir / "disaggregation"
    sales = read_panel(folder / "swisspharma_a.csv").frame["sales.a"]
    trade = read_panel(folder / "swisspharma_q.csv").frame[["exports.q", "imports.q"]]
    parameters = pd.read_csv(folder / "reference_parameters.csv", index_col="name")
    return sales, trade, pd.read_csv(folder / "reference_y2q.csv"), parameters


@pytest.mark.parametrize(
    ("name", "method", "rho"),
    [
        ("cl_fix", "chow-lin", 0.6),
        ("ols", "chow-lin", 0.0),
        ("fer", "fernandez", None),
        ("lit_fix", "litterman", 0.6),
        ("cl_log", "chow-lin", None),
        ("lit_log", "litterman", None),
    ],
)
def test_regressions_match_tempdisagg(swiss, name, method, rho):
    sales, trade, values, parameters = swiss
    fit, theirs = Disaggregation(method, rho=rho).fit(sales, trade), parameters.loc[name]
    tolerance = 1e-4 if name.endswith("log") else 1e-9
    assert float(fit.rho) == pytest.approx(theirs["rho"], abs=1e-4)
    assert float(fit.loglik) == pytest.approx(theirs["logl"], abs=1e-7)
    assert_allclose(fit.values, values[name], rtol=tolerance)
    table = fit.to_frames()["coefficients"].iloc[:3]
    assert_allclose(table["estimate"], theirs.filter(like="b_").astype(float), rtol=tolerance)
    assert_allclose(table["standard_error"], theirs.filter(like="se_").astype(float), rtol=tolerance)


@pytest.mark.filterwarnings("ignore:some estimated values")
@pytest.mark.parametrize("differences", [0, 1, 2])
@pytest.mark.parametrize("kind", ["p", "a"])
def test_denton_cholette_matches_tempdisagg(swiss, kind, differences):
    sales, trade, values, _ = swiss
    model = Disaggregation("denton", ratio=4, differences=differences, proportional=kind == "p")
    expected = values[f"dencho_ind_{kind}_{differences}"]
    assert_allclose(model.fit(sales, trade["exports.q"]).values, expected, rtol=1e-8, atol=1e-7)
    assert_allclose(model.fit(sales).values, values[f"dencho_{kind}_{differences}"].dropna(), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:some estimated values")
def test_a_zigzag_peak_needs_a_clear_lead(swiss):
    usual, zigzag = (Disaggregation(rho_bounds=(-0.999, high)).fit(*swiss[:2]) for high in (0.999, -0.9))
    assert 0 < zigzag.loglik - usual.loglik < 0.1
    assert zigzag.values.diff().std() > 5 * usual.values.diff().std()


@pytest.mark.parametrize("start", ["stationary", "fixed", "random"])
@pytest.mark.parametrize("differences", [0, 1])
@pytest.mark.parametrize(("likelihood", "conversion"), [("profile", "mean"), ("diffuse", "first")])
def test_the_adl_model_matches_dense_least_squares(start, differences, likelihood, conversion):
    (target,), (x,), _ = simulate(extra=4)
    rho, rows, past = 0.7, len(x), 200 if start == "stationary" else 0
    # The distant past is written out, with the indicators at their first values.
    time = np.arange(-past, rows)
    drivers = np.c_[np.ones(len(time)), time + 1, x[time.clip(0)], x[(time - 1).clip(0)]]
    shocks, impulses = np.eye(len(time)), np.eye(len(time))[:, past:]
    if not past:
        drivers[0], shocks[0, 0] = 0, start == "random" or likelihood == "diffuse"
    free = impulses[:, [1] if differences else [0]][:, : not past]
    paths = lfilter([1], [1, -rho], np.c_[free, drivers, shocks], axis=0)[past:]
    paths = np.c_[np.ones(rows), paths.cumsum(0)] if differences else paths
    regressors, noise = paths[:, : -len(time)], paths[:, -len(time) :]
    count, seen = regressors.shape[1], conversion_matrix(len(target), 3, conversion, rows)
    theirs = condition(regressors, noise @ noise.T, seen, target, count * (likelihood == "diffuse"), True)
    scale = theirs.scale * (len(target) / (len(target) - count) if likelihood == "profile" else 1)

    options = {"start": start, "differences": differences, "likelihood": likelihood}
    fit = Disaggregation("adl", conversion, ratio=3, rho=rho, trend=True, **options).fit(target, x)
    assert float(fit.loglik) == pytest.approx(theirs.loglik, abs=1e-6)
    assert_allclose(fit.values, theirs.mean, rtol=1e-7)
    assert_allclose(fit.standard_errors**2, scale * theirs.cov.diagonal(), rtol=1e-5, atol=1e-5)
    assert_allclose(fit.coefficients, theirs.effects, rtol=1e-5)
    assert float(fit.aic) == pytest.approx(2 * (count + 1) - 2 * theirs.loglik)
    assert float(fit.bic) == pytest.approx(np.log(20) * (count + 1) - 2 * theirs.loglik)


@pytest.mark.slow
@given(
    st.sampled_from(["chow-lin", "fernandez", "litterman", "denton", "adl"]),
    st.sampled_from(CONVERSIONS),
    st.integers(1, 13),
    st.integers(0, 5),
    st.sampled_from([1e-6, 1.0, 1e9]),
)
def test_values_add_up_at_any_ratio_and_scale(method, conversion, ratio, extra, scale):
    target, indicators, _ = simulate(3, 12, ratio, 1, extra=extra, seed=ratio)
    target[:, 5] = np.nan
    fits = Disaggregation(method, conversion, ratio=ratio).fit(scale * target, indicators)
    totals = fits.values.numpy() @ conversion_matrix(12, ratio, conversion, 12 * ratio + extra).T
    assert_allclose(np.delete(totals, 5, 1), scale * np.delete(target, 5, 1), rtol=1e-10)
    assert_allclose(fits.aggregates[:, ratio - 1 :: ratio][:, :12], totals, rtol=1e-10)
    assert (fits.aggregate_errors[:, 6 * ratio - 1] > 0).all()


@pytest.mark.parametrize("method", ["chow-lin", "litterman", "adl"])
def test_rho_is_the_highest_point_and_its_error_the_curvature(method):
    target, indicators, _ = simulate(8, 30, seed=1)
    fits = Disaggregation(method).fit(target, indicators)

    def height(rho, members=slice(None)):
        return Disaggregation(method, rho=float(rho)).fit(target[members], indicators[members]).loglik

    assert (fits.loglik >= torch.stack([height(rho) for rho in np.linspace(-0.99, 0.99, 23)]).amax(0) - 1e-8).all()
    inner = int(fits.rho.abs().argmin())
    bend = sum(fits.loglik[inner] - height(fits.rho[inner] + step, inner) for step in (-2e-3, 2e-3)) / 4e-6
    assert float(fits.rho_error[inner]) == pytest.approx(float(bend) ** -0.5, rel=1e-2)


@pytest.mark.slow
def test_bands_cover_at_the_true_rho_within_the_sample_and_past_a_ragged_edge():
    target, indicators, values = simulate(1000, 60, extra=6)
    indicators[:, -4:, 0] = indicators[:, -2:, 1] = np.nan
    fits = Disaggregation(rho=0.6, ratio=3).fit(target, indicators[:, :-3])
    ahead, total = fits.forecast(3), fits.forecast(3, aggregated=True)
    inside = (fits.values - torch.from_numpy(values[:, :-3])).abs() <= 1.96 * fits.standard_errors
    later = torch.from_numpy(values[:, -3:, None])
    totals = (total.lower[:, 2] <= later.sum(1)) & (later.sum(1) <= total.upper[:, 2])
    for covered in (inside[:, :180], inside[:, 180:], (ahead.lower <= later) & (later <= ahead.upper), totals):
        assert 0.92 <= covered.double().mean() <= 0.98
    assert_close(total.mean[:, 2], ahead.mean.sum(1))
    assert_close(fits[:3].values, Disaggregation(rho=0.6, ratio=3).fit(target[:3], indicators[:3, :-3]).values)


@pytest.mark.parametrize("differences", [0, 1])
def test_the_adl_forecast_error_includes_that_of_the_indicator(differences):
    (target,), (x,), _ = simulate(count=1, periods=40)
    fit = Disaggregation("adl", differences=differences).fit(target, x)
    changes = np.diff(x[:, 0]) - np.diff(x[:, 0]).mean()
    persistence = changes[1:] @ changes[:-1] / (changes @ changes)
    path = lfilter([1], [1, -persistence], np.eye(5)[0]).cumsum()
    response = lfilter(fit.coefficients[-2:].numpy(), [1, -float(fit.rho)], path)
    response = response.cumsum() if differences else response
    expected = np.mean((changes[1:] - persistence * changes[:-1]) ** 2) * (response**2).cumsum()
    problem = fit.as_batch()._problem(5)
    known = Disaggregation("adl", differences=differences, ratio=3).fit(target, problem.indicators[0])
    assert_allclose(fit.forecast(5).standard_errors[:, 0] ** 2 - known.standard_errors[-5:] ** 2, expected, rtol=1e-4)
