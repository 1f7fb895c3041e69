import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfactor.statespace.banded.sampler import band_of_windows, draw_banded


@given(seed=st.integers(0, 999), stride=st.integers(1, 3), lags=st.integers(0, 14), periods=st.integers(16, 45))
def test_a_draw_equals_the_dense_one(seed, stride, lags, periods):
    rng, width, size = np.random.default_rng(seed), (lags + 1) * stride, periods * stride
    roots = rng.normal(size=(periods, width, width + 3))
    products = roots @ roots.swapaxes(1, 2) * (np.arange(periods) >= lags)[:, None, None]
    dense = np.zeros((size, size))
    for t in range(lags, periods):
        window = slice((t - lags) * stride, (t + 1) * stride)
        dense[window, window] += products[t]
    right, noise, unknown = rng.normal(size=size), rng.normal(size=size), rng.random(size) < 0.8
    precision, expected = dense[unknown][:, unknown], np.zeros(size)
    expected[unknown] = np.linalg.solve(precision, right[unknown] + np.linalg.cholesky(precision) @ noise[unknown])
    band = band_of_windows(torch.from_numpy(products), stride)
    drawn, log_determinant = draw_banded(band, *map(torch.from_numpy, (right, noise, unknown)))
    np.testing.assert_allclose(drawn, expected, atol=1e-9)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(precision)[1])
