"""Every design works with every model that suits it, at the default sizes."""

from dataclasses import replace
from pathlib import Path

import pytest

import conf
from tests.runs.test_plan import plan
from torchfactor.core.trees import tree_map
from torchfactor.models.common.base import Model
from torchfactor.runs.sweep.experiment import Experiment

pytestmark = pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")

ANY_PANEL = ["pca", "static", "dynamic", "subspace", "grouped"]
WITH_BLOCKS = [*ANY_PANEL, "block", "hierarchical"]
SUITED = {
    "dynamic": ANY_PANEL,
    "subspace": ANY_PANEL,
    "grouped": ANY_PANEL,
    "block": WITH_BLOCKS,
    "hierarchical": WITH_BLOCKS,
    "coincident": ["coincident", "disaggregation"],
}
PAIRS = [(design, model) for design, models in SUITED.items() for model in models]
# Simulated panels have no dates, so the models of mixed frequencies must be told which series are quarterly.
FREQUENCIES = {"coincident": ["model.ratios=[1,1,1,1,1,3]"], "disaggregation": ["model.ratio=3"]}
BRIEF = {"max_iter": 1, "draws": 4, "burn_in": 1, "thin": 1, "n_starts": 1, "max_groups": 2}


class AcceptedError(Exception):
    """Estimation was about to begin, so every check of options and sizes has passed."""


def test_every_design_is_covered():
    assert set(SUITED) == {file.stem for file in (Path(conf.__file__).parent / "design").glob("*.yaml")}


@pytest.mark.slow
@pytest.mark.parametrize(("design", "model"), PAIRS)
def test_a_default_chunk_is_accepted_and_its_replications_are_scored(design, model, monkeypatch):
    def stop(*_):
        raise AcceptedError

    arguments = [f"design={design}", f"model={model}", "backend=tensor", *FREQUENCIES.get(model, ())]
    config = plan("task=simulate", *arguments).cells[0].config
    experiment = Experiment(config)
    [(name, estimator)] = experiment.estimators.items()
    size, one = min(experiment.chunk_size, config["replications"]), experiment.simulate(range(1))
    with monkeypatch.context() as patch, pytest.raises(AcceptedError):
        patch.setattr(Model, "_fit_part", stop)
        experiment.fit(name, tree_map(lambda tensor: tensor.expand(size, *tensor.shape[1:]), one))

    brief = {option: value for option, value in BRIEF.items() if hasattr(estimator, option)}
    if model == "hierarchical":  # A sampler counts sweeps, and refuses max_iter.
        del brief["max_iter"]
    experiment.estimators[name] = replace(estimator, **brief)
    scores = experiment.run(range(1)).scores[name]
    assert scores.metrics and not scores.failures
