"""The hierarchical model's presets and its fit task, with short chains."""

from pathlib import Path

import pandas as pd
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.models.contract import factor_panels
from torchfactor import HierarchicalFactor, Streams
from torchfactor.cli import main
from torchfactor.designs.hierarchical import HierarchicalDesign
from torchfactor.evaluation.hierarchical import hierarchy

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")


def short(*models):
    """Give the shape for which the other tests compile the kernel."""
    options = ("draws=8", "burn_in=40", "thin=1", "chains=2", "lags=2", "loading_lags=1")
    return [f"{model}.{option}" for model in models for option in options]


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("torchfactor.runs.report._picture", lambda figure: "")


@pytest.mark.slow
def test_the_recovery_preset_scores_every_estimator(tmp_path, no_pictures):
    models = short("estimators.hierarchical", "estimators.default_priors", "estimators.matched_priors")
    assert main(["experiment=nmp_recovery", "replications=6", *models, f"out={tmp_path}"]) == 0
    means = pd.read_csv(tmp_path / "summary.csv").set_index(["estimator", "metric"])["mean"]
    assert means["hierarchical", "correlation"] > means["pca", "correlation"]
    assert means["default_priors", "block_correlation"] > 0.6
    assert means["hierarchical", "block share 3"] == pytest.approx(
        means["hierarchical", "true block share 3"], abs=0.06
    )


@pytest.mark.slow
def test_default_bands_cover_on_the_recovery_design():
    """The paper's priors cover 0.67 and 0.69. With 200 draws, exact 90% bands would cover 0.891."""
    preset = yaml.safe_load((Path(__file__).parents[3] / "conf/experiment/nmp_recovery.yaml").read_text())
    design = HierarchicalDesign(**preset["design"])
    simulation = design.simulate(Streams.seeded(0, 16))
    options = preset["estimators"]["default_priors"] | {"chains": 1, "burn_in": 300, "draws": 200, "thin": 8}
    scores = hierarchy(
        HierarchicalFactor(design.blocks, 1, 2, loading_lags=2, **options).fit(simulation.data), simulation
    )
    for name in ("coverage", "block_coverage", "share_coverage"):
        error = 3 * float(scores[name].std()) / 16**0.5
        assert 0.85 - error < scores[name].mean() < 0.9 + error


@pytest.mark.slow
def test_the_housing_preset_covers_every_state_and_keeps_finished_fits(tmp_path, data_dir, no_pictures, monkeypatch):
    command = [
        "experiment=nmp_housing",
        *short("model"),
        "~study.variants.one_factor",
        "~study.variants.default_priors",
        f"out={tmp_path}",
    ]
    assert main(command) == 0
    (tmp_path / "counterfactual.csv").unlink()
    monkeypatch.delattr("torchfactor.runs.run.Run.fit")
    assert main(command) == 0
    assert len(pd.read_csv(tmp_path / "variance_shares.csv")) == 51
    changes = pd.read_csv(tmp_path / "counterfactual.csv", index_col=0)["change"]
    assert changes["Northeast (1)"] < changes["factor 1"] < changes["West (1)"] == 0


@pytest.mark.slow
def test_the_activity_preset_fits_three_and_four_levels(tmp_path, data_dir, no_pictures):
    models = short("study.models.three_levels", "study.models.four_levels")
    assert main(["experiment=nmp_activity", *models, "study.models.four_levels.n_factors=2", f"out={tmp_path}"]) == 0
    three, four = (pd.read_csv(next(tmp_path.glob(f"{n}_levels?block_variance_shares.csv"))) for n in ("three", "four"))
    assert len(three) == 8
    assert {"output", "labour", "demand"} < set(four["block"])
    assert "sub-block" in four


@pytest.mark.slow
def test_a_fit_of_a_file_logs_traces_and_rhat(tmp_path, no_pictures):
    names = [f"{block}_{number}" for block in "abc" for number in range(4)]
    months = pd.period_range("2000-01", periods=60, freq="M")
    pd.DataFrame(factor_panels(1)[0].numpy(), months, names).to_csv(tmp_path / "panel.csv")
    model = ["model=hierarchical", "model.blocks='^(.)_'", "model.n_block_factors=2", *short("model")]
    assert (
        main(["task=fit", f"data.path={tmp_path / 'panel.csv'}", *model, "horizon=2", f"out={tmp_path / 'out'}"]) == 0
    )
    assert len(pd.read_csv(tmp_path / "out" / "forecast.csv")) == 2
    events = EventAccumulator(str(next((tmp_path / "out").rglob("events.out*")).parent)).Reload()
    assert len(events.Scalars("factor_var/chain_1")) == 48
    assert [event.step for event in events.Scalars("rhat/variance")][-1] == 48
