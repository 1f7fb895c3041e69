import itertools
import warnings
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

from tests.models.contract import Contract
from torchfactor import MarkovSwitching, TorchfactorError, TorchfactorWarning
from torchfactor.models.common.panels import Panels
from torchfactor.models.markov import chain, likelihood


def switching(periods=150, means=(1.0, -1.5), staying=0.85, series=1, missing=0.0, seed=0):
    rng = np.random.default_rng(seed)
    regimes = np.zeros(periods, dtype=int)
    for t in range(1, periods):
        regimes[t] = regimes[t - 1] if rng.random() < staying else rng.integers(len(means))
    data = 3 + 2 * (np.array(means)[regimes, None] + rng.normal(size=(periods, series)))
    data[rng.random(data.shape) < missing] = np.nan
    return data


def in_statsmodels_order(fit):
    return np.concatenate([fit.transition.T[:-1].flatten(), fit.means[:, 0], fit.variances])


class TestContract(Contract):
    model = MarkovSwitching(n_starts=3, tol=1e-9)

    def data(self):
        return torch.tensor(np.stack([switching(60, series=2, missing=0.1, staying=0.7, seed=s) for s in range(4)]))

    def main_results(self, fit):
        return [fit.probabilities, fit.filtered, fit.means, fit.transition, fit.loglik]

    def step_case(self):
        panels = Panels.of(self.data())
        point = likelihood.encode(panels, likelihood.start(panels, 2, 1, 0))
        return partial(likelihood.objective, 2), panels, point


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


@pytest.mark.parametrize("means", [(1.0, -1.5), (0.5, -0.5), (0.0, 0.0), (2.0, 0.0, -2.0)])
def test_reaches_at_least_the_optimum_of_statsmodels(means):
    data = np.stack([switching(means=means, seed=seed) for seed in range(4)])
    fits = MarkovSwitching(len(means), standardize=False).fit(data)
    assert fits.converged.all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peers = [MarkovRegression(series[:, 0], len(means)).fit(cov_type="none").llf for series in data]
    assert (fits.loglik.cpu().numpy() >= np.array(peers) - 1e-5).all()


@given(seed=st.integers(0, 999), missing=st.sampled_from([0.0, 0.4]), fused=st.booleans())
def test_inference_matches_a_sum_over_all_paths(seed, missing, fused):
    rng, data = np.random.default_rng(seed), switching(5, series=2, missing=missing, seed=seed)
    means, variances, transition = rng.normal(3, 2, (3, 2)), rng.uniform(2, 5, 2), rng.dirichlet([1] * 3, 3)
    initial = np.linalg.matrix_power(transition, 4096)[0]
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    odds = initial[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(1)
    odds *= np.nanprod(norm.pdf(data, means[paths], variances**0.5), (1, 2))
    flags = np.eye(3)[paths]

    params = likelihood.Params(*(torch.tensor(value)[None] for value in (means, variances, transition)))
    found = likelihood.infer(Panels.of(torch.tensor(data)[None], fused=fused), params)
    assert float(found.loglik) == pytest.approx(np.log(odds.sum()), abs=1e-8)
    np.testing.assert_allclose(found.smoothed[0], np.einsum("p,ptk->tk", odds / odds.sum(), flags), atol=1e-8)
    moves = np.einsum("p,pti,ptj->ij", odds / odds.sum(), flags[:, :-1], flags[:, 1:])
    np.testing.assert_allclose(found.moves[0], moves, atol=1e-8)


@given(seed=st.integers(0, 999), count=st.integers(2, 4))
def test_the_gradient_matches_autograd(seed, count):
    data = torch.tensor(switching(12, series=2, missing=0.2, seed=seed))[None]
    data[:, 10:] = torch.nan
    point = torch.tensor(np.random.default_rng(seed).normal(size=(1, 2 * count + 2 + count**2)), requires_grad=True)
    value, gradient = likelihood.objective(count, Panels.of(data, torch.tensor([10])), point)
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


@pytest.mark.parametrize("case", ["outlier", "two values", "one break"])
def test_regimes_at_the_boundary_are_found(case):
    series, low = np.random.default_rng(0).normal(size=100), np.arange(100) >= 60
    if case == "outlier":
        low = np.arange(100) == 40
    series = series * (case != "two values") - 30.0 * low
    fit = MarkovSwitching().fit(series, device="cpu")
    assert fit.converged
    np.testing.assert_allclose(fit.probabilities[:, 1], low, atol=1e-6)


def test_the_kernel_passes_its_own_check(device):
    assert chain.agrees(torch.device(device))


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({"n_regimes": 1}, (50,), "n_regimes"),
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
