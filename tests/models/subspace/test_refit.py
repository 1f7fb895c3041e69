import pytest
import torch
from torch.testing import assert_close

from torchfactor import Streams, Subspace
from torchfactor.designs.subspace import SubspaceDesign

DATA = SubspaceDesign(n_periods=150, n_series=6, missing=0.15).simulate(Streams.seeded(0, 3)).data


@pytest.mark.slow
def test_refit_starts_nearer_to_the_same_estimate_and_revives_a_failed_panel():
    earlier = DATA[:, :148].clone()
    earlier[1, 0, 0] = torch.inf
    model = Subspace(1, tol=1e-14)
    warm, cold = model.fit(earlier).refit(DATA), model.fit(DATA)
    assert_close(warm.imputed, cold.imputed, atol=1e-3, rtol=0)
    steps = [[], []]
    cold[0].refit(DATA[0], callback=lambda progress: steps[0].append(float(progress.objective)))
    model.fit(DATA[0], callback=lambda progress: steps[1].append(float(progress.objective)))
    assert abs(steps[0][0] - steps[1][-1]) < abs(steps[1][0] - steps[1][-1])


def test_a_factor_path_ends_with_the_state_that_its_period_completes():
    fit = Subspace(2, past=2).fit(DATA[0].nan_to_num(0), backend="tensor")
    x, path = fit.sample.standardized(), fit.factor_paths().values
    assert path[0].isnan().all()
    assert_close(path[1:], torch.cat([x[1:], x[:-1]], 1) @ fit.state_weights.T)
    assert fit.standard_errors is fit.factor_errors
