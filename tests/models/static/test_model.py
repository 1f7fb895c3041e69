import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sklearn.decomposition import FactorAnalysis

from tests.models.contract import Contract, factor_panels
from torchfactor import StaticFactor
from torchfactor.models.common.panels import Panels
from torchfactor.models.static import em as static


class TestContract(Contract):
    model = StaticFactor(n_factors=2)

    def step_case(self):
        panels = Panels.of(self.data())
        return static.step, panels, static.start(panels, 2)


@pytest.mark.slow
@given(seed=st.integers(0, 999), missing=st.sampled_from([0.0, 0.2, 0.6]))
def test_loglik_and_factors_match_the_dense_gaussian(seed, missing):
    fit = StaticFactor(2, max_iter=5).fit(factor_panels(1, 30, 5, missing=missing, seed=seed)[0], device="cpu")
    loadings = fit.loadings.numpy()
    covariance, total = loadings @ loadings.T + np.diag(fit.idiosyncratic_var.numpy()), 0.0
    for row, factors in zip(fit.sample.standardized().numpy(), fit.factors.numpy(), strict=True):
        seen = ~np.isnan(row)
        block = covariance[np.ix_(seen, seen)]
        total += multivariate_normal(cov=block).logpdf(row[seen]) if seen.any() else 0
        np.testing.assert_allclose(factors, loadings[seen].T @ np.linalg.solve(block, row[seen]), atol=1e-8)
    assert float(fit.loglik) == pytest.approx(total, abs=1e-7)


def test_reaches_the_optimum_of_scikit_learn(device):
    data = factor_panels(1, 200, 15, missing=0)[0]
    fit = StaticFactor(2, tol=1e-13, max_iter=5000).fit(data, device=device)
    seen = fit.sample.standardized().cpu().numpy()
    peer = FactorAnalysis(2, tol=1e-10, max_iter=5000, svd_method="lapack").fit(seen)
    assert float(fit.loglik) == pytest.approx(peer.score(seen) * len(seen), abs=1e-6)
    np.testing.assert_allclose(fit.idiosyncratic_var.cpu(), peer.noise_variance_, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_duplicated_series_is_floored_and_reported(dtype):
    data = factor_panels(1, missing=0)[0]
    data[:, 1] = data[:, 0]
    fit = StaticFactor(3, tol=0).fit(data, dtype=dtype)
    assert fit.floored[:2].all()
    assert "variances at the floor" in fit.summary()


def test_apply_conditions_the_joint_normal_on_the_new_data():
    data = factor_panels(1, 60)[0]
    data[50, :3] = torch.nan
    fit = StaticFactor(2).fit(data[:40], device="cpu")
    later, loglik = fit.apply(data), 0
    for t, row in enumerate(later.sample.standardized().numpy()):
        seen = ~np.isnan(row)
        loadings = fit.loadings.numpy()[seen]
        covariance = loadings @ loadings.T + np.diag(fit.idiosyncratic_var.numpy()[seen])
        gain = np.linalg.solve(covariance, loadings).T
        np.testing.assert_allclose(later.factors[t], gain @ row[seen], atol=1e-9)
        np.testing.assert_allclose(later.factor_errors[t] ** 2, 1 - np.diag(gain @ loadings), atol=1e-9)
        loglik += multivariate_normal(cov=covariance).logpdf(row[seen])
    np.testing.assert_allclose(later.loglik, loglik)


def test_refit_goes_on_from_the_fit_and_starts_afresh_after_a_failure():
    data = factor_panels(2, 60)
    broken = data.clone()
    broken[1, :, 1] = 1
    model = StaticFactor(2, max_iter=3, tol=0)
    warm = model.fit(broken).refit(data)
    torch.testing.assert_close(warm.loglik[0], StaticFactor(2, max_iter=6, tol=0).fit(data).loglik[0])
    torch.testing.assert_close(warm.loglik[1], model.fit(data).loglik[1])
