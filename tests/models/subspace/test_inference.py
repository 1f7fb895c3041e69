import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import chi2
from torch.testing import assert_close

from tests.models.contract import assert_same_fit, factor_panels
from tests.models.subspace import dense
from torchfactor import Streams, Subspace, TorchfactorWarning
from torchfactor.designs.subspace import SubspaceDesign
from torchfactor.evaluation.metrics import trace_r2
from torchfactor.evaluation.subspace import inference

pytestmark = pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")


@pytest.fixture(scope="module")
def long_panels():
    return SubspaceDesign(n_periods=1500, n_series=5).simulate(Streams.seeded(0, 100))


def fitted(model, periods, series):
    fit = model.fit(factor_panels(1, periods, series, missing=0)[0], device="cpu")
    return fit, fit.sample.standardized().numpy()


def numerical_errors(fit, x, to_slopes, point, root):
    """Differentiate the factors by the parameters at `point`, whose error is `root` times white noise."""
    model = fit.model

    def paths(parameters):
        found = dense.factors(x, 2, model.past, model.future, model.weighting, model.ridge, to_slopes(parameters))
        return dense.signed_like(found[:-1], fit.factors.numpy())

    return np.linalg.norm(dense.jacobian(paths, point) @ root, axis=1).reshape(-1, 2)


