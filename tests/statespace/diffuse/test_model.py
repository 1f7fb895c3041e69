"""The augmented filter against KFAS, against a dense joint Gaussian, and against autograd."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.datasets.macrodata
import statsmodels.tsa.statespace
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch.testing import assert_close

from tests.gpu_rules import run_without_data
from tests.statespace.diffuse.systems import random_system
from tests.statespace.gls import condition
from torchfactor import DiffuseStateSpace
from torchfactor.core.trees import tree_map
from torchfactor.statespace.diffuse import augmented

RESULTS = Path(statsmodels.tsa.statespace.__file__).parent / "tests" / "results"


def kfas_cases():
    macro = statsmodels.datasets.macrodata.load_pandas().data[["realgdp", "realcons"]]
    growth = 400 * np.diff(np.log(macro.to_numpy()), axis=0)[:20]
    gaps = growth.copy()
    gaps[:5, 0] = gaps[8:12] = np.nan
    pair, trend = np.r_[[[10.2394, 8.2304]], np.ones((9, 2))], np.r_[10.2394, 4.2039, 6.123123, np.ones(7)][:, None]
    var = {"design": np.eye(2), "transition": [[0.5, 0.3], [0.2, 0.4]], "state_cov": np.diag([2, 3])}
    slope = {"design": [[1, 0]], "transition": [[1, 1], [0, 1]], "state_cov": np.diag([8.253, 2.334])}
    slope["observation_var"] = [1.993]
    level = {"design": [[1]], "transition": [[1]], "state_cov": [[8.253]], "observation_var": [1.993]}
    common = {"transition": np.eye(2), "state_cov": np.diag([3.2324, 0]), "observation_var": [1, 1]}
    single = common | {"design": [[1], [0.1111]], "transition": [[1]], "state_cov": [[3.2324]]}
    factor = {"design": [[0.5, 0], [1, 0]], "transition": [[0.9, 0.1], [1, 0]], "state_cov": np.diag([1, 0])}
    return {
        "local_level": (level, pair[:, :1]),
        "local_linear_trend": (slope, trend),
        "local_linear_trend_missing": (slope, np.where(np.arange(10)[:, None] == 1, np.nan, trend)),
        "common_level": (common | {"design": [[1, 0], [0.1111, 1]]}, pair),
        "common_level_restricted": (single, pair),
        "var1": (var, growth),
        "var1_missing": (var, gaps),
        "var1_mixed": (var | {"diffuse": [True, False]}, growth),
        "var1_measurement_error": (var | {"observation_var": [4, 5]}, growth),
        "dfm": (factor | {"observation_var": [1.5, 2]}, growth),
    }


CASES = kfas_cases()
# The files are faulty up to these periods: in var1_mixed, a state that is observed without noise is smoothed to
# twice the data. Their filtered covariances are not even symmetric. The next test covers both.
FAULTY = {"common_level_restricted": 0, "var1_mixed": 0, "dfm": 1}


@pytest.mark.parametrize("name", CASES)
def test_it_matches_kfas(name, backend):
    (options, data), table = CASES[name], pd.read_csv(RESULTS / f"results_exact_initial_{name}_R.csv")
    model = DiffuseStateSpace(**options)
    smoothed, filtered = model.smooth(data, backend=backend), model.filter(data, backend=backend)
    table, close = table.iloc[: len(data)], {"rtol": 1e-8, "atol": 1e-8}

    def columns(prefix):
        return table.filter(regex=f"^{prefix}_\\d").to_numpy()

    sound = np.arange(len(data)) > FAULTY.get(name, -1)
    assert float(model.loglik(data, backend=backend)) == pytest.approx(table["llf"][0], rel=1e-10)
    assert_allclose(smoothed.means[sound], columns("alphahat")[sound], **close)
    assert_allclose(smoothed.signals[sound], columns("muhat")[sound], **close)
    flat = smoothed.covariances.flatten(1).numpy()
    ours, theirs = (flat.sum(1), table["sumV"].to_numpy()) if "sumV" in table else (flat, columns("V"))
    assert_allclose(ours[sound], theirs[sound], **close)
    known = filtered.means.isfinite().all(1).numpy()
    assert known[2:].all()
    assert_allclose(filtered.means[known & sound], columns("att")[known & sound], **close)
    proper = ~np.isnan(data) & ~(columns("Finf") > 1e-12)
    assert (filtered.innovations.isfinite().numpy() == proper).all()
    assert_allclose(filtered.innovations[proper], columns("v")[proper], **close)
    assert_allclose(filtered.innovation_variances[proper], columns("F")[proper], **close)


@pytest.mark.parametrize("name", CASES)
def test_it_matches_the_exact_initial_filter_of_statsmodels(name):
    options, data = CASES[name]
    model, states = DiffuseStateSpace(**options), len(options["transition"])
    peer = KalmanSmoother(data.shape[1], states, selection=np.eye(states))
    peer.bind(np.ascontiguousarray(data))
    for matrix in ("design", "transition", "state_cov"):
        peer[matrix] = np.array(options[matrix], float)
    peer["obs_cov"] = np.diag(np.array(options.get("observation_var", [0, 0]), float))
    start = Initialization(states)
    for state, diffuse in enumerate(model.diffuse):
        start.set(state, "diffuse" if diffuse else "stationary")
    peer.initialize(start)
    theirs, smoothed, filtered = peer.smooth(), model.smooth(data), model.filter(data)
    assert_allclose(smoothed.means, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(smoothed.covariances, theirs.smoothed_state_cov.T, atol=1e-8)
    known = filtered.means.isfinite()
    assert_allclose(filtered.means[known], theirs.filtered_state.T[known], atol=1e-8)
    assert_allclose(filtered.covariances[2:], theirs.filtered_state_cov.T[2:], atol=1e-8)


def varying_model(seed, periods=9, **options):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(periods, 3, 3))
    model = DiffuseStateSpace(
        design=rng.normal(size=(periods, 2, 3)),
        transition=0.5 * rng.normal(size=(periods, 3, 3)),
        state_cov=roots @ roots.transpose(0, 2, 1),
        state_intercept=rng.normal(size=(periods, 3)),
        varying=["design", "transition", "state_cov", "state_intercept"],
        observation_var=[0, 0.5],
        observation_intercept=rng.normal(size=2),
        observation_regressors=rng.normal(size=(periods, 2, 2)),
        state_regressors=rng.normal(size=(periods, 3, 2)),
        initial_regressors=rng.normal(size=(3, 2)),
        initial_mean=rng.normal(size=3),
        initial_cov=np.eye(3),
        diffuse=[False, True, False],
        **options,
    )
    return model, np.where(rng.random((periods, 2)) < 0.15, np.nan, rng.normal(size=(periods, 2)))


def dense(model, data):
    """Stack the states, then the noises and the effects' share of the series; the last regressor is a constant."""
    p, periods = {name: value.numpy() for name, value in model._given().items()}, len(data)
    moves = np.eye(3 * periods) - np.pad(block_diag(*p["transition"][:-1]), ((3, 0), (0, 3)))
    pushes = np.concatenate([np.zeros((periods, 3, 1)), p["state_regressors"], p["state_intercept"][..., None]], 2)
    pushes = np.r_[np.c_[[0, 1, 0], p["initial_regressors"], p["initial_mean"]], *pushes[:-1]]
    direct = np.c_[
        np.zeros(2 * periods), np.vstack(p["observation_regressors"]), np.tile(p["observation_intercept"], periods)
    ]
    reach = np.linalg.inv(moves)
    cov = reach @ block_diag(np.diag([1, 0, 1]), *p["state_cov"][:-1]) @ reach.T
    cov, columns = block_diag(cov, np.diag(np.tile(p["observation_var"], periods))), np.r_[reach @ pushes, direct]
    present = ~np.isnan(data.ravel())
    seen = np.c_[block_diag(*p["design"]), np.eye(2 * periods)][present]
    integrated = 3 if model.likelihood == "diffuse" else 1
    found = condition(
        columns[:, :-1], cov, seen, data.ravel()[present] - seen @ columns[:, -1], integrated, model.concentrate
    )
    means = (found.mean + columns[:, -1])[: 3 * periods].reshape(periods, 3)
    return found, means, np.stack([found.scale * found.cov[k : k + 3, k : k + 3] for k in range(0, 3 * periods, 3)])


