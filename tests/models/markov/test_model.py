import itertools
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from torch.testing import assert_close

from tests.models.contract import Contract, assert_same_fit
from torchfactor import MarkovSwitching, TorchfactorError, TorchfactorWarning
from torchfactor.core.kernels.kernel import WORK_PER_LAUNCH
from torchfactor.models.common.panels import Panels
from torchfactor.models.markov import fused, likelihood, starts


def switching(periods=150, means=(1.0, -1.5), staying=0.85, series=1, missing=0.0, seed=0):
    rng = np.random.default_rng(seed)
    regimes = np.zeros(periods, dtype=int)
    for t in range(1, periods):
        regimes[t] = regimes[t - 1] if rng.random() < staying else rng.integers(len(means))
    data = 3 + 2 * (np.array(means)[regimes, None] + rng.normal(size=(periods, series)))
    data[rng.random(data.shape) < missing] = np.nan
    return data


def in_statsmodels_order(fit):
    return np.concatenate([fit.transition.T[:-1].flatten(), fit.means[:, 0], fit.variances.flatten()])


class TestContract(Contract):
    model = MarkovSwitching(n_starts=3, tol=1e-9)

    def data(self):
        return torch.tensor(np.stack([switching(60, series=2, missing=0.1, staying=0.7, seed=s) for s in range(4)]))

    def main_results(self, fit):
        return [fit.probabilities, fit.filtered, fit.means, fit.transition, fit.loglik]

    def step_case(self):
        problem = likelihood.Problem.of(Panels.of(self.data()), True)
        point = likelihood.encode(problem.floor[:, None], starts.start(problem.panels, 2, 1, 0, True))[:, 0]
        return partial(likelihood.objective, 2), problem, point


