import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.gpu_rules import run_without_data
from torchfactor import Streams
from torchfactor.core.errors import OptionError
from torchfactor.designs.dynamic import DynamicDesign

EVERYTHING = {"cross_correlation": 0.4, "serial_correlation": -0.3, "missing": 0.2, "holdout": 2}


def correlation(left, right):
    return float((left * right).mean() / (left.square().mean() * right.square().mean()).sqrt())


@pytest.mark.slow
def test_the_moments_are_those_asked_for(device):
    design = DynamicDesign(n_periods=30, n_series=12, persistence=0.8, noise_share=0.25, noise_spread=0, **EVERYTHING)
    simulation = design.simulate(Streams.seeded(0, 4000, device))
    factors, loadings, common = (simulation.truth[name] for name in ("factors", "loadings", "common"))
    torch.testing.assert_close(common, factors @ loadings.mT)
    errors = (simulation.truth["complete"] - common) / loadings.norm(dim=-1)[:, None]
    assert factors.square().mean((0, 2))[[0, -1]].tolist() == pytest.approx([1, 1], abs=0.05)
    assert float(errors.square().mean()) == pytest.approx(1 / 3, abs=0.005)
    assert correlation(factors[:, 1:], factors[:, :-1]) == pytest.approx(0.8, abs=0.01)
    assert correlation(errors[:, 1:], errors[:, :-1]) == pytest.approx(-0.3, abs=0.01)
    assert correlation(errors[..., 2:], errors[..., :-2]) == pytest.approx(0.16, abs=0.01)
    assert float(simulation.data.isnan().double().mean()) == pytest.approx(0.2, abs=0.005)


def test_ragged_cells_are_missing_at_the_end_only():
    missing = DynamicDesign(missing=0.1, missing_pattern="ragged").simulate(Streams.seeded(0, 100)).data.isnan()
    assert (missing[:, 1:] >= missing[:, :-1]).all()
    assert float(missing.double().mean()) == pytest.approx(0.1, abs=0.005)


def test_held_out_periods_continue_the_sample():
    longer = DynamicDesign(n_periods=23).simulate(Streams.seeded(0, 2)).data
    split = DynamicDesign(n_periods=20, holdout=3).simulate(Streams.seeded(0, 2))
    assert torch.equal(torch.cat([split.data, split.truth["future"]], 1), longer)


@given(st.integers(0, 20), st.integers(1, 16), st.integers(1, 9))
def test_a_replication_does_not_depend_on_its_batch(first, count, series):
    design = DynamicDesign(n_periods=11, n_series=series, **EVERYTHING)
    whole = design.simulate(Streams.seeded(3, 37)).data
    part = design.simulate(Streams.seeded(3, range(first, first + count))).data
    torch.testing.assert_close(part, whole[first : first + count], rtol=0, atol=0, equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["random", "ragged"])
def test_simulation_stays_on_the_device(pattern):
    design = DynamicDesign(n_periods=4, n_series=3, missing_pattern=pattern, **EVERYTHING)
    assert run_without_data(design.simulate, Streams.seeded(0, 2))


@pytest.mark.parametrize("option", [{"persistence": 1}, {"n_series": 0}, {"missing": 2}, {"missing_pattern": "x"}])
def test_impossible_options_are_named(option):
    with pytest.raises(OptionError, match=next(iter(option))):
        DynamicDesign(**option)