@pytest.mark.slow
@given(
    st.integers(0, 10**6), st.sampled_from(["profile", "diffuse"]), st.booleans(), st.sampled_from(["fused", "tensor"])
)
def test_changing_matrices_and_effects_match_the_joint_gaussian(seed, likelihood, concentrate, path):
    model, data = varying_model(seed, likelihood=likelihood, concentrate=concentrate)
    ours, (theirs, means, covariances) = model.smooth(data, backend=path), dense(model, data)
    assert float(ours.loglik) == pytest.approx(theirs.loglik, rel=1e-8)
    for a, b in [(ours.effects, theirs.effects[1:]), (ours.means, means), (ours.covariances, covariances)]:
        assert_allclose(a, b, rtol=1e-6, atol=1e-7)
    assert_allclose(ours.effect_cov, theirs.scale * theirs.effect_cov[1:, 1:], rtol=1e-6)


def test_filtering_is_smoothing_the_data_so_far(backend):
    model, data = varying_model(1)
    filtered = model.filter(data, backend=backend)
    assert filtered.means[0].isnan().any()
    assert filtered.covariances[0].isinf().any()
    for period in (3, 6):
        smoothed = model.smooth(np.where(np.arange(9)[:, None] > period, np.nan, data), backend=backend)
        assert_close(filtered.means[period], smoothed.means[period])
        assert_close(filtered.covariances[period], smoothed.covariances[period])