@pytest.mark.parametrize("means", [(1.0, -1.5), (3.0, 0.0, -3.0)])
@pytest.mark.parametrize("max_iter", [0, 500])
def test_likelihood_and_probabilities_match_statsmodels_at_the_same_parameters(means, max_iter, backend):
    data = switching(means=means)[:, 0]
    fit = MarkovSwitching(len(means), standardize=False, max_iter=max_iter).fit(data, backend=backend).to("cpu")
    peer = MarkovRegression(data, len(means)).smooth(in_statsmodels_order(fit))
    assert float(fit.loglik) == pytest.approx(peer.llf, abs=1e-8)
    np.testing.assert_allclose(fit.filtered, peer.filtered_marginal_probabilities, atol=1e-9)
    np.testing.assert_allclose(fit.probabilities, peer.smoothed_marginal_probabilities, atol=1e-9)
    np.testing.assert_allclose(fit.durations, peer.expected_durations, rtol=1e-8)
    assert (fit.means[:, 0].diff() < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("means", [(1.0, -1.5), (0.5, -0.5), (0.0, 0.0), (2.0, 0.0, -2.0)])
def test_reaches_at_least_the_optimum_of_statsmodels(means):
    data = np.stack([switching(means=means, seed=seed) for seed in range(4)])
    fits = MarkovSwitching(len(means), standardize=False).fit(data)
    assert fits.converged.all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peers = [MarkovRegression(series[:, 0], len(means)).fit(cov_type="none").llf for series in data]
    assert (fits.loglik.cpu().numpy() >= np.array(peers) - 1e-5).all()


@given(seed=st.integers(0, 999), missing=st.sampled_from([0.0, 0.4]), rows=st.sampled_from([1, 3]))
def test_inference_matches_a_sum_over_all_paths(seed, missing, rows):
    rng, data = np.random.default_rng(seed), switching(5, series=2, missing=missing, seed=seed)
    means, variances, transition = rng.normal(3, 2, (3, 2)), rng.uniform(2, 5, (rows, 2)), rng.dirichlet([1] * 3, 3)
    initial = np.linalg.matrix_power(transition, 4096)[0]
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    odds = initial[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(1)
    odds *= np.nanprod(norm.pdf(data, means[paths], variances[paths % rows] ** 0.5), (1, 2))
    flags = np.eye(3)[paths]

    params = likelihood.Params(*(torch.tensor(value)[None] for value in (means, variances, transition)))
    found = likelihood.infer(Panels.of(torch.tensor(data)[None]), params)
    assert float(found.loglik) == pytest.approx(np.log(odds.sum()), abs=1e-8)
    np.testing.assert_allclose(found.smoothed[0], np.einsum("p,ptk->tk", odds / odds.sum(), flags), atol=1e-8)
    moves = np.einsum("p,pti,ptj->ij", odds / odds.sum(), flags[:, :-1], flags[:, 1:])
    np.testing.assert_allclose(found.moves[0], moves, atol=1e-8)
    assert_close(fused.regimes(torch.tensor(data)[None], params, True), (found.filtered, found.smoothed, found.loglik))


@pytest.mark.slow
@given(seed=st.integers(0, 999), count=st.integers(2, 4), own=st.booleans())
def test_the_gradient_matches_autograd(seed, count, own):
    data = torch.tensor(switching(12, series=2, missing=0.2, seed=seed))[None]
    data[:, 10:] = torch.nan
    size = 2 * count + 2 * (count if own else 1) + count**2
    point = torch.tensor(np.random.default_rng(seed).normal(size=(1, size)), requires_grad=True)
    value, gradient = likelihood.objective(
        count, likelihood.Problem.of(Panels.of(data, torch.tensor([10])), own), point
    )
    assert_close(gradient, torch.autograd.grad(value.sum(), point)[0], atol=1e-6, rtol=1e-6)


def test_standardising_changes_only_the_likelihoods_units():
    data = pd.Series(1e6 + 100 * switching()[:, 0])
    scaled, raw = (MarkovSwitching(standardize=flag, tol=1e-12).fit(data) for flag in (True, False))
    for name in ("means", "variances", "transition", "probabilities"):
        assert_close(getattr(scaled, name), getattr(raw, name), rtol=1e-6, atol=1e-6)
    assert float(scaled.loglik - raw.loglik) == pytest.approx(len(data) * np.log(data.std()))


def test_a_list_of_plain_series_may_differ_in_length():
    series = switching()[:, 0]
    fits = MarkovSwitching().fit([series, series[:90]])
    assert fits[1].probabilities.shape == (90, 2)
    assert float(fits.loglik[1]) == pytest.approx(float(MarkovSwitching().fit(series[:90]).loglik))


@pytest.mark.parametrize("noise", [0, 1])
def test_a_single_break_is_found(noise):
    low = np.arange(100) >= 60
    fit = MarkovSwitching().fit(noise * np.random.default_rng(0).normal(size=100) - 30.0 * low, device="cpu")
    assert fit.converged
    np.testing.assert_allclose(fit.probabilities[:, 1], low, atol=1e-6)


def with_an_outlier():
    series = np.random.default_rng(0).normal(size=100).round(2)
    series[50] = -50
    return series


def test_an_outlier_gets_a_regime_of_its_own_and_a_warning(backend):
    with pytest.warns(TorchfactorWarning, match="regime 1 holds only 50; .* exclude="):
        fit = MarkovSwitching(standardize=False).fit(with_an_outlier(), backend=backend)
    assert fit.converged and float(fit.loglik) == pytest.approx(-143.56, abs=0.005)


@pytest.mark.slow
@given(seed=st.integers(0, 999), series=st.sampled_from([1, 3]), size=st.sampled_from([-1e3, -20, 20, 1e3]))
def test_the_fit_is_at_least_as_likely_as_a_regime_for_the_outlier(seed, series, size):
    rng = np.random.default_rng(seed)
    data, row = rng.normal(size=(80, series)) + rng.normal(size=(80, 1)), rng.integers(1, 79)
    data[row, -1] = size
    rest = np.delete(data, row, 0)
    means, transition = np.stack([rest.mean(0), data[row]]), [[78 / 79, 1 / 79], [1 - 1e-9, 1e-9]]
    known = likelihood.Params(*(torch.tensor(np.array([value])) for value in (means, rest.var(0)[None], transition)))
    fits = MarkovSwitching(n_starts=2, standardize=False).fit(data[None], device="cpu")
    assert fits.loglik >= likelihood.infer(Panels.of(torch.tensor(data[None])), known).loglik


def test_merged_regimes_draw_a_warning_and_a_refit_leaves_them():
    series = with_an_outlier()
    with pytest.warns(TorchfactorWarning, match="two regimes are the same"):
        merged = MarkovSwitching(n_starts=1, standardize=False).fit(series)
    again = replace(merged, model=MarkovSwitching(standardize=False)).refit([series])
    assert merged.loglik < -300 and float(again.loglik) == pytest.approx(-143.56, abs=0.005)


def volatile(seed=0, shift=1.0):
    rng, wild = np.random.default_rng(seed), np.arange(200) % 50 >= 35
    return np.where(wild, 3, 1) * rng.normal(size=200) - shift * wild


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.0, 2.0])
def test_switching_variances_match_statsmodels(shift, backend):
    data = volatile(shift=shift)
    fit = MarkovSwitching(switching_variance=True, standardize=False).fit(data, backend=backend).to("cpu")
    peer = MarkovRegression(data, 2, switching_variance=True)
    same = peer.smooth(in_statsmodels_order(fit))
    assert float(fit.loglik) == pytest.approx(same.llf, abs=1e-8)
    np.testing.assert_allclose(fit.probabilities, same.smoothed_marginal_probabilities, atol=1e-9)
    assert float(fit.loglik) == pytest.approx(peer.fit(cov_type="none").llf, abs=1e-4)
    assert_close(fit.apply(data).loglik, fit.loglik)
    assert fit.refit(data).n_iter <= 1
    assert fit.to_frames()["series"].loc[0, "variance in regime 1"] == fit.variances[1, 0]


