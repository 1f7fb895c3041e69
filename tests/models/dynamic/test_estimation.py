import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

import torchfactor
from tests.models.contract import Contract, assert_same_fit, factor_panels
from tests.models.dynamic.cases import CASES, model_for, monthly_frame, peer_results, stationary
from tests.statespace.dense import condition, joint_states
from torchfactor import DynamicFactor, Status
from torchfactor.core.kernels import kernel
from torchfactor.core.linalg import companion
from torchfactor.models.dynamic import em
from torchfactor.models.dynamic.precision import solve_path
from torchfactor.models.dynamic.predict import problem_of


class TestContract(Contract):
    model = DynamicFactor(n_factors=2, lags=2)

    def step_case(self):
        fits = self.fit(self.data()[:, :15], {"max_iter": 0}, device="cpu")
        problem = problem_of(fits.sample.standardized(), fits.structure, fused=False)

        def whole_cycle(problem, cycle):
            for _ in range(3):
                cycle, _ = em.ACCELERATED.step(problem, cycle)
            return cycle

        return whole_cycle, problem, em.ACCELERATED.start(fits._params().reordered(fits.structure.order))


class TestContractWithEveryOption(TestContract):
    model = DynamicFactor(1, 2, "ar1", ["a"] * 6 + [None] * 6, ratios={1: 3}, accelerate=False, max_iter=20)

    def fit(self, data, options=None, **keywords):
        name = data.columns[1] if hasattr(data, "columns") else 1
        return super().fit(data, {"ratios": {name: 3}, **(options or {})}, **keywords)

    def data(self):
        data = factor_panels(periods=48)
        data[:, torch.arange(48) % 3 != 2, 1] = torch.nan
        return data


@pytest.mark.slow
@pytest.mark.parametrize(("errors", "blocks", "quarterly"), CASES)
def test_likelihood_smoothed_values_and_forecasts_match_statsmodels(errors, blocks, quarterly, backend):
    frame = monthly_frame(quarterly)
    fit = stationary(model_for(errors, blocks, quarterly, max_iter=6).fit(frame, device="cpu", backend=backend), frame)
    theirs, mean, scale = peer_results(fit, frame), fit.sample.mean.numpy(), fit.sample.scale.numpy()
    assert_allclose(fit.loglik, theirs.llf, rtol=0, atol=1e-7)
    factors = theirs.factors.smoothed.rename(columns=lambda name: name.replace(".", " ").replace("global ", "factor "))
    assert_allclose(fit.factors, factors[fit.factor_names], atol=1e-8)

    ours = fit.forecast(7, backcasts=len(frame))
    prediction = theirs.get_prediction(0, len(frame) + 6, information_set="smoothed")
    unseen = np.r_[frame.isna(), np.ones((7, frame.shape[1]), bool)]
    means = (prediction.predicted_mean[frame.columns] * scale + mean).to_numpy()
    errors = (prediction.se_mean[frame.columns] * scale).to_numpy()
    assert_allclose(ours.mean.numpy()[unseen], means[unseen], atol=1e-8)
    assert_allclose(ours.standard_errors.numpy()[unseen], errors[unseen], atol=1e-8)
    assert_allclose(fit.imputed, ours.mean[:-7], atol=1e-9)
    assert ours.to_frames()["mean"].index.equals(prediction.predicted_mean.index)


@pytest.mark.slow
@given(
    seed=st.integers(0, 999),
    ratio=st.integers(2, 5),
    kind=st.sampled_from(["flow", "stock", "point"]),
    errors=st.sampled_from(["white", "ar1"]),
    missing=st.sampled_from([0.0, 0.4]),
)
def test_any_ratio_and_aggregation_matches_the_dense_gaussian(seed, ratio, kind, errors, missing):
    data = factor_panels(1, 40, 4, missing=missing, seed=seed)[0]
    rows = torch.arange(40) % ratio == seed % ratio
    data[:, 1] = torch.where(rows, factor_panels(1, 40, 1, missing=0, seed=seed)[0, :, 0], torch.nan)
    model = DynamicFactor(1, 1, errors, ratios={1: ratio}, aggregation=kind, max_iter=4)
    fit = model.fit(data, device="cpu")
    weights = {"flow": np.convolve(np.ones(ratio), np.ones(ratio)), "stock": np.ones(ratio), "point": np.ones(1)}[kind]
    rho, noise, extra = fit.idiosyncratic_ar.numpy(), fit.idiosyncratic_var.numpy(), len(weights) - 1
    transition, shocks = block_diag(fit.transition, np.diag(rho)), block_diag(fit.state_cov, np.diag(noise))
    first = block_diag(fit.initial_cov, np.diag(noise / (1 - rho**2)))
    _, states = joint_states(transition, shocks, np.zeros(5), first, 40 + extra)
    loads = np.kron(np.eye(40 + extra), np.c_[fit.loadings, np.eye(4)]).reshape(40 + extra, 4, -1)
    cells = loads[extra:].copy()
    cells[:, 1] = sum(weight * loads[extra - lag : 40 + extra - lag, 1] for lag, weight in enumerate(weights))
    cov = cells.reshape(160, -1) @ states @ cells.reshape(160, -1).T
    loglik, mean, _ = condition(np.zeros(160), cov, np.eye(4), np.zeros((4, 4)), fit.sample.standardized().numpy())
    assert_allclose(fit.loglik, loglik, rtol=0, atol=1e-7)
    assert_allclose(((fit.imputed - fit.sample.mean) / fit.sample.scale).flatten(), mean, atol=1e-8)


