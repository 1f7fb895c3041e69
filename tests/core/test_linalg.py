import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov
from torch.testing import assert_close

from torchfactor import Streams
from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import inverse_and_logdet, pack, solve_packed, stationary_covariance, unpack
from torchfactor.statespace.banded.smoother import solve_banded


@pytest.mark.slow
@given(
    seed=st.integers(0, 999),
    size=st.sampled_from([1, 2, 3, 9, 45, 80]),
    spectrum=st.sampled_from(["falling", "tied", "low rank", "flat", "huge"]),
    fused=st.booleans(),
)
def test_leading_eigenpairs_are_exact_whatever_the_gaps(device, seed, size, spectrum, fused):
    rank = torch.arange(size, dtype=torch.float64, device=device)
    spectra = {"falling": 0.5**rank, "tied": 0.5 ** (rank // 2), "low rank": (2 - rank).clamp_min(0)}
    values = (spectra | {"flat": 1 - 1e-4 * rank, "huge": 1e120 * 0.5**rank})[spectrum]
    turn = torch.linalg.qr(Streams.seeded(seed, 5, device).normal(size, size)).Q
    matrix, count = (turn * values) @ turn.mT, min(size, 4)
    matrix[3, -1, 0] = matrix[3, 0, -1] = torch.nan
    found, vectors = leading_eigen(matrix, count, fused=fused)
    assert found[3].isnan().all() and vectors[3].isnan().all()
    matrix, found, vectors = (x[[0, 1, 2, 4]] for x in (matrix / values[0], found / values[0], vectors))
    assert (found - values[:count] / values[0]).abs().max() < 1e-13
    assert (matrix @ vectors - vectors * found[:, None]).abs().max() < 1e-13
    assert (vectors.mT @ vectors - torch.eye(count, device=device)).abs().max() < 1e-13


@pytest.mark.parametrize("fused", [True, False])
def test_solvers_match_lapack_and_confine_a_bad_matrix(device, fused):
    roots = Streams.seeded(0, 5, device).normal(7, 2, 4)
    matrices = roots @ roots.mT
    expected = torch.linalg.solve(matrices, roots[..., 0])
    assert_close(unpack(pack(matrices)), matrices)
    assert_close(solve_packed(pack(matrices), roots[..., 0], fused), expected)
    matrices[2, 3] *= -1
    inverses, logdets = inverse_and_logdet(matrices, fused)
    assert inverses.isnan().sum() == 4 and logdets[2, 3].isnan()
    assert_close((inverses[:2], logdets[:2]), (matrices[:2].inverse(), matrices[:2].logdet()))


def test_the_stationary_covariance_solves_lyapunov_or_is_nan():
    transition = torch.tensor([[[0.9, 5.0], [0.0, -0.999]], [[1.0, 0.0], [0.0, 0.5]]], dtype=torch.float64)
    found = stationary_covariance(transition, torch.eye(2, dtype=torch.float64))
    np.testing.assert_allclose(found[0], solve_discrete_lyapunov(transition[0].numpy(), np.eye(2)), rtol=1e-9)
    assert found[1].isnan().all()


@given(periods=st.integers(1, 25), lags=st.integers(0, 7), size=st.integers(1, 5), fused=st.booleans())
def test_a_band_is_solved_and_inverted_like_its_dense_matrix(device, periods, lags, size, fused):
    streams = Streams.seeded(periods, 3, device)
    period = torch.arange(periods * size, device=device) // size
    dense = streams.normal(periods * size, periods * size) * ((period[:, None] - period).abs() <= lags)
    dense = dense + dense.mT + torch.eye(periods * size, device=device) * 2 * dense.abs().sum(-1).max()
    right = streams.normal(periods, size, 2)

    def band(matrix):
        blocks = matrix.view(3, periods, size, periods, size).transpose(2, 3)
        rows = [[blocks[:, t, max(t - lag, 0)] * (lag <= t) for lag in range(lags + 1)] for t in range(periods)]
        return torch.stack([torch.stack(row, 1) for row in rows], 1)

    solution = solve_banded(band(dense), right, fused=fused)
    assert_close(solution.values.flatten(1, 2), torch.linalg.solve(dense, right.flatten(1, 2)))
    assert_close((solution.logdet, solution.inverse), (dense.logdet(), band(dense.inverse().contiguous())))
