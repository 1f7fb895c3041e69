import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from tests.gpu_rules import run_without_data
from tests.statespace.dense import condition, joint_states
from torchfactor import StateSpace
from torchfactor.core.linalg import packed_outer
from torchfactor.core.trees import all_close
from torchfactor.statespace.kalman import tensor
from torchfactor.statespace.kalman.collapsed import Collapsed

EXACT = {"rtol": 0, "atol": 1e-8}


def problem(seed=0, batch=5, periods=12, series=4, missing=0.4, correlated=False, singular=False):
    rng = np.random.default_rng(seed)

    def covariance(size, rank):
        root = rng.normal(size=(batch, size, rank))
        return root @ root.mT / rank

    transition = rng.normal(size=(batch, 3, 3))
    params = {
        "design": rng.normal(size=(batch, series, 3)),
        "transition": 0.9 * transition / abs(np.linalg.eigvals(transition)).max(-1)[:, None, None],
        "state_cov": covariance(3, 1 if singular else 5),
        "observation_intercept": rng.normal(size=(batch, series)),
        "state_intercept": rng.normal(size=(batch, 3)),
        "initial_mean": rng.normal(size=(batch, 3)),
        "initial_cov": covariance(3, 5) * (not singular),
    }
    if correlated:
        params["observation_cov"] = covariance(series, 2 * series + 2)
    else:
        params["observation_var"] = rng.uniform(0.05, 2, (batch, series))
    data = rng.normal(size=(batch, periods, series))
    data[rng.random(data.shape) < missing] = np.nan
    return params, data


def member(params, index):
    one = {name: value[index] for name, value in params.items()}
    return one, one["observation_cov"] if "observation_cov" in one else np.diag(one["observation_var"])


def dense(params, data, index):
    one, noise = member(params, index)
    dynamics = [one[name] for name in ("transition", "state_cov", "initial_mean", "initial_cov")]
    prior = joint_states(*dynamics, data.shape[1], one["state_intercept"])
    return condition(*prior, one["design"], noise, data[index] - one["observation_intercept"])


@pytest.mark.slow
@given(
    seed=st.integers(0, 999),
    periods=st.integers(1, 14),
    series=st.sampled_from([1, 2, 4, 8, 11, 19]),
    missing=st.sampled_from([0.0, 0.3, 0.8, 1.0]),
    correlated=st.booleans(),
    singular=st.booleans(),
)
def test_the_smoother_matches_the_dense_gaussian(device, backend, periods, **options):
    params, data = problem(periods=periods, **options)
    result = StateSpace(**params).to(device).smooth(data, backend=backend)
    loglik, mean, cov = dense(params, data, 4)
    blocks, t = cov.reshape(periods, 3, periods, 3), np.arange(periods)
    assert_allclose(result.loglik[4].cpu(), loglik, **EXACT)
    assert_allclose(result.means[4].cpu().flatten(), mean, **EXACT)
    assert_allclose(result.covariances[4].cpu(), blocks[t, :, t], **EXACT)
    assert_allclose(result.lag_covariances[4].cpu(), blocks[t[1:], :, t[:-1]], **EXACT)


@pytest.mark.parametrize("correlated", [False, True])
def test_everything_matches_statsmodels(device, backend, correlated):
    params, data = problem(batch=1, periods=80, correlated=correlated)
    one, noise = member(params, 0)
    del one["initial_mean"], one["initial_cov"]
    peer = KalmanSmoother(4, 3, design=one["design"], obs_cov=noise, transition=one["transition"], tolerance=0)
    peer["selection"], peer["state_cov"] = np.eye(3), one["state_cov"]
    peer["obs_intercept"], peer["state_intercept"] = one["observation_intercept"], one["state_intercept"]
    peer.bind(data[0].copy())
    peer.initialize_stationary()
    theirs, model = peer.smooth(), StateSpace(**one).to(device)
    ahead = theirs.predict(80, 86)
    filtered, smoothed = model.filter(data[0], backend=backend), model.smooth(data[0], backend=backend)
    forecast = model.forecast(data[0], 6, backend=backend)
    pairs = [
        (model.loglik(data[0], backend=backend)[None], theirs.llf),
        (filtered.means, theirs.filtered_state),
        (filtered.covariances, theirs.filtered_state_cov),
        (filtered.predicted_means, theirs.predicted_state[..., :-1]),
        (filtered.predicted_covariances, theirs.predicted_state_cov[..., :-1]),
        (smoothed.means, theirs.smoothed_state),
        (smoothed.covariances, theirs.smoothed_state_cov),
        (smoothed.lag_covariances, theirs.smoothed_state_autocov[..., :-1]),
        (forecast.means, ahead.forecasts),
        (forecast.variances, np.diagonal(ahead.forecasts_error_cov).T),
    ]
    for ours, expected in pairs:
        assert_allclose(ours.movedim(0, -1).cpu(), expected, **EXACT)