@pytest.mark.parametrize(("errors", "blocks", "quarterly"), CASES)
@pytest.mark.parametrize("accelerate", [False, True])
def test_the_likelihood_rises_at_every_iteration(errors, blocks, quarterly, accelerate):
    seen, model = [], model_for(errors, blocks, quarterly, max_iter=45, tol=0, accelerate=accelerate)
    fit = model.fit(monthly_frame(quarterly), callback=lambda progress: seen.append(progress.objective))
    assert (torch.cat([*seen, fit.loglik[None]]).diff() > -1e-8).all()


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["white", "ar1"])
@pytest.mark.parametrize("quarterly", [(), ("gdp",)])
def test_em_stops_where_the_likelihood_is_flat(errors, quarterly):
    frame = monthly_frame(quarterly, periods=150)
    fit = DynamicFactor(1, 2, errors, ratios=dict.fromkeys(quarterly, 3), max_iter=90, tol=1e-13).fit(frame)
    # Only the first state tells the factor's scale, and EM follows that ridge very slowly: climb it directly.
    for _ in range(3):
        scaled = lambda scale, fit=fit: dataclasses.replace(fit, initial_cov=scale * fit.initial_cov)  # noqa: E731
        best = minimize_scalar(lambda scale, at=scaled: -float(at(scale).apply(frame).loglik), bounds=(1e-4, 10))
        fit = scaled(best.x).refit(frame)
    fits = fit.as_batch()
    problem = problem_of(fits.sample.standardized(), fit.structure, fused=False)
    params = fits._params().reordered(fit.structure.order)
    for name in ("loadings", "noise", "transition", "state_cov", *["persistence"] * (errors == "ar1")):
        value = getattr(params, name)
        unit = value if name in ("noise", "state_cov") else 1  # Variances move in proportion to their size.
        for shift in 1e-5 * unit * torch.eye(value.numel()).to(value).view(-1, *value.shape):
            up, down = (solve_path(problem, params._replace(**{name: value + s})).loglik for s in (shift, -shift))
            assert abs(up - down) / 2e-5 < 0.01, name


def test_the_two_step_estimator_smooths_at_least_squares_on_principal_components():
    data = factor_panels(1, 80, missing=0)[0]
    fit = DynamicFactor(2, 2, method="two-step").fit(data, device="cpu")
    seen = fit.sample.standardized().numpy()
    left, values, right = np.linalg.svd(seen, full_matrices=False)
    factors = left[:, :2] * values[:2]
    var = np.linalg.lstsq(np.c_[factors[1:-1], factors[:-2]], factors[2:])[0].T
    assert_allclose(fit.idiosyncratic_var, ((seen - factors @ right[:2]) ** 2).mean(0), atol=1e-10)
    roots = (np.sort_complex(np.linalg.eigvals(companion(torch.as_tensor(a)))) for a in (fit.transition, var))
    assert_allclose(*roots, atol=1e-8)
    assert fit.converged and fit.n_iter == 0


@pytest.mark.parametrize(("errors", "blocks", "quarterly"), [CASES[0], CASES[-2]])
def test_the_reported_rotation_keeps_the_likelihood_and_the_factors(errors, blocks, quarterly):
    frame = monthly_frame(quarterly)
    fit = model_for(errors, blocks, quarterly, max_iter=10).fit(frame)
    assert_same_fit(fit.apply(frame.iloc[:, ::-1]), fit, 1e-8)
    assert_allclose((fit.factors**2 + fit.standard_errors**2).mean(0).cpu(), 1, atol=1e-8)
    assert (fit.loadings.sum(0) > 0).all()
    if blocks:
        assert not fit.loadings[-1, 1:].any() and not fit.transition[-1, 4:].any()


@pytest.mark.slow
@pytest.mark.parametrize("accelerate", [False, True])
def test_the_kernel_follows_the_tensor_path_across_launches_and_uneven_panels(monkeypatch, accelerate):
    data = factor_panels(11, 43, 21)
    data[0, 20], data[1, :, :9], data[2, 5, 3] = torch.nan, factor_panels(1, 43, 9, missing=0)[0], 0
    panels, seen = [panel[: 43 - 2 * number] for number, panel in enumerate(data)], {"fused": [], "tensor": []}
    model = DynamicFactor(2, 2, standardize=False, accelerate=accelerate, tol=1e-4)
    whole = model.fit(panels, device="cpu")
    monkeypatch.setattr(kernel, "steps_per_launch", lambda *_: 2)
    fits = {name: model.fit(panels, device="cpu", backend=name, callback=seen[name].append) for name in seen}
    assert len(whole.n_iter.unique()) > 2
    assert_same_fit(fits["fused"], fits["tensor"], 1e-8)
    assert_same_fit(fits["fused"], whole, 1e-14)
    assert_allclose(*(torch.stack([progress.objective for progress in shown]) for shown in seen.values()), rtol=1e-11)


