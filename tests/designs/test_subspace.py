import pytest
import torch
from torch.testing import assert_close

from torchfactor import PCA, Streams, Subspace, TorchfactorError
from torchfactor.designs.subspace import SubspaceDesign
from torchfactor.evaluation.metrics import forecasts
from torchfactor.evaluation.subspace import inference, prediction


def test_series_and_states_obey_the_innovations_form():
    simulation = SubspaceDesign(n_series=5, memory=0.3, transient=1.5).simulate(Streams.seeded(0, 200))
    a, c, states = (simulation.truth[name] for name in ("transition", "loadings", "factors"))
    innovations = simulation.data - states @ c.mT
    following = torch.cat([states[:, 1:], simulation.truth["next_state"][:, None]], 1)
    assert_close(following, states @ a.mT + innovations @ (0.7 * a @ c.pinverse()).mT)
    assert_close(innovations.var(), simulation.truth["innovation_var"][0], rtol=0.02, atol=0)
    assert (innovations[:, 1:] * simulation.data[:, :-1]).mean().abs() < 0.03


def test_the_first_state_is_stationary():
    states = SubspaceDesign(n_periods=30, n_series=3).simulate(Streams.seeded(0, 4000)).truth["factors"]
    assert_close(states[:, 0].var(0), states[:, -1].var(0), rtol=0.1, atol=0)


def test_a_replication_depends_on_its_own_stream_alone():
    design = SubspaceDesign(n_periods=33, n_series=7, missing=0.1, holdout=2)
    among, alone = (design.simulate(Streams.seeded(0, members)).data for members in (range(9), [5]))
    assert_close(among[5], alone[0], rtol=0, atol=0, equal_nan=True)


def test_more_factors_than_series_are_refused():
    with pytest.raises(TorchfactorError, match="too few"):
        SubspaceDesign(n_series=2, n_factors=3)


@pytest.mark.slow
def test_scores_approach_their_ideal_values_in_long_samples():
    simulation = SubspaceDesign(n_periods=2000, n_series=10, holdout=20).simulate(Streams.seeded(0, 20))
    subspace, pca = (model.fit(simulation.data, device="cpu") for model in (Subspace(2, 2), PCA(2)))
    for fit in (subspace, pca):
        scores = prediction(fit, simulation)
        assert scores["state_r2"].mean() > 0.95
        assert 1 < scores["forecast_ratio"].mean() < 1.02
    assert 0.93 < forecasts(subspace, simulation)["forecast_coverage"].mean() < 0.97
    assert inference(subspace, simulation, level=0.5)["coverage"].mean() == pytest.approx(0.5, abs=0.06)
    assert inference(pca, simulation) == {}
