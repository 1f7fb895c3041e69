import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import norm, rankdata

from torchfactor.models.hierarchical.diagnostics import bulk_ess, quantiles, rhat, tail_ess


def plain_rhat(chains):
    scores = norm.ppf((rankdata(chains).reshape(chains.shape) - 3 / 8) / (chains.size + 1 / 4))
    length, within = chains.shape[1], scores.var(1, ddof=1).mean()
    return np.sqrt(((length - 1) * within + length * scores.mean(1).var(ddof=1)) / length / within)


@given(seed=st.integers(0, 999), chains=st.integers(1, 4), draws=st.integers(8, 41), digits=st.sampled_from([1, 8]))
def test_rhat_follows_its_definition_with_ties_and_odd_lengths(seed, chains, draws, digits):
    values = np.random.default_rng(seed).standard_cauchy((chains, draws)).round(digits)
    halves = np.concatenate([values[:, : draws // 2], values[:, -(draws // 2) :]])
    middle = float(quantiles(torch.from_numpy(halves.ravel()), [0.5]))
    assert middle == pytest.approx(np.median(halves))
    expected = max(plain_rhat(halves), plain_rhat(abs(halves - middle)))
    assert float(rhat(torch.from_numpy(values))) == pytest.approx(expected)


def test_rhat_sees_a_shift_a_wider_chain_and_a_trend():
    values = np.tile(np.random.default_rng(0).normal(size=(4, 500)), (4, 1, 1))
    values[1, 0] += 1.5
    values[2, 0] *= 4
    values[3] += np.linspace(0, 3, 500)
    found = rhat(torch.from_numpy(values))
    assert found[0] < 1.01
    assert (found[1:] > 1.1).all()


@pytest.mark.slow
@pytest.mark.parametrize("persistence", [-0.3, 0.0, 0.8])
def test_effective_sizes_match_the_variance_of_the_estimates(persistence):
    noise = np.random.default_rng(0).normal(size=(300, 4, 600))
    values = torch.from_numpy(lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], noise)[..., 100:].copy())
    theory = 2000 * (1 - persistence) / (1 + persistence)
    assert float(bulk_ess(values.exp()).median()) == pytest.approx(theory, rel=0.06)
    shares = (values < norm.ppf(0.05)).double().mean((1, 2))
    assert float(tail_ess(values).median()) == pytest.approx(0.05 * 0.95 / float(shares.var()), rel=0.25)


def test_a_constant_has_no_diagnostics_and_separate_chains_have_few_draws():
    assert all(measure(torch.ones(2, 10)).isnan() for measure in (rhat, bulk_ess, tail_ess))
    apart = torch.from_numpy(np.random.default_rng(0).normal(size=(4, 200))) + 50 * torch.arange(4)[:, None]
    assert bulk_ess(apart) < 8


@pytest.mark.parametrize(
    ("draws", "expected"),
    [
        (10, [1.1366462124, 23.4971277697, 20.9790209790]),
        (41, [1.4416217112, 7.3927038580, 36.2107623318]),
        (200, [1.5795841200, 5.3663492449, 19.1192205416]),
    ],
)
def test_slow_chains_get_the_values_of_arviz(draws, expected):
    """They come from `rhat`, `ess` and `ess(method="tail")` of ArviZ 0.23.4."""
    steps, noise = (np.random.default_rng(seed).normal(size=(3, draws)) for seed in (0, 1))
    values = torch.from_numpy(steps.cumsum(1) * 0.2 + noise)
    assert [float(measure(values)) for measure in (rhat, bulk_ess, tail_ess)] == pytest.approx(expected)


def test_a_tail_of_ties_still_has_an_effective_size():
    values = np.minimum(np.random.default_rng(1).normal(size=(3, 40)), 0.5)
    assert float(tail_ess(torch.from_numpy(values))) == pytest.approx(103.3356857210)  # As in ArviZ.
