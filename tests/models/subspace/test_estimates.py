import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.multivariate.cancorr import CanCorr
from torch.testing import assert_close

from tests.models.contract import Contract, assert_same_fit, factor_panels
from tests.models.subspace import dense
from torchfactor import PCA, DynamicFactor, Streams, Subspace, TorchfactorError, TorchfactorWarning, read_panel
from torchfactor.core.kernels.kernel import WORK_PER_LAUNCH
from torchfactor.designs.subspace import SubspaceDesign
from torchfactor.evaluation.metrics import trace_r2
from torchfactor.evaluation.subspace import inference, prediction
from torchfactor.models.common.panels import Panels
from torchfactor.models.subspace import fused, missing, starting_factors
from torchfactor.models.subspace.regression import Method
from torchfactor.models.subspace.weights import estimate_weights

pytestmark = pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")


def simulate(batch, **options):
    return SubspaceDesign(**options).simulate(Streams.seeded(0, batch))


def seen(fit):
    return fit.sample.standardized().cpu().numpy()


class TestContract(Contract):
    model = Subspace(2, past=2, future=2)
    direction = None

    def step_case(self):
        panels, method = Panels.of(self.data()), self.model._method._replace(cva=True, gls=True)
        ridge = torch.zeros(4).double()
        weights = estimate_weights(panels.values, panels.lengths, ridge, method, 2, False)
        problem = missing.Problem(panels, method, ridge, weights.canonical, torch.ones(4, 1, 2).double())
        return missing.step, problem, missing.start(problem, weights)


class TestContractOfCompletePanels(TestContract):
    model = Subspace(2, past=2, future=1, weighting="cva")
    iterating = None

    def data(self):
        return factor_panels(missing=0)

    def main_results(self, fit):
        return [*super().main_results(fit), fit.factor_errors, fit.series_impact, fit.forecast(2).upper]


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["identity", "cva"])
@pytest.mark.parametrize("ridge", [0.0, 0.3])
@given(
    shape=st.sampled_from([(90, 7), (150, 3), (40, 9), (18, 30)]),
    past=st.integers(1, 4),
    future=st.integers(1, 3),
    count=st.integers(1, 3),
    standardize=st.booleans(),
    backend=st.sampled_from(["fused", "tensor"]),
)
def test_matches_the_dense_formulas(weighting, ridge, shape, past, future, count, standardize, backend):
    model = Subspace(count, past, future, weighting, ridge, standardize=standardize)
    fit = model.fit(factor_panels(3, *shape, missing=0), device="cpu", backend=backend)[1]
    x, rows = seen(fit), shape[0] - past - future + 1
    assert fit.canonical == (weighting == "cva" and (ridge > 0 or shape[1] * (past + future) <= rows))
    paths = dense.factors(x, count, past, future, weighting if fit.canonical else "identity", ridge)
    paths = dense.signed_like(paths, fit.factors.numpy())
    a, b, c, d = dense.system(x, paths, past, future)
    assert_allclose(fit.factors, paths[:-1], atol=1e-8, rtol=0)
    assert_allclose(dense.every_past(x, past) @ fit.state_weights.numpy().T, paths, atol=1e-8)
    assert fit.equals_pca or np.allclose(fit.next_state, paths[-1], atol=1e-8, rtol=0)
    assert_allclose(fit.transition, a, atol=1e-8)
    assert_allclose(fit.loadings, c, atol=1e-8)
    ours, theirs = torch.cat([fit.state_impact, fit.series_impact]).numpy(), np.vstack([b, d])
    assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-7)
    assert (fit.series_impact.triu(1) == 0).all()
    assert (fit.loadings.sum(0) > 0).all()


def test_singular_values_are_the_canonical_correlations_of_statsmodels(device):
    fit = Subspace(3, 2, 2, "cva").fit(factor_panels(1, 100, 4, missing=0)[0], device=device)
    # statsmodels centres its blocks; with each row's negative beside it, that changes nothing.
    before, after = (np.vstack([rows, -rows]) for rows in dense.stacks(seen(fit), 2, 2))
    assert_allclose(fit.singular_values.cpu(), CanCorr(after, before).cancorr[:3], atol=1e-10)