@pytest.mark.parametrize(
    ("model", "periods", "series"),
    [
        (Subspace(2, 2, 1), 40, 3),
        (Subspace(2, 2, 3), 40, 3),
        (Subspace(2, 2, 3, "cva"), 40, 3),
        (Subspace(2, 1, 2), 10, 11),
        (Subspace(2, 1, 2, "cva", ridge=0.5), 10, 11),
    ],
)
def test_standard_errors_match_numerical_derivatives(model, periods, series):
    fit, x = fitted(model, periods, series)
    before, after = dense.stacks(x, model.past, model.future)
    system = dense.system(x, fit.factors.numpy(), model.past, model.future)
    errors = dense.error_map(dense.responses(*system, model.future), len(before))
    solver = dense.coefficients(before, np.eye(len(before)), model.ridge)
    moves = np.einsum("tp,tfs->fps", solver, errors.reshape(*after.shape, -1)).reshape(-1, errors.shape[1])
    expected = numerical_errors(fit, x, lambda slopes: slopes, after.T @ solver, moves)
    assert_allclose(fit.factor_errors, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("weighting", ["identity", "cva"])
def test_standard_errors_of_gls_match_numerical_derivatives(weighting):
    fit, x = fitted(Subspace(2, 2, 3, weighting, gls=True), 40, 3)
    before, after = dense.stacks(x, 2, 1)
    root = np.kron(fit.series_impact.numpy(), dense.power(before.T @ before, -0.5))
    expected = numerical_errors(fit, x, lambda var: dense.iterated(var, 3)[0], dense.coefficients(before, after), root)
    assert_allclose(fit.factor_errors, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [Subspace(2, 3), Subspace(2, 3, 3), Subspace(2, 3, 3, "cva"), Subspace(2, 3, 3, gls=True)]
)
def test_intervals_cover_the_true_states(model, long_panels):
    scores = inference(model.fit(long_panels.data, device="cpu"), long_panels)
    assert 0.92 < scores["coverage"].mean() < 0.98
    assert 0.92 < scores["coverage_rotated"].mean() < 0.98


@pytest.mark.parametrize(("periods", "series"), [(80, 5), (20, 30)])
def test_the_criterion_is_the_log_determinant_plus_a_penalty(periods, series):
    chosen, x = fitted(Subspace("bic", 2, max_factors=3), periods, series)
    paths, current, rows = dense.factors(x, 3, 2, 1)[2:-1], x[2:], periods - 2

    def criterion(count):
        left = dense.covariance(current - paths[:, :count] @ np.linalg.pinv(paths[:, :count]) @ current)
        fit = np.linalg.slogdet(left)[1] if series < periods else np.log(np.diag(left)).sum()
        return fit + count * (series + min(2 * series, rows) - count) * np.log(rows) / rows

    expected = [criterion(count) - criterion(0) for count in (1, 2, 3)]
    assert_allclose(chosen.order_scores, expected, atol=1e-6)
    assert chosen.n_factors == chosen.factors.shape[1] == np.argmin(expected) + 1


def test_the_rank_test_is_bartletts_for_a_future_of_one_period():
    fit, x = fitted(Subspace("rank", 2), 80, 4)
    before, after = (np.linalg.qr(rows)[0] for rows in dense.stacks(x, 2, 1))
    logs = np.log(1 - np.linalg.svd(before.T @ after)[1] ** 2)
    expected = [chi2.sf(-(78 - 13 / 2) * logs[m:].sum(), (8 - m) * (4 - m)) for m in (1, 2, 3)]
    assert_allclose(fit.order_scores, [*expected, 1], rtol=1e-6)


def test_the_rank_test_counts_a_series_that_repeats_another_one_later():
    data = Streams.seeded(0, 1).normal(400, 4)[0]
    data[1:, 2:] = data[:-1, :2]
    assert Subspace("rank", significance=0.001, standardize=False).fit(data).n_factors == 2


@pytest.mark.slow
def test_the_rank_test_keeps_its_level_when_futures_overlap():
    data = SubspaceDesign(n_periods=600, n_series=3, n_factors=1).simulate(Streams.seeded(0, 600)).data
    p_values = Subspace("rank", 4, 4, max_factors=1).fit(data).order_scores[:, 0]
    assert 0.02 < (p_values < 0.05).double().mean() < 0.08


@pytest.mark.parametrize(("rule", "least"), [("aic", 0.85), ("hq", 0.98), ("bic", 0.98), ("rank", 0.88)])
def test_each_rule_finds_the_true_order(rule, least, long_panels):
    fits = Subspace(rule, 3, 2, max_factors=4).fit(long_panels.data, device="cpu")
    assert inference(fits, long_panels)["order_correct"].double().mean() >= least


def test_a_chosen_order_gives_the_fit_of_that_order():
    data = factor_panels(2, 200, 8)
    fits = Subspace("aic", 2, 2, max_factors=5).fit(data)
    chosen, given = fits[1], Subspace(int(fits.n_factors[1]), 2, 2).fit(data[1])
    assert chosen.n_factors < 5
    assert (fits.factors[1, :, int(chosen.n_factors) :] == 0).all()
    names = ("factors", "transition", "state_impact", "series_impact", "standard_errors", "imputed")
    assert_same_fit(*([getattr(fit, name) for name in names] for fit in (chosen, given)))
    assert_close(fits.forecast(3).upper[1], given.forecast(3).upper)
    assert torch.equal(fits.n_iter[1], given.n_iter)
    assert "Number of factors" in chosen.summary()


@pytest.mark.slow
def test_equation_6_as_printed_is_worse_than_least_squares():
    simulation = SubspaceDesign(n_periods=120, n_series=3, n_factors=1).simulate(Streams.seeded(0, 40))
    fits, printed = Subspace(1, 2, 2).fit(simulation.data, device="cpu"), []
    for fit in fits:
        x = fit.sample.standardized().numpy()
        before, after = dense.stacks(x, 2, 2)
        errors = dense.error_map(dense.responses(*dense.system(x, fit.factors.numpy(), 2, 2), 2), len(before))
        root = np.linalg.solve(errors.T @ errors, errors.T)  # Its square is the covariance's pseudo-inverse.
        slopes = np.linalg.lstsq(root @ np.kron(before, np.eye(6)), root @ after.ravel())[0].reshape(-1, 6).T
        printed.append(torch.from_numpy(dense.factors(x, 1, 2, 2, slopes=slopes)[:-1]))
    assert trace_r2(simulation.truth["factors"], torch.stack(printed), centre=True).mean() < 0.6
    assert trace_r2(simulation.truth["factors"], fits.factors, centre=True).mean() > 0.94


def test_forecast_intervals_of_plain_components_include_the_factors_next_shock():
    data = factor_panels(60, 101, 120, missing=0)
    fits = Subspace(2).fit(data[:, :-1], device="cpu")
    forecast = fits.forecast(1)
    assert fits.equals_pca.all()
    assert 0.92 < ((forecast.lower < data[:, -1:]) & (data[:, -1:] < forecast.upper)).double().mean() < 0.97


def test_a_nearly_perfect_fit_of_the_future_is_reported():
    data = factor_panels(1, 40, 30, missing=0)[0]
    with pytest.warns(TorchfactorWarning, match="largely noise"):
        Subspace(2).fit(data)
    with warnings.catch_warnings(action="error", category=TorchfactorWarning):
        Subspace(2, ridge="auto").fit(data)
