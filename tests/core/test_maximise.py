"""The maximiser on functions whose maxima are known."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.arima_process import arma_acovf
from torch.testing import assert_close

from tests.gpu_rules import run_without_data
from torchfactor import Status
from torchfactor.core import maximise as m
from torchfactor.core.autoregression import bounded, partial_autocorrelations, stationary_autoregression
from torchfactor.core.hessian import covariance, delta_errors


def with_gradient(function):
    def objective(data, point):
        point = point.detach().requires_grad_()
        value = function(data, point)
        return value.detach(), torch.autograd.grad(value.sum(), point)[0]

    return objective


@with_gradient
def valley(corner, point):
    return -((corner - point[:, 0]) ** 2) - 100 * (point[:, 1] - point[:, 0] ** 2) ** 2


@with_gradient
def twin_peaks(tilt, point):
    return -((point[:, 0] ** 2 - 1) ** 2) + tilt * point[:, 0]


def climb(objective, data, starts, **options):
    starts = torch.tensor(starts, dtype=torch.float64, device=data.device).expand(len(data), -1, -1)
    inverse = torch.ones_like(starts[:, 0]).diag_embed()
    return m.maximise(objective, data, starts, inverse, **{"max_iter": 500, "tol": 1e-14} | options)


def test_each_member_reaches_its_own_maximum_at_its_own_pace(device):
    corners = torch.tensor([-1.0, 1.0, torch.nan, 2.0], dtype=torch.float64, device=device)
    best, sound = climb(valley, corners, [[-1.2, 1.0]]), [0, 1, 3]
    assert best.status.tolist() == [Status.OK, Status.OK, Status.NUMERICAL_FAILURE, Status.OK]
    assert_close(best.point[sound], torch.stack([corners, corners**2], 1)[sound], atol=1e-5, rtol=0)
    assert best.n_iter[0] < best.n_iter[1] < 100
    assert climb(valley, corners[1:2], [[-1.2, 1.0]]).n_iter == best.n_iter[1]


def test_the_best_start_wins_and_the_callback_follows_it():
    seen, tilts = [], torch.tensor([0.2, -0.2, 0.0], dtype=torch.float64)
    best = climb(twin_peaks, tilts, [[0.8], [torch.nan], [-0.8]], callback=seen.append)
    assert best.point[:, 0].sign().tolist() == [1, -1, 1]
    assert_close(seen[-1].objective, best.value)


def test_a_maximum_on_a_bound_is_reached_quickly():
    rising = with_gradient(lambda slope, point: slope * bounded(point[:, 0], 0, 0.9))
    best = climb(rising, torch.tensor([3.0, -3.0], dtype=torch.float64), [[0.1]])
    assert bounded(best.point[:, 0], 0, 0.9).tolist() == pytest.approx([0.9, 0], abs=1e-10)
    assert (best.n_iter < 15).all()


def test_standard_errors_of_a_normal_sample_are_the_textbook_ones():
    data = torch.from_numpy(np.random.default_rng(0).normal(2, 3, (600, 50)))
    loglik = with_gradient(lambda x, p: (-p[:, 1:] - 0.5 * ((x - p[:, :1]) / p[:, 1:].exp()) ** 2).sum(1))
    deviation = data.std(1, correction=0)
    point = climb(loglik, data, [[0.0, 0.0]], tol=1e-12).point
    errors = delta_errors(lambda p: torch.stack([p[:, 0], p[:, 1].exp()], 1), point, covariance(loglik, data, point))
    assert_close(errors, torch.stack([deviation / 50**0.5, deviation / 10], 1), rtol=1e-5, atol=0)
    assert covariance(twin_peaks, data[:1, 0], torch.zeros_like(data[:1, :1])).isnan().all()


@given(st.lists(st.floats(-0.9, 0.9), min_size=1, max_size=5))
def test_any_partial_autocorrelations_give_a_stationary_process(values):
    partial = torch.tensor(values, dtype=torch.float64)
    coefficients, covariances = stationary_autoregression(partial, 7)
    polynomial = np.r_[1, -coefficients.numpy()]
    assert np.abs(np.roots(polynomial)).max() < 1
    np.testing.assert_allclose(covariances, arma_acovf(polynomial, [1], 8), rtol=1e-7, atol=1e-9)
    assert_close(partial_autocorrelations(coefficients), partial)


def test_the_step_follows_the_gpu_rules():
    def bowl(centre, point):
        return -(point - centre).square().sum(1), 2 * (centre - point)

    centre = torch.ones(3, 2)
    search = m.start(bowl, centre, 0 * centre, centre.diag_embed())
    assert run_without_data(functools.partial(m.step, bowl), centre, search).total() > 0
