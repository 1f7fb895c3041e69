"""The sampler against the dense posterior, and against the joint distribution of parameters and data."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.special import expit, softmax
from statsmodels.tsa.arima_process import arma_acovf

from tests.models.hierarchical import oracle
from torchfactor.core.counter_random import branch
from torchfactor.core.random import Streams
from torchfactor.core.trees import repeat, tree_map
from torchfactor.models.hierarchical.conditional import drawn_values, expected_values
from torchfactor.models.hierarchical.dynamics import decompose, predict
from torchfactor.models.hierarchical.rescale import rescale
from torchfactor.models.hierarchical.shear import shear
from torchfactor.models.hierarchical.state import Group, Moves, lay_out, state_of
from torchfactor.models.hierarchical.sweeper import Sweeper

TREES = {name: oracle.tree_of(model) for name, model in oracle.MODELS.items()}
PERIODS = 10


def case(tree, seed):
    rng = np.random.default_rng(seed)
    data = oracle.ragged(torch.from_numpy(rng.normal(size=(1, PERIODS, tree.n_series))))
    return oracle.prior_params(tree, 1, rng), data


def assert_draws_match(draws, mean, covariance):
    """Compare draws (count, rows, time) with exact moments, in units of their own standard errors."""
    draws, count, variance = draws.flatten(1).numpy(), len(draws), covariance.diagonal()
    open_ = variance > 1e-10
    np.testing.assert_allclose(draws[:, ~open_] - mean.ravel()[~open_], 0, atol=1e-6)
    centred, covariance, variance = (draws - mean.ravel())[:, open_], covariance[open_][:, open_], variance[open_]
    assert np.abs(centred.mean(0) / np.sqrt(variance / count)).max() < 4.5
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert np.abs((centred.T @ centred / count - covariance) / errors).max() < 5


@pytest.mark.slow
@pytest.mark.parametrize("name", TREES)
def test_sweeps_draw_factors_and_missing_cells_from_the_dense_posterior(name):
    tree, count = TREES[name], 4000
    params, data = case(tree, 1)
    keys = Streams.seeded(0, count).keys
    problem, values = lay_out(tree, data, torch.tensor([PERIODS]), keys, oracle.PRIOR)
    state = state_of(problem, values, repeat(oracle.with_empty_row(params), count))
    sweeper = Sweeper(problem, state, fused=True)
    sweeper.sweep(0, Moves(params=False), 59)
    sweeper.sweep(59, Moves(params=False, edges=True))
    draws = sweeper.state.values[:, :-1, tree.origin :].cpu()
    assert_draws_match(draws, *oracle.dense_posterior(tree, take_one(params), data[0]))


@pytest.mark.slow
def test_the_simulation_smoother_draws_from_the_dense_posterior():
    tree, count = TREES["four levels"], 2000
    params, data = case(tree, 2)
    given_ = repeat((params, data, torch.tensor([PERIODS])), count)
    draws = drawn_values(tree, *given_, Streams.seeded(0, count).keys, True)[..., tree.origin :]
    assert_draws_match(draws, *oracle.dense_posterior(tree, take_one(params), data[0]))


def take_one(params):
    return tree_map(lambda table: table[0], params)


@pytest.mark.slow
@given(seed=st.integers(0, 999), name=st.sampled_from(sorted(TREES)), fused=st.sampled_from([True, True, False]))
def test_expectations_equal_the_dense_posterior_mean(seed, name, fused):
    tree = TREES[name]
    params, data = case(tree, seed)
    found = expected_values(tree, params, data, torch.tensor([PERIODS]), fused)[0, :, tree.origin :]
    np.testing.assert_allclose(found, oracle.dense_posterior(tree, take_one(params), data[0])[0], atol=1e-6)


@pytest.mark.slow
@given(seed=st.integers(0, 999), name=st.sampled_from(sorted(TREES)))
def test_variances_and_forecasts_equal_the_dense_ones(seed, name):
    tree, known, steps = TREES[name], 5, 3
    rng = np.random.default_rng(seed)
    params, rows, series = oracle.prior_params(tree, 1, rng), len(tree.owners), tree.n_series
    covariance = oracle.dense_covariance(tree, take_one(params), known + steps)
    totals = decompose(tree, params).variances[0].sum(-1).numpy()
    np.testing.assert_allclose(totals, covariance[:series, 0, :series, 0].diagonal(), rtol=1e-7)

    past = rng.normal(size=(rows, known))
    cross = covariance[:series, known:, :, :known].reshape(series * steps, -1)
    gain = np.linalg.solve(covariance[:, :known, :, :known].reshape(past.size, -1), cross.T).T
    means, variances = predict(tree, params, torch.from_numpy(past[None, :, -3:]), steps)
    np.testing.assert_allclose(means.flatten(), gain @ past.ravel(), atol=1e-6)
    np.testing.assert_allclose(variances.flatten(), np.repeat(totals, steps) - (gain * cross).sum(1), rtol=1e-6)


@pytest.mark.slow
def test_variance_shares_match_a_long_simulation():
    tree, rng = TREES["four levels"], np.random.default_rng(3)
    params = oracle.prior_params(tree, 1, rng)
    errors = oracle.draw_errors(repeat(params, 200), 1000, rng)
    depths = torch.tensor(
        [3] * tree.n_series + [d for d, n in zip(tree.depths, tree.sizes, strict=True) for _ in range(n)]
    )
    parts = [
        oracle.add_factors(tree, params.loadings, errors * (depths == level)[:, None], oracle.top_down(tree))
        for level in range(4)
    ]
    variances = torch.stack([part[:, : tree.n_series, 10:].square().mean((0, 2)) for part in parts], -1)
    total = sum(parts)[:, : tree.n_series, 10:].square().mean((0, 2))
    ours = decompose(tree, params).variances[0]
    np.testing.assert_allclose(ours / ours.sum(-1, keepdim=True), variances / total[:, None], atol=0.01)


def joint_distribution_drift(tree, count=6000, sweeps=16, spoil=lambda problem: problem):
    """Run Geweke's (2004) test: alternate sweeps with new data, and return the largest z-score of any change.

    Each chain starts from the prior, so that a correct sweep leaves every statistic's distribution as it is.
    """
    rng, series = np.random.default_rng(0), tree.n_series
    leaders, loading_var = oracle.random_leaders(tree, count, rng), oracle.prior_loading_var(tree, count, rng)
    params = oracle.prior_params(tree, count, rng, leaders, loading_var)
    data = oracle.ragged(torch.zeros(count, PERIODS, series, dtype=torch.float64))
    problem, values = lay_out(
        tree, data, torch.full((count,), PERIODS), Streams.seeded(0, count).keys, oracle.PRIOR, leaders
    )
    errors = oracle.draw_errors(params, values.shape[-1], rng)
    values[:, :-1] = oracle.add_factors(tree, params.loadings, errors, oracle.top_down(tree))
    sweeper = Sweeper(
        spoil(problem), state_of(problem, values, oracle.with_empty_row(params))._replace(loading_var=loading_var), True
    )

    def statistics(state):
        loadings, ar, variance = (table[:, :-1] for table in state.params)
        paths = state.values[:, :-1, tree.origin :]
        fitted = oracle.add_factors(tree, loadings, state.values[:, :-1].clone(), range(len(tree.owners)))
        errors = (2 * paths - fitted[..., tree.origin :]) / variance.sqrt()[..., None]
        products = [paths[:, :, None, 4] * paths[:, None, :, 4], errors[..., 1:] * errors[..., :-1], errors**2]
        parts = [loadings, loadings**2, ar, ar**2, variance.log(), paths[..., [0, -1]] ** 2, *products]
        parts += [state.loading_var.log(), loadings**2 / oracle.variances_by_row(tree, state.loading_var)]
        return torch.cat([part.flatten(1) for part in parts], 1).tanh()

    before = statistics(sweeper.state)
    for number in range(sweeps):
        state = sweeper.state
        if number:
            params = tree_map(lambda table: table[:, :series], state.params)
            state.values[:, :series] = oracle.draw_errors(params, values.shape[-1], rng)
            oracle.add_factors(tree, params.loadings, state.values, range(series))
        sweeper.sweep(number, Moves(edges=number == sweeps - 1))
    change = statistics(sweeper.state) - before
    return float((change.mean(0) / change.std(0)).nan_to_num().abs().max() * count**0.5)


# Several hundred statistics pass this limit by chance once in 300 runs.
LIMIT = 4.5


@pytest.mark.slow
@pytest.mark.parametrize("name", TREES)
def test_the_whole_sampler_keeps_the_joint_distribution(name):
    assert joint_distribution_drift(TREES[name]) < LIMIT


def blind_to_parents(problem):
    empty = problem.spans.shape[1] - 1
    return problem._replace(groups=tuple(g._replace(above=torch.full_like(g.above, empty)) for g in problem.groups))


def one_degree_too_many(problem):
    return problem._replace(prior=problem.prior * torch.tensor([1, 1, 1, 1, 9 / 8, 8 / 9, 1, 1]))


def lags_not_shrunk(problem):
    return problem._replace(prior=problem.prior * torch.tensor([1, 1, 1, 1, 1, 1, 1, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("name", TREES)
@pytest.mark.parametrize("spoil", [blind_to_parents, one_degree_too_many, lags_not_shrunk])
def test_the_joint_test_catches_a_wrong_conditional(name, spoil):
    assert joint_distribution_drift(TREES[name], count=1500, sweeps=8, spoil=spoil) > 1.5 * LIMIT


def log_joint(tree, problem, state):
    """Return the log density of values, loadings and variances, but for a constant, of members that share `ar`."""
    loadings, ar, variance = state.params
    errors = 2 * state.values - oracle.add_factors(tree, loadings, state.values.clone(), oracle.top_down(tree)[::-1])
    mean, (dof, scale) = torch.tensor([0, 0, 1, 1]) * oracle.PRIOR[0], oracle.PRIOR[4:6]
    squares = ((loadings - mean) ** 2 * problem.free[:1, :, :4])[:, :-1]
    total = (squares / oracle.variances_by_row(tree, state.loading_var)).sum((1, 2))
    total = (total + ((dof + 2) * variance.log() + dof * scale / variance).sum(1)).numpy()
    for row, (first, last, _) in enumerate(problem.spans[0, :-1].tolist()):
        part, own = errors[:, row, first : last + 1].numpy(), variance[:, row].numpy()
        covariance = toeplitz(arma_acovf([1, *-ar[0, row].numpy()], [1], part.shape[1]))
        total += (part.T * np.linalg.solve(covariance, part.T)).sum(0) / own + part.shape[1] * np.log(own)
    return -total / 2


def copies_of_a_state(tree, count, rng, size):
    leaders, loading_var = oracle.random_leaders(tree, 1, rng), oracle.prior_loading_var(tree, 1, rng)
    params, data = oracle.prior_params(tree, 1, rng, leaders, loading_var), case(tree, 5)[1]
    keys = Streams.seeded(0, count).keys
    problem, values = lay_out(tree, data, torch.tensor([PERIODS]), keys, oracle.PRIOR, leaders)
    values[:, :-1] = torch.from_numpy(rng.normal(0, size, values[0, :-1].shape))
    params, loading_var = repeat((oracle.with_empty_row(params), loading_var), count)
    return problem, state_of(problem, values, params)._replace(loading_var=loading_var)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parity", "target"),
    [("three levels", 0, 1), ("three levels", 1, 0), ("four levels", 0, 0), ("four levels", 1, 1)],
)
def test_rescaling_follows_the_joint_density_along_its_curve(name, parity, target):
    tree, count = TREES[name], 500
    problem, state = copies_of_a_state(tree, count, np.random.default_rng(target), 1.0)
    group = problem.groups[parity]
    nodes = (group.own[:, target] < len(tree.owners)).nonzero()[:, 0].tolist()
    assert nodes
    for node in nodes:
        row = int(group.own[node, target])
        moved = state
        for number in range(target, 60, 2):
            moved = rescale(
                problem, moved, branch(problem.keys, number), Group(*(part[[node]] for part in group)), number
            )
        logs = (moved.values[:, row, -1] / state.values[:, row, -1]).log().numpy()

        grid, curve = torch.linspace(-2.5, 2.5, count, dtype=torch.float64), tree_map(torch.clone, state)
        powers = torch.zeros_like(state.params.loadings[0])
        powers[row], powers[group.below[node], target::2] = 1, -1
        powers *= problem.free[0, :, :4]
        curve.params.loadings.mul_((grid[:, None, None] * powers).exp())
        curve.values[:, row] *= grid.exp()[:, None]
        curve.params.variance[:, row] *= (2 * grid).exp()
        first, last, _ = problem.spans[0, row]
        weights = softmax(log_joint(tree, problem, curve) + (grid * (last - first + 3 + powers.sum())).numpy())
        mean = weights @ grid.numpy()
        spread = np.sqrt(weights @ (grid.numpy() - mean) ** 2)
        assert logs.mean() == pytest.approx(mean, abs=4 * spread / np.sqrt(count))
        assert logs.std() == pytest.approx(spread, rel=4 / np.sqrt(2 * count))


@pytest.mark.parametrize(("name", "parity"), [("three levels", 0), ("four levels", 1)])
@pytest.mark.parametrize("number", range(4))
def test_the_shear_follows_the_joint_density_along_its_line(name, parity, number):
    """The joint test passes with this move's noise 30% too large, or with half the log odds of a turn."""
    tree, count = TREES[name], 1000
    # Small values leave both signs of a factor likely.
    problem, state = copies_of_a_state(tree, count, np.random.default_rng(number), 0.2)
    values = state.values
    group = problem.groups[parity]
    nodes = (group.own < len(tree.owners)).all(1).nonzero()
    assert len(nodes)
    for node in nodes:
        moved = shear(problem, state, problem.keys, Group(*(part[node] for part in group)), number)
        gains = log_joint(tree, problem, moved) - log_joint(tree, problem, state)
        target, source = group.own[node[0], [number % 2, number // 2]]
        amounts = ((moved.values - values)[:, target, -1] / values[:, source, -1]).numpy()
        if target == source:
            turned = amounts != 0
            chance = expit(gains[turned][0])
            assert turned.mean() == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / count))
        else:
            square, linear, constant = np.polyfit(amounts, gains, 2)
            scores = (amounts + linear / (2 * square)) * np.sqrt(-2 * square)
            assert constant == pytest.approx(0, abs=1e-8)
            assert scores.mean() == pytest.approx(0, abs=4 / np.sqrt(count))
            assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(2 * count))


@pytest.mark.slow
@pytest.mark.parametrize("name", TREES)
def test_both_paths_draw_the_same_numbers(name):
    tree = TREES[name]
    rng = np.random.default_rng(4)
    leaders = oracle.random_leaders(tree, 2, rng)
    params, data = oracle.prior_params(tree, 2, rng, leaders), case(tree, 4)[1]
    data, lengths = torch.cat([data, data.roll(-1, 1)]), torch.tensor([PERIODS, PERIODS - 1])
    data[1, -1] = torch.nan
    problem, values = lay_out(tree, data, lengths, Streams.seeded(0, 6).keys, oracle.PRIOR, leaders)
    state = state_of(problem, values, repeat(oracle.with_empty_row(params), 3))
    sweepers = [Sweeper(problem, state, fused) for fused in (True, False)]
    for number in range(12):
        for sweeper in sweepers:
            sweeper.sweep(number, Moves(edges=number % 3 == 0))
    torch.testing.assert_close(*(sweeper.state for sweeper in sweepers))
