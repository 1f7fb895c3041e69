import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from torch.testing import assert_close

from tests.models.contract import assert_same_fit
from tests.models.markov.test_model import in_statsmodels_order, switching, volatile
from torchfactor import Backtest, MarkovSwitching, Status

OLD, NEW = switching(80)[:, 0], switching(120, seed=1)[:, 0]


def test_apply_matches_statsmodels_at_the_same_parameters(backend):
    fit = MarkovSwitching(standardize=False).fit(OLD, backend=backend)
    applied = fit.apply(NEW.tolist()).to("cpu")
    peer = MarkovRegression(NEW, 2).smooth(in_statsmodels_order(applied))
    assert_close(applied.means, fit.means.cpu())
    assert float(applied.loglik) == pytest.approx(peer.llf, abs=1e-8)
    np.testing.assert_allclose(applied.filtered, peer.filtered_marginal_probabilities, atol=1e-9)
    np.testing.assert_allclose(applied.probabilities, peer.smoothed_marginal_probabilities, atol=1e-9)
    assert_close(fit.apply(NEW[:1]).probabilities.cpu(), applied.filtered[:1])


def test_apply_repeats_the_fit_on_its_own_data_beside_a_bad_panel():
    data = 1e6 + switching(80, series=2, missing=0.1)
    fit = MarkovSwitching().fit(data)
    applied = fit.apply([np.full((90, 2), np.inf), data])
    assert applied.status[0] == Status.INFINITE_VALUE
    assert_same_fit(applied[1], fit)


@pytest.mark.slow
def test_refit_starts_from_the_estimates_and_reaches_the_optimum_of_statsmodels():
    fit = MarkovSwitching(standardize=False).fit(OLD)
    assert fit.refit(OLD).n_iter <= 1 < fit.n_iter
    peer = MarkovRegression(NEW, 2).fit(cov_type="none")
    assert float(fit.refit(NEW.tolist()).loglik) == pytest.approx(peer.llf, abs=1e-4)


def test_a_failed_panel_is_refitted_afresh():
    model = MarkovSwitching()
    fits = model.fit([np.ones(80), OLD])
    again = fits.refit([NEW, NEW])
    assert again.converged.all()
    assert_same_fit(again[0], model.fit(NEW))
    assert_same_fit(again[1], fits[1].refit(NEW))


@pytest.mark.parametrize("own", [False, True])
def test_the_forecast_is_the_mixture_that_follows_from_the_filter_of_statsmodels(own):
    data = volatile(shift=6.0)
    fit = MarkovSwitching(switching_variance=own).fit(data, device="cpu")
    peer = MarkovRegression(data, 2, switching_variance=own).filter(in_statsmodels_order(fit))
    powers = [np.linalg.matrix_power(peer.regime_transition[..., 0], step) for step in range(1, 12)]
    weights = np.array(powers) @ peer.filtered_marginal_probabilities[-1]
    np.testing.assert_allclose(fit.forecast_probabilities(11), weights, atol=1e-10)

    forecast, means, variances = fit.forecast(11, 0.9), fit.means.numpy().ravel(), fit.variances.numpy().ravel()
    np.testing.assert_allclose(forecast.mean[:, 0], weights @ means)
    np.testing.assert_allclose(
        forecast.standard_errors[:, 0] ** 2, weights @ (variances + means**2) - (weights @ means) ** 2
    )
    for end, share in ((forecast.lower, 0.05), (forecast.upper, 0.95)):
        np.testing.assert_allclose((weights * norm.cdf(end, means, variances**0.5)).sum(1), share, atol=1e-10)
    assert_close(fit.forecast(3, 0.9).lower, forecast.lower[:3])


@pytest.mark.slow
def test_intervals_cover_the_future_of_the_process():
    data = np.stack([switching(24, seed=seed) for seed in range(2000)])
    forecast = (
        MarkovSwitching(n_starts=1).fit(switching(3000, seed=2000), device="cpu").apply(data[:, :20]).forecast(4, 0.8)
    )
    tails = np.array([data[:, 20:] < forecast.lower.numpy(), data[:, 20:] > forecast.upper.numpy()]).mean(1)
    # Three standard errors, from 2,000 futures and from parameters that rest on 3,000 periods.
    np.testing.assert_allclose(tails, 0.1, atol=3 * (0.09 / 2000 + 0.09 / 3000) ** 0.5)


def test_each_panel_is_forecast_from_its_own_end_and_backcasts_fill_its_gaps():
    data = switching(80, series=2)
    data[-1, 0] = np.nan
    fits = MarkovSwitching(n_starts=3).fit([data, data[:60], np.ones((70, 2))], device="cpu")
    forecast = fits.forecast(2, backcasts=2)
    assert_close(forecast.upper[1, 2:], fits[1].forecast(2).upper)
    assert_close(forecast.mean[0, 1, 0], fits.probabilities[0, -1] @ fits.means[0, :, 0])
    assert forecast.lower[0, 1, 1] == forecast.upper[0, 1, 1] == data[-1, 1]
    assert (forecast.standard_errors[0, :2] > 0).tolist() == [[False, False], [True, False]]
    assert forecast.mean[2].isnan().all()
    assert fits[0].forecast(0, backcasts=1).to_frames()["mean"].index.tolist() == [79]


def test_a_backtest_gives_the_forecast_of_each_origin():
    frame = pd.DataFrame({"y": OLD}, pd.period_range("2000-01", periods=80, freq="M"))
    model = MarkovSwitching(n_starts=3)
    table = Backtest("2006-04", horizons=[2]).run(frame, "y", {"regimes": model}).forecasts
    row = table[table["model"] == "regimes"].iloc[0]
    direct = model.fit(frame[: row["origin"]]).forecast(2)
    assert [row["forecast"], row["lower"]] == pytest.approx([float(direct.mean[-1]), float(direct.lower[-1])], abs=1e-3)