@pytest.mark.slow
@pytest.mark.parametrize(("correlated", "singular"), [(False, False), (True, True)])
def test_draws_have_the_dense_posterior(correlated, singular):
    params, data = problem(batch=1, periods=5, correlated=correlated, singular=singular)
    model, count = StateSpace(**member(params, 0)[0]), 20_000
    draws = model.sample(data[0], count, backend="fused").cpu().flatten(1).numpy()
    _, mean, cov = dense(params, data, 0)
    scale = np.sqrt(np.diag(cov)) + 1e-7
    assert abs((draws.mean(0) - mean) / scale).max() < 4.5 / np.sqrt(count)
    assert abs((np.cov(draws.T) - cov) / np.outer(scale, scale)).max() < 4.5 * np.sqrt(2 / count)
    assert_allclose(model.sample(data[0], 3, backend="tensor").cpu().flatten(1), draws[:3], **EXACT)


@pytest.mark.slow
@pytest.mark.parametrize("correlated", [False, True])
def test_the_likelihood_has_the_right_gradient(correlated):
    params, data = problem(batch=1, periods=5, correlated=correlated)
    data[0, 2] = np.nan
    del params["initial_cov"], params["initial_mean"]

    def loglik(*values):
        named = dict(zip(params, values, strict=True))
        return StateSpace(**{k: (v + v.mT) / 2 if k.endswith("cov") else v for k, v in named.items()}).loglik(data)

    inputs = [torch.tensor(value, requires_grad=True) for value in params.values()]
    assert torch.autograd.gradcheck(loglik, inputs, fast_mode=True)


def test_a_bad_panel_gets_nan_and_spares_the_others(device, backend):
    params, data = problem()
    clean = StateSpace(**params).to(device).smooth(data, backend=backend)
    params["observation_var"][1, 0], data[3, 2, 1] = -1.0, np.inf
    result = StateSpace(**params).to(device).smooth(data, backend=backend)
    assert result.means[[1, 3]].isnan().all() and result.loglik[[1, 3]].isnan().all()
    assert all_close(result.means[::2], clean.means[::2], 1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": np.eye(2)}, "transition must have shape"),
        ({"transition": np.eye(3), "initial_cov": None}, "no stationary state"),
        ({"state_cov": -np.eye(3)}, "state_cov must be symmetric and positive semidefinite"),
        ({"observation_var": np.zeros(4)}, "positive variance"),
        ({"observation_cov": np.eye(4)}, "either observation_var or"),
        ({"state_cov": np.ones((2, 3, 3)), "initial_mean": np.ones((3, 3))}, "batch axes differ"),
    ],
)
def test_impossible_models_are_refused(change, message):
    params, data = problem()
    with pytest.raises(ValueError, match=message):
        StateSpace(**(member(params, 0)[0] | change)).loglik(data[0])


@pytest.mark.slow
def test_the_tensor_path_never_reads_its_data():
    unit = torch.eye(4, dtype=torch.float64).expand(3, 4, 4)
    loads = torch.ones(3, 20, 2, dtype=torch.float64)
    model = Collapsed(packed_outer(loads, loads), loads, unit[:, :2] / 2, unit[:, :2, :2], unit[:, 0], unit)
    assert run_without_data(tensor.smoothed, model)["linalg_lu_factor_ex"] == 20


@pytest.mark.slow
def test_a_large_explosive_state_agrees_between_paths_over_a_long_sample():
    rng = np.random.default_rng(0)
    rotation, data = np.linalg.qr(rng.normal(size=(11, 11)))[0], rng.normal(size=(400, 13))
    data[:100][rng.random((100, 13)) < 0.3] = np.nan
    given = {"design": rng.normal(size=(13, 11)), "observation_var": np.ones(13), "state_intercept": np.ones(11)}
    model = StateSpace(**given, transition=1.2 * rotation, state_cov=np.eye(11), initial_cov=np.eye(11))
    for method in (model.filter, model.smooth):
        assert all_close(method(data, backend="fused"), method(data, backend="tensor"))


def test_a_cholesky_factor_is_not_taken_for_a_covariance():
    unit, root = torch.eye(2, dtype=torch.float64), torch.tensor([[1.0, 0.0], [0.3, 1.0]])
    model = StateSpace(design=unit, observation_var=torch.ones(2), transition=unit / 2, state_cov=root)
    with pytest.raises(ValueError, match="state_cov must be symmetric"):
        model.loglik(unit)


def test_results_come_as_tables():
    model = StateSpace(
        design=torch.ones(3, 2), transition=0.5 * torch.eye(2), state_cov=torch.eye(2), observation_var=torch.ones(3)
    )
    data = torch.arange(24.0).view(2, 4, 3)
    smoothed, ahead = model.smooth(data, backend="tensor"), model.forecast(data[0], 2, backend="tensor")
    assert smoothed.to_frames()["covariances"].loc[(1, 2, 0), 1] == smoothed.covariances[1, 2, 0, 1]
    assert ahead.to_frames()["means"].loc[1, 2] == ahead.means[1, 2]