def test_refitting_continues_from_the_parameters():
    frame = monthly_frame()
    fit = DynamicFactor(2, 2).fit(frame.iloc[:-3])
    cold, warm = DynamicFactor(2, 2).fit(frame), fit.refit([frame.assign(m0=1.0), frame])
    assert warm.status.tolist() == [Status.CONSTANT_SERIES, Status.OK]
    assert warm.n_iter[1] < cold.n_iter
    assert warm.loglik[1] > fit.refit(frame, max_iter=0).loglik
    assert torch.corrcoef(torch.stack([warm.fitted[1], cold.fitted]).flatten(1))[0, 1] > 0.9999
    assert_allclose(fit.refit(frame.iloc[:-3], max_iter=0).loglik.cpu(), fit.loglik.cpu(), atol=1e-8)


@pytest.mark.parametrize(("errors", "blocks", "quarterly"), [CASES[0], CASES[-2]])
def test_a_batch_of_unequal_lengths_forecasts_from_each_end(errors, blocks, quarterly):
    frame = monthly_frame(quarterly)
    fit = model_for(errors, blocks, quarterly, max_iter=3).fit(frame)
    fits = fit.apply([frame, frame.iloc[:50], frame.replace(frame.iloc[20].max(), np.inf)])
    together, alone = fits.forecast(4, backcasts=2), fit.apply(frame.iloc[:50]).forecast(4, backcasts=2)
    assert_allclose(together.upper[1].cpu(), alone.upper.cpu(), atol=1e-8)
    assert fits.status[2] == Status.INFINITE_VALUE and together.mean[2, 2:].isnan().all()
    together, alone = fits.forecast(4, backcasts=60), fits[1].forecast(4, backcasts=50)
    assert together.mean[1, :10].isnan().all() and together.upper[1, :10].isnan().all()
    assert_allclose(together.upper[1, 10:].cpu(), alone.upper.cpu(), atol=1e-8)
    assert_allclose(together.upper[0].cpu(), fit.forecast(4, backcasts=60).upper.cpu(), atol=1e-8)


def test_factors_that_are_lags_of_one_another_stay_finite_in_float32():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(3, 101, 1))
    data = np.c_[factor[:, 1:], factor[:, :-1]] @ rng.normal(size=(2, 30)) + 0.05 * rng.normal(size=(3, 100, 30))
    for errors in ("white", "ar1"):
        assert not DynamicFactor(2, 2, errors, max_iter=200, tol=0).fit(data, dtype="float32").failed.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_factors": 11}, "more than its 10 series"),
        ({"lags": 0}, "lags must be a whole number"),
        ({"lags": 40}, "needs at least 82 periods"),
        ({"lags": 10**7}, "past the limit"),
        ({"ratios": {"gnp": 3}}, "ratios names 'gnp'"),
        ({"ratios": {"gdp": 3}}, "'gdp' has values that are not a whole number of its own periods apart"),
        ({"n_starts": 0}, "n_starts must be a whole number"),
        ({"n_starts": 2, "method": "two-step"}, "needs method='em'"),
        ({"aggregation": "sum"}, "aggregation must be one of"),
        ({"blocks": {"a": ["m0", "m1"]}, "n_block_factors": 3}, "block 'a' is 3, more than its 2 series"),
        ({"blocks": {"a": ["m0", "m1"]}, "block_lags": {"b": 2}}, "block_lags names 'b'"),
    ],
)
def test_impossible_options_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        DynamicFactor(**options).fit(monthly_frame())


@pytest.mark.slow
def test_acceleration_needs_fewer_iterations_on_fred_md(data_dir):
    panel = torchfactor.read_panel(data_dir / "fred/md_2022M03.csv").transformed()
    model = DynamicFactor(4, 2)
    fast, plain = model.fit(panel), dataclasses.replace(model, accelerate=False).fit(panel)
    assert fast.converged and fast.n_iter < plain.n_iter
    assert fast.loglik > plain.loglik - 0.5


def test_the_start_auto_keeps_the_highest_peak_where_a_rival_factor_is_left_out():
    rng = np.random.default_rng(0)
    broad, tight = rng.normal(size=(2, 3, 100, 1))
    # A factor of many noisy series leads the components, but one of a few precise series has the higher likelihood.
    data = np.c_[broad + rng.normal(size=(3, 100, 24)), tight + 0.1 * rng.normal(size=(3, 100, 8))]
    data[2, :, 24:] = broad[2] + rng.normal(size=(100, 8))
    each = torch.stack([DynamicFactor(start=name).fit(data).loglik for name in ("pca", "weighted", "subspace")])
    chosen = DynamicFactor(start="auto").fit(data).loglik
    assert_allclose(chosen[:2].cpu(), each.amax(0)[:2].cpu(), rtol=1e-10)
    assert (chosen[:2] > each[0, :2] + 100).all()
    assert_allclose(chosen[2].cpu(), each[0, 2].cpu(), rtol=1e-10)