@pytest.mark.parametrize(("integrated", "concentrated"), [(0, True), (1, False), (2, True)])
def test_the_score_is_the_gradient(integrated, concentrated, backend, device):
    system = replace(random_system(5, torch.device(device)), integrated=integrated, concentrated=concentrated)
    coefficients = system.coefficients.clone().requires_grad_()
    loglik = augmented.solve(replace(system, coefficients=coefficients)).loglik
    expected = loglik.detach(), torch.autograd.grad(loglik.sum(), coefficients)[0]
    assert_close(augmented.score(replace(system, fused=backend == "fused")), expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("batch", [1, 4])
def test_the_kernel_agrees_with_the_tensor_path(batch, device):
    def results(system):
        return [augmented.score(system), augmented.smooth(system, joint=True), augmented.run_filter(system)]

    plain = random_system(batch, "cpu")
    found = results(replace(tree_map(lambda part: part.to(device), plain), fused=True))
    assert_close(found, results(plain), rtol=1e-7, atol=1e-9, equal_nan=True, check_device=False)


@pytest.mark.slow
def test_the_tensor_path_follows_the_gpu_rules():
    system = random_system(2, "cpu", periods=2)
    assert run_without_data(lambda s: (augmented.smooth(s), augmented.run_filter(s)), system).total() > 0


@pytest.mark.slow
def test_gradients_reach_entries_that_are_zero():
    options, data = CASES["dfm"]

    def loglik(transition):
        return DiffuseStateSpace(**options | {"transition": transition}).loglik(data[:5])

    assert torch.autograd.gradcheck(
        loglik, torch.tensor(options["transition"], dtype=torch.float64, requires_grad=True)
    )


def test_a_batch_keeps_its_members_apart(backend):
    options, data = CASES["var1_missing"]
    stack = np.stack([data, np.full_like(data, np.nan), data[::-1]])
    covs = np.stack([options["state_cov"] * scale for scale in (1, 2, 3)])
    batch = DiffuseStateSpace(**options | {"state_cov": covs}).smooth(stack, backend=backend)
    assert batch.means[1].isnan().all()
    assert_close(batch.means[2], DiffuseStateSpace(**options | {"state_cov": covs[2]}).smooth(stack[2]).means)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.eye(3)}, r"transition must have shape \(2, 2\)"),
        ({"varying": ["initial_cov"]}, "each of varying"),
        ({"varying": ["transition"]}, "transition must have shape"),
        ({"diffuse": [True]}, "2 such flags"),
        ({"observation_regressors": np.ones((5, 2, 1))}, r"data must have shape \(5, 2\)"),
        ({"observation_regressors": np.ones((20, 2, 2))}, "collinear"),
        ({"transition": np.eye(2), "diffuse": False}, "not stationary"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    options, data = CASES["var1"]
    with pytest.raises(ValueError, match=message):
        DiffuseStateSpace(**options | changes).loglik(data)


def test_a_constant_state_is_found_in_any_unit():
    data = np.random.default_rng(0).normal(size=(20, 1)) * 1e-8
    model = DiffuseStateSpace(design=[[1]], transition=[[1]], state_cov=[[0]], observation_var=[1e-16])
    smoothed = model.smooth(data)
    np.testing.assert_allclose(smoothed.means, data.mean())
    np.testing.assert_allclose(smoothed.covariances, 1e-16 / 20)