@pytest.mark.parametrize(("periods", "series"), [(45, 7), (23, 19)])
@pytest.mark.parametrize("share", [0, 0.05])
@pytest.mark.parametrize(
    "options", [{}, {"weighting": "cva", "ridge": 0.3}, {"weighting": "cva", "gls": True}, {"n_factors": "hq"}]
)
def test_both_paths_agree_on_collinear_short_and_unfit_panels(periods, series, share, options):
    data = factor_panels(4, periods, series, missing=share)
    data[1, :, series // 2 + 1 :], data[2, :, 3] = 2 * data[1, :, : series // 2], 5.0
    model = Subspace(**{"n_factors": 2, "past": 2, "future": 3, "max_factors": 2, "max_iter": 4} | options)
    fits = [model.fit([*data[:3], data[3, :-4]], device="cpu", backend=name) for name in ("fused", "tensor")]
    assert fits[0].failed.tolist() == [False, False, True, False]
    assert_same_fit(*fits)


def test_em_shows_a_callback_the_same_progress_on_both_paths(monkeypatch):
    monkeypatch.setitem(WORK_PER_LAUNCH, "cpu", 1)  # One iteration in each launch.
    shown = {"fused": [], "tensor": []}
    for backend, progress in shown.items():
        Subspace(2, 2, 2).fit(factor_panels(3), device="cpu", backend=backend, callback=progress.append)
    assert len(shown["fused"]) > 3
    assert_same_fit(*shown.values(), tolerance=1e-9)


@pytest.mark.parametrize(
    "leading", [(9, 5, 1), (9, 9, 5), (9, 9 - 1e-9, 5), (9, 5, 5), (9, 0.3, 0.29), (9, 0, 0), (0, 0, 0)]
)
@pytest.mark.parametrize("noise", [0, 0.25])
def test_the_kernel_finds_the_leading_directions_whatever_their_gaps(leading, noise):
    # The past of so wide a panel fits its future perfectly, so the future's own eigenvalues are those to find.
    rng, rows = np.random.default_rng(0), 60
    squares = np.sort([*leading, *rng.uniform(0, noise, rows - 3)])[::-1]
    left, right = (np.linalg.qr(rng.normal(size=(size, rows)))[0] for size in (rows, 80))
    values = torch.from_numpy(np.vstack([rng.normal(size=80), left * squares**0.5 @ right.T]))[None]
    weights = estimate_weights(values, torch.tensor([rows + 1]), torch.zeros(1).double(), Method(1, 1), 2, True)
    future, past = values[0, 1:].numpy(), values[0, :-1].numpy()
    fitted = past @ np.linalg.pinv(past, 1e-7) @ future
    product, factors = fitted @ fitted.T, past @ weights.matrix[0].numpy()
    expected = np.linalg.eigvalsh(product)[::-1][:2]
    assert_allclose(weights.singular_values[0] ** 2 * rows, expected, atol=1e-10)
    assert_allclose(product @ factors, factors * expected, atol=1e-8)
    assert_allclose(factors.T @ factors / rows, np.diag(weights.singular_values[0]), atol=1e-8)


def test_a_regression_too_large_for_the_kernels_takes_tensors(monkeypatch):
    data, model = factor_panels(3), Subspace(2, 2, 2)
    by_kernels = model.fit(data, device="cpu")
    monkeypatch.setattr(fused, "_LARGEST_SIDE", 23)
    monkeypatch.setattr(fused, "layout", None)  # Every launch needs it.
    assert_same_fit(model.fit(data, device="cpu"), by_kernels)


def test_many_series_leave_the_large_matrices_until_they_are_asked_for():
    fits = Subspace(2).fit(factor_panels(3, 100, 70, missing=0), device="cpu")
    assert fits._kept_impacts.numel() == 0
    _, b, _, d = dense.system(seen(fits[2]), fits.factors[2].numpy(), 1, 1)
    assert_allclose((fits.state_impact @ fits.series_impact.mT)[2], b @ d.T, atol=1e-8)
    assert_close(fits[2].series_impact, fits.series_impact[2])


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [0.0, "auto"])
def test_nothing_is_square_in_the_series(ridge):
    # One such matrix would take 80 GB.
    fit = Subspace("bic", 2, 2, "cva", ridge, max_factors=2).fit(factor_panels(1, 14, 100_000, missing=0)[0])
    assert fit.factor_errors.isfinite().all()
    assert fit.forecast(2).upper.isfinite().all()


