"""Forecast intervals that include the uncertainty of the parameters."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import norm, t

from tests.models.dynamic.cases import model_for, monthly_frame
from torchfactor import DynamicFactor
from torchfactor.models.dynamic.calibration import Moments, multiples, without_bias
from torchfactor.models.dynamic.problem import Params
from torchfactor.models.dynamic.structure import FactorBlock, Structure


def corrected(coefficients, centred):
    transition = torch.tensor([[coefficients]], dtype=torch.float64)
    params = Params(None, None, None, transition, torch.ones_like(transition[..., :1]), None, None)
    structure = Structure((FactorBlock("global", 1, len(coefficients), (0,)),), (1,), ((1.0,),), False)
    return without_bias(params, structure, torch.tensor([100]), centred).transition[0, 0]


def test_the_correction_is_the_known_bias_of_an_autoregression_and_keeps_it_stable():
    # Kendall (1954), and Shaman and Stine (1988).
    assert_allclose(corrected([0.6], True), 0.6 + (1 + 3 * 0.6) / 100)
    assert_allclose(corrected([0.6], False), 0.6 + 2 * 0.6 / 100)
    assert_allclose(corrected([0.5, -0.3], True), [0.5 + (1 + 0.5 - 0.3) / 100, -0.3 + (2 - 4 * 0.3) / 100])
    assert 0.997 < corrected([0.99], True) < 1 and corrected([1.1], True) == 1.1


def test_the_multiple_for_a_normal_sample_is_student_s():
    samples = torch.tensor(np.random.default_rng(0).normal(size=(20_000, 8, 1)))
    estimated = Moments(samples.mean(1, keepdim=True), samples.std(1, keepdim=True))
    error, width = multiples(Moments(torch.zeros(1), torch.ones(1)), estimated, len(samples), 0.9)
    assert_allclose([error.item(), width.item()], np.sqrt(9 / 8) * np.r_[t.std(7), t.ppf(0.95, 7)], rtol=0.015)


@pytest.mark.slow
def test_intervals_cover_twelve_steps_ahead_in_a_short_persistent_sample():
    rng, count, root, shares = np.random.default_rng(0), 200, 0.9, np.linspace(0.95, 0.2, 10)
    factor = rng.normal(size=(count, 60, 1))
    for row in range(1, 60):
        factor[:, row] = root * factor[:, row - 1] + np.sqrt(1 - root**2) * factor[:, row]
    data = factor * np.sqrt(shares) + rng.normal(size=(count, 60, 10)) * np.sqrt(1 - shares)
    future = norm(root**12 * factor[:, -1] * np.sqrt(shares), np.sqrt(1 - root**24 * shares))
    fits = DynamicFactor(tol=1e-4).fit(data, device="cpu")
    plain, wide = fits.forecast(12), fits.forecast(12, parameter_uncertainty=True, draws=20)
    narrow, covered = (future.cdf(each.upper[:, -1]) - future.cdf(each.lower[:, -1]) for each in (plain, wide))
    assert wide.mean.equal(plain.mean) and narrow[:, 0].mean() < 0.88
    assert 0.93 < covered.mean() < 0.97
    assert (abs(covered.mean(0) - 0.95) < 0.02 + 2 * covered.std(0) / np.sqrt(count)).all()


@pytest.mark.slow
def test_wider_intervals_serve_every_option_and_do_not_depend_on_the_batch():
    frame = monthly_frame(("gdp",))
    model = model_for("ar1", True, ("gdp",), max_iter=5, exclude="2002-01:2002-03")
    fits = model.fit([frame, frame.assign(m0=1.0), frame.iloc[:60]])
    options = {"backcasts": 2, "parameter_uncertainty": True, "draws": 8}
    together, alone = fits.forecast(3, **options), fits[0].forecast(3, **options)
    plain = fits[0].forecast(3, backcasts=2).standard_errors
    assert_allclose(together.upper[0].cpu(), alone.upper.cpu(), atol=1e-6)
    assert together.upper[1, 2:].isnan().all() and together.upper[2].isfinite().all()
    assert (alone.upper == alone.lower).equal(plain == 0)
    assert (alone.standard_errors / plain).nanmedian() > 1
