import numpy as np
import pytest
import torch

from torchfactor import Streams
from torchfactor.core.cells import fill_gaps, mean_squared_error


@pytest.mark.parametrize("fused", [True, False])
def test_gaps_are_filled_and_scored_as_numpy_does(device, fused):
    truth, estimate, chance = Streams.seeded(0, 5, device).normal(3, 9, 13).unbind(1)
    data = truth.masked_fill(chance > 0.5, torch.nan)
    data[2], estimate[4, 0, 0] = truth[2], torch.nan
    errors, missing = ((estimate - truth) ** 2).cpu().numpy(), data.isnan().cpu().numpy()
    expected = [errors[member][missing[member]].mean() if member != 2 else np.nan for member in range(5)]
    np.testing.assert_allclose(mean_squared_error(truth, estimate, data, fused).cpu(), expected, rtol=1e-12)
    np.testing.assert_allclose(mean_squared_error(truth, estimate, None, fused).cpu(), errors.mean((1, 2)), rtol=1e-12)
    np.testing.assert_array_equal(fill_gaps(data, estimate, fused).cpu(), np.where(missing, estimate.cpu(), data.cpu()))