def test_a_wide_panel_gives_principal_components_and_says_so():
    data = factor_panels(1, 30, 50, missing=0)[0]
    with pytest.warns(TorchfactorWarning, match="plain principal components"):
        fit = Subspace(2, 1, 2).fit(data, device="cpu")
    components = PCA(2, standardize=False).fit(dense.stacks(seen(fit), 1, 2)[1], device="cpu").factors
    assert_close((fit.factors[1:-1] / fit.singular_values.sqrt()).abs(), components.abs())
    assert_close(fit.next_state, fit.transition @ fit.transition @ fit.factors[-2])
    assert "plain PCA" in fit.summary()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not Subspace(2, 1, 2, ridge="auto").fit(data).equals_pca


def test_canonical_weights_give_way_where_their_correlations_must_be_one():
    data = factor_panels(2, 60, 12, missing=0)
    with pytest.warns(TorchfactorWarning, match="in 1 of 2 panels.*identity weights"):
        fits = Subspace(2, weighting="cva").fit([data[0], data[1, :20]])
    assert fits.canonical.tolist() == [True, False]
    assert_close(fits[1].factors, Subspace(2).fit(data[1, :20]).factors)
    assert_close(fits[1].factor_errors, Subspace(2).fit(data[1, :20]).factor_errors)


@pytest.mark.parametrize("options", [{}, {"ridge": "auto"}, {"gls": True}, {"n_factors": "hq"}])
def test_a_wide_panel_among_narrow_ones_equals_it_fitted_alone(options):
    data, model = factor_panels(3, 80, 10, missing=0), Subspace(**{"n_factors": 2, "past": 2, "future": 2} | options)
    together, alone = model.fit([data[0], data[1, :19], data[2]]), model.fit(data[1, :19])
    assert_same_fit(together[1], alone)
    assert_close(together.factor_errors[1, :19, : int(alone.n_factors)], alone.factor_errors)
    assert_close(together.forecast(3).upper[1], alone.forecast(3).upper)


@pytest.mark.parametrize(("periods", "copies"), [(80, 1), (25, 8)])
def test_collinear_series_change_nothing_under_canonical_weights(periods, copies, device):
    data, model = factor_panels(3, periods, 4, missing=0), Subspace(2, 2, 2, "cva")
    mixtures = data @ torch.from_numpy(np.random.default_rng(0).normal(size=(4, copies)))
    plain, padded = (
        model.fit(x, device=device).to("cpu") for x in (data, torch.cat([data, mixtures, data[..., :1]], -1))
    )
    assert not padded.equals_pca.any()
    assert_close(padded.fitted[..., :4], plain.fitted)
    assert_close(padded.factor_errors, plain.factor_errors)
    assert_close(padded.forecast(3).upper[..., :4], plain.forecast(3).upper)


def test_factors_beyond_the_rank_of_the_data_are_zero():
    fit = Subspace(3).fit(factor_panels(1, 50, 2, missing=0)[0].repeat(1, 3), device="cpu")
    expected = dense.signed_like(dense.factors(seen(fit), 2, 1, 1), fit.factors[:, :2].numpy())
    assert_allclose(fit.factors[:, :2], expected[:-1], atol=1e-8)
    assert (fit.factors[:, 2] == 0).all()
    assert fit.factor_errors.isfinite().all()


@pytest.mark.parametrize("series", [6, 40])
def test_the_ridge_minimises_the_dense_cross_validation_score(series):
    fit = Subspace(2, 2, 2, ridge="auto").fit(factor_panels(1, 40, series, missing=0)[0], device="cpu")
    before, after = (rows - rows.mean(0) for rows in dense.stacks(seen(fit), 2, 1))

    def score(ridge):
        hat = before @ np.linalg.solve(dense.covariance(before, ridge), before.T) / len(before)
        return ((after - hat @ after) ** 2).sum() / (len(before) - 1 - np.trace(hat)) ** 2

    assert float(fit.ridge) == pytest.approx(min(np.logspace(-3, 4, 43), key=score))


def test_the_ridge_helps_where_series_are_nearly_as_many_as_periods():
    simulation = simulate(20, n_periods=50, n_series=40)
    plain, ridged = (prediction(Subspace(2, ridge=r).fit(simulation.data), simulation) for r in (0, "auto"))
    assert ridged["state_r2"].mean() > plain["state_r2"].mean() + 0.3
    assert ridged["forecast_ratio"].mean() < 1.2 < plain["forecast_ratio"].mean()


