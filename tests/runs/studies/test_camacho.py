import pandas as pd
import pytest

from torchfactor.cli import main


@pytest.mark.slow
def test_the_fred_qd_study_separates_prices_and_finds_every_recession(data_dir, tmp_path):
    assert main(["experiment=camacho_fredqd", "+study.search.n_starts=2", f"out={tmp_path}"]) == 0
    categories = pd.read_csv(tmp_path / "categories.csv", index_col=0)
    real = categories["group 0"] / categories.sum(axis=1)
    assert categories.to_numpy().sum() == 248
    assert "Unlisted" not in categories.index
    assert real[["NIPA", "Industrial Production", "Employment and Unemployment"]].min() > 0.9
    assert real["Prices"] < 0.15
    scores = pd.read_csv(tmp_path / "recession_scores.csv", index_col=0)
    assert scores.loc["real factor", ["recessions", "found"]].tolist() == [8, 8]
    # The paper's footnote 17.
    assert scores.loc["real factor", "brier within recessions"] <= 0.06
    assert scores.loc["GDP", "brier within recessions"] == pytest.approx(0.17, abs=0.01)
    filled = pd.read_csv(tmp_path / "backfilled.csv")
    assert filled["OUTMS"][:111].corr(filled["GDPC1"][:111]) > 0.7
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 6


def test_the_study_says_which_file_it_needs(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("TORCHFACTOR_DATA", raising=False)
    assert main(["experiment=camacho_fredqd", f"out={tmp_path}"]) != 0
    assert "qd_2020Q3.csv" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "keys", "estimator", "metric"),
    [
        ("table1", ["design.variant=serial", "design.incomplete_share=0.2"], "grouped", "groups_correct"),
        ("starts", ["design.incomplete_share=0.2"], "spectral", "groups_correct"),
        ("table2", ["design.incomplete_share=0.2"], "grouped < pca", "imputed_mse"),
        ("structure", ["design.n_factors=0"], "three_groups", "structure_correct"),
    ],
)
def test_a_cell_of_each_preset_runs_beside_its_published_values(preset, keys, estimator, metric, tmp_path):
    small = ["design.n_periods=150", "design.group_size=50", "replications=6", "tensorboard=false", "show=[]"]
    assert main([f"experiment=camacho_{preset}", *keys, *small, f"out={tmp_path}"]) == 0
    summary = pd.read_csv(tmp_path / "summary.csv").set_index(["estimator", "metric"])
    assert summary.loc[(estimator, metric), "mean"] == 1  # As in all 500 replications of these cells.
    assert len(pd.read_csv(tmp_path / "published.csv")) > 0