def test_a_variance_cannot_collapse_onto_repeated_values():
    data = np.random.default_rng(0).normal(size=200)
    data[80:110] = 0.25
    with pytest.warns(TorchfactorWarning, match="variance of 0 in regime . is at its lower bound"):
        fit = MarkovSwitching(switching_variance=True).fit(data)
    changes = np.abs(np.diff(data))
    floor = 0.01 * (np.quantile(changes[changes > 0], 0.25) / (2**0.5 * norm.ppf(0.625))) ** 2
    assert fit.converged and float(fit.variances.min()) == pytest.approx(min(floor, 0.01 * data.var()), rel=0.02)


def test_us_recessions_are_dated_with_2020_left_out(data_dir):
    def quarterly(name, **options):
        table = pd.read_csv(data_dir / "fred" / name, index_col=0, parse_dates=True, **options)
        return table.iloc[:, 0].dropna().to_period("Q")

    growth = 400 * np.log(quarterly("qd_2022Q1.csv", skiprows=[1, 2], date_format="%m/%d/%Y")).diff().dropna()
    before = MarkovSwitching().fit(growth[:"2019Q4"], device="cpu")
    fit = MarkovSwitching().fit(growth.mask(growth.index.year == 2020), device="cpu").apply(growth)
    assert_close(fit.means, before.means, atol=0.1, rtol=0)
    assert fit.means[0] > 3 and fit.means[1] < -1
    slump, official = fit.to_frames()["probabilities"]["regime 1"] > 0.5, quarterly("USRECQ.csv")["1959Q2":] > 0
    assert slump[["1974Q4", "1980Q2", "1982Q1", "1990Q4", "2008Q4", "2020Q2"]].all()
    assert (slump[official.index] == official).mean() > 0.94


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"n_regimes": 3, "switching_variance": True}])
def test_the_kernel_takes_the_steps_of_the_tensor_path(options, device):
    data, seen = [switching(periods, series=2, missing=0.1, seed=periods) for periods in (70, 23, 45)], ([], [])
    model = MarkovSwitching(n_starts=4, max_iter=8, tol=1e-3, **options)
    ours = model.fit(data, device=device, backend="fused", callback=seen[0].append).to("cpu")
    theirs = model.fit(data, device="cpu", backend="tensor", callback=seen[1].append)
    for name in ("means", "variances", "transition", "filtered", "probabilities", "n_iter", "status"):
        assert_close(getattr(ours, name), getattr(theirs, name), atol=1e-7, rtol=1e-7)
    assert_close(*([step.objective.cpu() for step in steps] for steps in seen))


def test_a_result_does_not_depend_on_the_starts_that_share_its_lanes():
    data = np.stack([switching(50, seed=seed) for seed in range(9)])
    fits, reversed_fits = (MarkovSwitching(n_starts=5).fit(each, device="cpu") for each in (data, data[::-1].copy()))
    assert_close(fits.transition, reversed_fits.transition.flip(0), atol=0, rtol=0)


def test_a_search_goes_on_where_the_last_launch_left_it(monkeypatch):
    data, model = np.stack([switching(50, seed=seed) for seed in range(3)]), MarkovSwitching(n_starts=5)
    whole = model.fit(data, device="cpu")
    monkeypatch.setitem(WORK_PER_LAUNCH, "cpu", 1)
    assert_same_fit(model.fit(data, device="cpu"), whole, tolerance=0)


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({"n_regimes": 1}, (50,), "n_regimes"),
        ({"switching_variance": "yes"}, (50,), "switching_variance"),
        ({"n_starts": 0}, (50,), "n_starts"),
        ({"n_regimes": 3}, (6,), "at least 7 periods"),
        ({}, (50, 700), r"\(batch, time, 1\)"),
    ],
)
def test_impossible_requests_are_named(options, shape, message):
    with pytest.raises(TorchfactorError, match=message):
        MarkovSwitching(**options).fit(np.random.default_rng(0).normal(size=shape))


def test_a_list_of_numbers_is_one_series():
    data, model = switching(60)[:, 0], MarkovSwitching(n_starts=3)
    assert_close(model.fit(data.tolist()).probabilities, model.fit(data).probabilities)


def test_skipped_dates_draw_a_warning():
    series = pd.Series(switching(60)[:, 0], pd.period_range("2000Q1", periods=60, freq="Q"))
    with pytest.warns(TorchfactorWarning, match="jump from 2004Q4 to 2006Q1"):
        MarkovSwitching(n_starts=3).fit(series.drop(series.index[20:24]))


def test_options_may_be_numpy_integers():
    assert MarkovSwitching(np.int64(2), np.int64(3)).fit(switching(60)).converged