def test_gls_is_the_best_affine_estimate_for_the_singular_error_covariance():
    fit = Subspace(2, 2, 3, gls=True).fit(factor_panels(1, 40, 2, missing=0)[0], device="cpu")
    x = seen(fit)
    before, after = dense.stacks(x, 2, 3)
    _, impulses = dense.iterated(dense.coefficients(*dense.stacks(x, 2, 1)), 3)
    errors, design = dense.error_map(impulses, len(before)), np.kron(before, np.eye(6))
    weight = np.linalg.pinv(errors @ errors.T + design @ design.T, 1e-10, hermitian=True)
    slopes = np.linalg.solve(design.T @ weight @ design, design.T @ weight @ after.ravel()).reshape(-1, 6).T
    paths = dense.signed_like(dense.factors(x, 2, 2, 3, slopes=slopes), fit.factors.numpy())
    assert_allclose(fit.factors, paths[:-1], atol=1e-8)


def test_gls_recovers_the_states_better():
    simulation = simulate(40, n_series=6)
    ols, gls = (Subspace(2, 3, 3, gls=flag).fit(simulation.data, device="cpu") for flag in (False, True))
    gain = trace_r2(simulation.truth["factors"], gls.factors) - trace_r2(simulation.truth["factors"], ols.factors)
    assert gain.mean() > 3 * gain.std() / 40**0.5


def test_the_eigenvalues_are_recovered_as_the_sample_grows():
    errors = []
    for periods in (250, 4000):
        simulation = simulate(24, n_periods=periods, n_series=5)
        roots = Subspace(2, 3, 2).fit(simulation.data, device="cpu").eigenvalues
        errors.append((roots - torch.tensor([0.8, 0.6])).abs().mean())
    assert errors[1] < min(0.025, errors[0] / 2.5)


def test_forecasts_follow_the_system(device):
    fit = Subspace(2, 2, 2).fit(factor_panels(1, missing=0)[0], device=device).to("cpu")
    a, b, c, d = (m.numpy() for m in (fit.transition, fit.state_impact, fit.loadings, fit.series_impact))
    mean = np.array([c @ np.linalg.matrix_power(a, step) @ fit.next_state.numpy() for step in range(4)])
    variance = np.cumsum([(response**2).sum(1) for response in dense.responses(a, b, c, d, 4)], 0)
    forecast = fit.forecast(4)
    assert_allclose(forecast.mean, mean * fit.sample.scale.numpy() + fit.sample.mean.numpy(), atol=1e-10)
    assert_allclose(forecast.standard_errors, variance**0.5 * fit.sample.scale.numpy(), atol=1e-8)


def test_an_unstable_transition_is_reported():
    data = factor_panels(3, missing=0)
    data[1] += 1.1 ** torch.arange(60)[:, None]
    with pytest.warns(
        TorchfactorWarning, match=r"explosive in 1 of 3 panels: its largest root is 1\.\d+ \(panel 1\).*difference"
    ):
        fits = Subspace(1).fit(data)
    assert fits.stable.tolist() == (fits.eigenvalues[:, 0].abs() < 1).tolist() == [True, False, True]
    assert "unstable" in fits[1].summary()


def test_em_fills_gaps_from_the_period_itself_and_recovers_the_system():
    simulation = simulate(8, n_periods=600, n_series=10, missing=0.25)
    fits, gaps = Subspace(2, 2, 2).fit(simulation.data, device="cpu"), simulation.data.isnan()
    assert fits.converged.all()
    assert_close(fits.imputed[~gaps], simulation.data[~gaps])
    errors = [(guess - simulation.truth["complete"])[gaps].square().mean() for guess in (fits.imputed, fits.fitted)]
    assert errors[0] < 0.9 * errors[1]
    assert inference(fits, simulation)["root_error"].mean() < 0.06
    completed = ((fits[0].imputed - fits.sample.mean[0]) / fits.sample.scale[0]).numpy()
    paths = dense.signed_like(dense.factors(completed, 2, 2, 2), fits.factors[0].numpy())
    assert_allclose(fits.factors[0], paths[:-1], atol=1e-8)


def test_em_on_a_wide_panel_is_that_of_stock_and_watson():
    data = factor_panels(1, 30, 40)[0]
    options = {"standardize": False, "tol": 1e-15, "max_iter": 2000}
    assert_close(
        Subspace(2, **options).fit(data).imputed[1:], PCA(2, **options).fit(data[1:]).imputed, atol=1e-3, rtol=0
    )


