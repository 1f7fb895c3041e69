from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfactor import Streams
from torchfactor.designs.base import Simulation
from torchfactor.evaluation.averages import RunningMean, median_and_error
from torchfactor.evaluation.metrics import forecasts, recovery, trace_r2


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 4), st.booleans())
def test_trace_r2_is_the_fit_of_a_regression(seed, true, estimated, centre):
    streams = Streams.seeded(seed, 1)
    truth, estimate = streams.normal(20, true) + 1, streams.normal(20, estimated) + 1
    y, x = truth[0].numpy(), estimate[0].numpy()
    residual = np.linalg.lstsq(np.c_[x, np.ones(20)] if centre else x, y)[1].sum()
    expected = 1 - residual / np.square(y - centre * y.mean(0)).sum()
    assert float(trace_r2(truth, estimate, centre=centre)) == pytest.approx(expected)
    padded = torch.cat([estimate, 0 * estimate], -1)
    assert float(trace_r2(truth, padded, centre=centre)) == pytest.approx(expected)


def test_a_failed_fit_spoils_only_its_own_score():
    truth = Streams.seeded(0, 2).normal(10, 2)
    estimate = 3 * truth.flip(-1)
    estimate[0] = torch.nan
    np.testing.assert_allclose(trace_r2(truth, estimate), [np.nan, 1])


def test_errors_are_averaged_over_the_right_cells():
    zeros, data = torch.zeros(2, 2, 2), torch.zeros(2, 2, 2)
    data[0, 0, 1] = torch.nan
    guess = torch.arange(8.0).view(2, 2, 2) + 1
    forecast = SimpleNamespace(mean=guess, lower=guess - 3, upper=guess + 3)
    fit = SimpleNamespace(fitted=guess, imputed=guess, forecast=lambda steps: forecast)
    simulation = Simulation(data, {"common": zeros, "complete": zeros, "future": zeros, "factors": zeros})
    scores = recovery(fit, simulation) | forecasts(fit, simulation)
    assert list(scores) == ["common_mse", "imputed_mse", "forecast_mse", "forecast_coverage"]
    np.testing.assert_allclose(list(scores.values()), [[7.5, 43.5], [4, np.nan], [7.5, 43.5], [0.75, 0]], 1e-6)


@given(st.integers(0, 1000), st.integers(1, 30))
def test_a_running_mean_does_not_depend_on_its_chunks(seed, chunks):
    values, mean = np.random.default_rng(seed).normal(1e6, 1, 20), RunningMean()
    for part in np.array_split(np.r_[values, np.nan], chunks):
        mean.add(part)
    assert (mean.count, mean.mean) == (20, pytest.approx(values.mean(), rel=1e-14))
    assert mean.standard_error == pytest.approx(values.std(ddof=1) / 20**0.5)


@pytest.mark.parametrize("distribution", ["standard_normal", "standard_cauchy", "standard_exponential"])
@pytest.mark.parametrize("count", [50, 501])
def test_the_error_of_a_median_matches_its_spread_over_samples(distribution, count):
    samples = getattr(np.random.default_rng(0), distribution)((2000, count))
    medians, errors = np.array([median_and_error(sample) for sample in samples]).T
    np.testing.assert_allclose(medians, np.median(samples, 1))
    assert errors.mean() == pytest.approx(medians.std(), rel=0.1)
