import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.multivariate.pca import PCA as PeerPCA

import torchfactor
from tests.models.contract import Contract, factor_panels
from torchfactor import PCA
from torchfactor.models.common.criteria import CRITERIA
from torchfactor.models.common.panels import Panels
from torchfactor.models.pca import imputation as pca


class TestContract(Contract):
    model = PCA(n_factors=2)
    direction = -1
    iterating = {"restandardize": False}  # noqa: RUF012

    def step_case(self):
        panels, ones = Panels.of(self.data()), torch.ones(4, 1, 12, dtype=torch.float64)
        state = pca.State(panels.values[..., :2], panels.values[:, :2].mT, ones, ones)
        return pca.step, pca.Problem(panels, ones[..., :2], True), state


class TestContractWithCriterion(TestContract):
    model = PCA(n_factors="er", max_factors=4)


@given(seed=st.integers(0, 999), periods=st.integers(6, 70), series=st.integers(4, 70))
def test_a_complete_panel_gives_its_singular_value_decomposition(seed, periods, series):
    data = factor_panels(3, periods, series, missing=0, seed=seed)
    fit = PCA(3).fit(data, device="cpu")[1]
    mean, scale = data[1].mean(0).numpy(), data[1].std(0).numpy()
    left, values, right = np.linalg.svd((data[1].numpy() - mean) / scale, full_matrices=False)
    np.testing.assert_allclose(fit.fitted, mean + scale * ((left * values)[:, :3] @ right[:3]), atol=1e-9)
    np.testing.assert_allclose(fit.explained, values[:3] ** 2 / (values**2).sum(), atol=1e-12)
    np.testing.assert_allclose(fit.factors.T @ fit.factors / periods, np.eye(3), atol=1e-10)
    assert (fit.loadings.sum(0) > 0).all()


def test_imputation_reaches_the_fixed_point_of_the_literal_algorithm(device):
    data = factor_panels(1)[0].numpy()
    filled = np.where(np.isnan(data), np.nanmean(data, 0), data)
    for _ in range(300):
        mean, scale = filled.mean(0), filled.std(0, ddof=1)
        left, values, right = np.linalg.svd((filled - mean) / scale, full_matrices=False)
        filled = np.where(np.isnan(data), mean + scale * ((left * values)[:, :2] @ right[:2]), data)
    fit = PCA(2, tol=0, max_iter=300).fit(data, device=device)
    np.testing.assert_allclose(fit.imputed.cpu(), filled, atol=1e-8)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_criteria_find_three_strong_factors(criterion):
    # Equal loading norms keep the standardised errors homoskedastic, as the criteria's penalties assume.
    rng = np.random.default_rng(0)
    data = rng.normal(size=(4, 200, 3)) @ rng.choice([-1.0, 1.0], (4, 3, 100)) + rng.normal(size=(4, 200, 100))
    data[rng.random(data.shape) < 0.02] = np.nan
    fits = PCA(criterion, max_factors=6).fit(data)
    assert fits.n_factors.tolist() == [3] * 4
    assert fits.factors.shape[-1] == 6 and fits[0].factors.shape[-1] == 3


@pytest.mark.parametrize("number", [1, 2, 3])
def test_information_criteria_choose_as_statsmodels_does(number):
    data = factor_panels(8, 25, 14, factors=5, missing=0)
    expected = [np.argmin(PeerPCA(panel, ncomp=6).ic[:, number - 1]) for panel in data.numpy()]
    assert PCA(f"icp{number}", max_factors=6).fit(data).n_factors.tolist() == expected


@pytest.mark.parametrize(("dtype", "unit"), [(torch.float64, 1e-100), (torch.float32, 1e-15), (torch.float32, 1e12)])
def test_imputation_does_not_depend_on_the_units_of_raw_data(dtype, unit, backend):
    plain, scaled = (
        PCA(2, standardize=False).fit(factor_panels(2) * u, dtype=dtype, backend=backend) for u in (1, unit)
    )
    torch.testing.assert_close(scaled.fitted / unit, plain.fitted, rtol=0, atol=1e4 * torch.finfo(dtype).eps)


def test_pure_noise_has_no_factors():
    fit = PCA("icp2").fit(np.random.default_rng(0).normal(size=(100, 60)))
    assert fit.factors.shape == (100, 0)
    assert fit.summary().facts["factors"] == "0"


def test_components_beyond_the_rank_are_zero():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(10, 2)) @ rng.normal(size=(2, 30))
    fit = PCA(4).fit(data, device="cpu")
    np.testing.assert_allclose(fit.fitted, data, atol=1e-9)
    assert not fit.factors[:, 2:].any()


@pytest.mark.slow
def test_fred_qd_gives_the_published_marginal_r_squared(data_dir):
    panel = torchfactor.read_panel(data_dir / "fred/qd_2020Q3.csv").transformed(start="1959Q3", end="2019Q4")
    published = pd.read_csv(data_dir / "fred/qd_published_r2.csv")["mR2"]
    np.testing.assert_allclose(PCA(7).fit(panel).explained.cpu(), published, atol=0.0005)


def test_apply_regresses_each_period_on_the_loadings():
    data = factor_panels(1, 60)[0]
    data[50, :3] = torch.nan
    fit = PCA(2, tol=1e-16).fit(data[:40], device="cpu")
    later = fit.apply(data)
    for row, factors in zip(later.sample.standardized().numpy(), later.factors, strict=True):
        seen = ~np.isnan(row)
        np.testing.assert_allclose(factors, np.linalg.lstsq(fit.loadings.numpy()[seen], row[seen])[0], atol=1e-7)
    completed = (later.imputed - fit.sample.mean) / fit.sample.scale
    residuals = (later.imputed - later.fitted) / fit.sample.scale
    torch.testing.assert_close(later.explained.sum(), 1 - residuals.square().sum() / completed.square().sum())
    torch.testing.assert_close(fit.apply(data[:40]).explained, fit.explained)


@pytest.mark.parametrize("options", [{"n_factors": 2}, {"n_factors": "er", "restandardize": False}])
def test_refit_reaches_the_same_components_sooner_and_starts_afresh_after_a_failure(options):
    data = factor_panels(3, 60)
    data[:, :15, 0] = torch.nan
    broken = data.clone()
    broken[2, :, 1] = 1
    model = PCA(**options, tol=1e-13)
    cold, warm = model.fit(data), model.fit(broken).refit(data)
    torch.testing.assert_close(warm.fitted, cold.fitted, atol=1e-4, rtol=0)
    assert (warm.n_iter[:2] < cold.n_iter[:2]).all()


def test_a_fit_without_factors_can_be_applied_and_refitted():
    noise = np.random.default_rng(0).normal(size=(80, 40))
    noise[3, 3] = np.nan
    fit = PCA("icp2").fit(noise)
    assert fit.apply(noise[:50]).factors.shape == fit.refit(noise[:50]).factors.shape == (50, 0)