def test_a_short_sample_says_how_many_periods_are_needed():
    data = factor_panels(2, 9, 4, missing=0)
    assert Subspace(2, 4, 3).fit(data[0]).forecast(2).mean.isfinite().all()
    with pytest.raises(TorchfactorError, match="at least 9 periods"):
        Subspace(2, 4, 3).fit(data[0, :8])
    fits = Subspace(2, 4, 3).fit([data[0], data[1, :3]])
    assert "at least 9 periods" in fits.problems()[1]
    assert fits.factor_errors[1].isnan().all()
    with pytest.raises(TorchfactorError, match="at least 10 periods"):
        Subspace("rank").fit(data[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_factors": "icp1"}, "n_factors"),
        ({"n_factors": 13, "past": 2}, "past and future of at least 2"),
        ({"past": 0}, "past"),
        ({"future": 1.5}, "future"),
        ({"weighting": "n4sid"}, "weighting"),
        ({"ridge": -1}, "ridge"),
        ({"ridge": "gcv"}, "ridge"),
        ({"ridge": "auto", "gls": True}, "needs ridge=0"),
        ({"significance": 1}, "significance"),
    ],
)
def test_impossible_options_are_named(options, message):
    with pytest.raises(TorchfactorError, match=message):
        Subspace(**options).fit(factor_panels(1)[0])


@given(
    periods=st.sampled_from([2, 3, 5, 30]),
    series=st.sampled_from([1, 3, 40]),
    count=st.integers(1, 4),
    share=st.sampled_from([0, 0.3, 0.95]),
)
def test_starting_factors_are_finite_for_any_shape_and_gaps(periods, series, count, share):
    data, lengths = factor_panels(3, periods, series, missing=share), torch.tensor([periods, 2, periods])
    data[1, 2:] = torch.nan
    factors = starting_factors(Panels.of(data, lengths), count)
    assert factors.shape == (3, periods, count)
    assert factors.isfinite().all()
    assert (factors[1, 2:] == 0).all()


def test_starting_factors_find_a_persistent_factor_that_loud_noise_hides_from_pca():
    simulation = simulate(8, n_periods=400, n_series=12, n_factors=1, persistence=0.95, noise_share=0.3)
    noise = Streams.seeded(1, 8)
    data = simulation.data + 1.5 * noise.normal(400, 1) * noise.normal(1, 12)
    truth = simulation.truth["current"]
    assert trace_r2(truth, PCA(1, standardize=False).fit(data, device="cpu").factors).mean() < 0.4
    assert trace_r2(truth, starting_factors(Panels.of(data), 1)).mean() > 0.7


def test_dynamic_em_reaches_the_same_optimum_from_the_subspace_start():
    data = factor_panels(3, 100)
    fits = [DynamicFactor(2, start=start, tol=1e-6).fit(data) for start in ("subspace", "pca")]
    assert fits[0].converged.all()
    assert_close(fits[0].loglik, fits[1].loglik, atol=0, rtol=1e-3)


@pytest.mark.parametrize("periods", [None, 60])
def test_runs_on_uk_data_whole_and_wide(data_dir, periods):
    frame = read_panel(data_dir / "uk" / "balanced_uk_md_2024.csv").frame.iloc[:periods]
    fit = Subspace(4).fit(frame, device="cpu")
    assert fit.equals_pca == (periods is not None)
    assert fit.converged
    completed = ((fit.imputed - fit.sample.mean) / fit.sample.scale).numpy()
    paths = dense.signed_like(dense.factors(completed, 4, 1, 1), fit.factors.numpy())
    assert_allclose(fit.factors, paths[:-1], atol=1e-8)
    assert all(table.notna().all().all() for table in fit.to_frames().values())


@pytest.mark.parametrize("module", ["common.base", "subspace.model"])
def test_a_batch_split_into_passes_equals_it_fitted_whole(monkeypatch, module):
    data, model = factor_panels(40, 30, 4, missing=0), Subspace(2, 2)
    data[35, 3, 1], data[2, :, 0] = torch.nan, 1.0
    whole = model.fit(data, device="cpu")
    monkeypatch.setattr(f"torchfactor.models.{module}.slice_size", lambda *_, multiple: multiple)
    assert_same_fit(model.fit(data, device="cpu"), whole)
    assert_same_fit(model.fit(data[3:35], device="cpu"), whole[3:35])
