"""The design that hides monthly GDP, and the scores against it."""

import pytest
import torch
from torch.testing import assert_close

from torchfactor import CoincidentIndex, Streams
from torchfactor.designs.coincident import CoincidentDesign
from torchfactor.evaluation.disaggregation import TrueParameters, monthly

DESIGN = CoincidentDesign(n_periods=91, unpublished=2)


def test_only_quarterly_sums_are_shown_and_replications_stand_alone(device):
    simulation = DESIGN.simulate(Streams.seeded(0, 5, device))
    gdp = simulation.data[..., -1]
    assert (~gdp.isnan()).sum(1).tolist() == [28] * 5
    assert_close(gdp[:, 2:84:3], simulation.truth["monthly"][:, :84].view(5, 28, 3).sum(2))
    assert_close(simulation.inputs["indicators"][..., 2].diff(), simulation.data[:, 1:, 2])
    assert_close(
        DESIGN.simulate(Streams.seeded(0, [3], device)).data[0], simulation.data[3], rtol=0, atol=0, equal_nan=True
    )


@pytest.mark.slow
def test_bands_cover_and_innovations_are_standard_at_the_true_parameters():
    simulation = DESIGN.simulate(Streams.seeded(0, 400))
    model = CoincidentIndex(DESIGN.indexes, ratios={5: 3}, cumulate=[2, 3, 4])
    fits = TrueParameters(model).fit(simulation.data, simulation.inputs["parameters"])
    scores = monthly(fits, simulation)
    assert 0.94 < scores["coverage"].mean() < 0.96
    assert 0.92 < scores["nowcast_coverage"].mean() < 0.98
    tests = fits[:100].innovation_tests()
    assert_close(tests.variance.mean(0), torch.ones(6, dtype=torch.float64), rtol=0, atol=0.1)
    assert (tests.ljung_box_p < 0.05).double().mean() < 0.1


@pytest.mark.parametrize("options", [{"n_periods": 2}, {"theta": 1}, {"unpublished": 48}])
def test_impossible_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CoincidentDesign(**options)
