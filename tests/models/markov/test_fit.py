import numpy as np
import pytest
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from torch.testing import assert_close

from tests.models.contract import assert_same_fit
from tests.models.markov.test_model import in_statsmodels_order, switching
from torchfactor import MarkovSwitching, Status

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
