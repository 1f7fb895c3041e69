"""The kernels for AR(1) errors and slow series, against the tensor path."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.models.contract import assert_same_fit, factor_panels
from tests.models.dynamic.cases import model_for, monthly_frame
from torchfactor import DynamicFactor
from torchfactor.core.errors import LimitError
from torchfactor.core.kernels import kernel
from torchfactor.core.random import Streams
from torchfactor.models.dynamic import banded
from torchfactor.statespace.banded.smoother import solve_banded

pytestmark = pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")
QUARTERLY = ("gdp", "jobs")


def uneven_frames():
    frames = [monthly_frame(QUARTERLY, 36), monthly_frame(QUARTERLY, 27, seed=1, missing=0)]
    frames[0].iloc[9:25, 4] = np.nan
    return frames


@pytest.mark.slow
@settings(max_examples=12)
@given(
    errors=st.sampled_from(["white", "ar1"]),
    size=st.sampled_from([1, 2, 5]),
    lags=st.integers(1, 3),
    ratio=st.sampled_from([2, 3, 6]),
    aggregation=st.sampled_from(["flow", "stock", "point"]),
    missing=st.sampled_from([0, 0.3]),
    accelerate=st.booleans(),
)
def test_any_layout_gives_the_tensor_path_s_fit(errors, size, lags, ratio, aggregation, missing, accelerate):
    frame = pd.DataFrame(factor_panels(1, 61, 11, missing=missing)[0].numpy()).add_prefix("x")
    frame.iloc[np.arange(61) % ratio != 1, 2] = frame.iloc[::2, 5] = np.nan
    options = {"ratios": {"x2": ratio}, "aggregation": aggregation, "accelerate": accelerate, "max_iter": 4}
    fused, tensor = (DynamicFactor(size, lags, errors, **options).fit(frame, backend=b) for b in ("fused", "tensor"))
    assert_same_fit(fused, tensor)
    assert_close(fused.forecast(2).upper, tensor.forecast(2).upper)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["white", "ar1"])
def test_blocks_gaps_and_lengths_give_the_tensor_path_s_fit(device, errors):
    model, frames = model_for(errors, True, QUARTERLY, max_iter=4), uneven_frames()
    fit, expected = model.fit(frames, device=device, backend="fused"), model.fit(frames, device="cpu", backend="tensor")
    assert_same_fit(fit, expected, 1e-8)
    assert_close(fit.forecast(2).upper.cpu(), expected.forecast(2).upper)


@pytest.mark.slow
@pytest.mark.parametrize("accelerate", [False, True])
def test_a_fit_in_many_launches_equals_one_in_a_single_launch(monkeypatch, accelerate):
    model, frames = model_for("ar1", True, QUARTERLY, max_iter=20, tol=1e-3, accelerate=accelerate), uneven_frames()
    whole, seen, expected = model.fit(frames), [], []
    monkeypatch.setattr(kernel, "steps_per_launch", lambda *_: 1)
    assert_same_fit(model.fit(frames, callback=seen.append), whole, 0)
    model.fit(frames, backend="tensor", callback=expected.append)
    for ours, theirs in zip(seen, expected, strict=True):
        assert_close(vars(ours), vars(theirs), equal_nan=True)


def test_a_long_gap_adds_only_its_own_factors_to_the_front(monkeypatch):
    data, model = factor_panels(2, 400, missing=0), DynamicFactor(2, 1, "ar1", max_iter=2)
    data[1, 10:390, 0] = torch.nan
    # Two periods' factors, those at the gap's end, and the constant.
    monkeypatch.setattr(banded, "MAX_BAND_CELLS", 801 * 7)
    assert model.fit(data).loglik.isfinite().all()
    data[1, 20:380, 1] = torch.nan
    with pytest.raises(LimitError, match="801 unknowns, each tied to up to 9 others"):
        model.fit(data)


def test_a_variable_band_is_solved_and_inverted_within_its_reach(device):
    periods, size, streams = 23, 3, Streams.seeded(0, 2, "cpu")
    reach = torch.ones(2, periods, dtype=torch.int64)
    reach[0, 20], reach[0, 7], reach[1, 11] = 19, 0, 4
    lag = torch.arange(20)
    inside = ((lag <= reach[..., None]) & (lag <= torch.arange(periods)[:, None]))[..., None, None]
    blocks, right = streams.normal(periods, 20, size, size) * inside, streams.normal(periods, size, 11)
    blocks[:, :, 0] = blocks[:, :, 0] + blocks[:, :, 0].mT + 30 * torch.eye(size)
    found = solve_banded(blocks.to(device), right.to(device), fused=True, reach=reach.to(device))
    values, logdet, inverse = solve_banded(blocks, right)
    assert_close([tensor.cpu() for tensor in found], [values, logdet, inverse * inside])
    blocks[1, 5, 0] *= -1
    assert solve_banded(blocks.to(device), right.to(device), fused=True).logdet.isnan().tolist() == [False, True]
