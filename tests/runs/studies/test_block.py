import pandas as pd
import pytest

from torchfactor.cli import main


def run(out, *arguments):
    assert main([*arguments, f"out={out}", "tensorboard=false"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "cell"),
    [
        (1, ["design.n_periods=100", "design.n_series=20"]),
        (2, ["design.block_size=10", "design.n_series=50"]),
        (3, ["design.n_periods=50", "design.n_series=50"]),
    ],
)
def test_a_cell_of_each_table_matches_the_paper(tmp_path, table, cell):
    run(tmp_path, f"experiment=cicconi_table{table}", *cell)
    judged = pd.read_csv(tmp_path / "published.csv").dropna(subset="tolerance")
    assert judged["within"].tolist() == [True] * 3


@pytest.mark.slow
def test_table_4_sets_times_beside_the_papers(tmp_path):
    run(tmp_path, "experiment=cicconi_table4", "design.n_periods=50", "design.n_series=20", "replications=16")
    table = pd.read_csv(tmp_path / "published.csv")
    assert table["published"].tolist() == [0.23, 0.21, 0.15]
    assert (table["ours"] > 0).all()


@pytest.mark.slow
def test_countries_explain_a_good_part_of_the_surveys(tmp_path, data_dir):
    run(tmp_path, "experiment=cicconi_surveys", "data.start=1991-01", "data.end=2007-01")
    shares = pd.read_csv(tmp_path / "block_variance_shares.csv", index_col=0)
    assert {"DE", "FR", "IT"} <= set(shares.index) and not {"EU", "EA", "TR"} & set(shares.index)
    assert (shares["n_series"] == 5).all()
    assert 0.2 < shares["block"].mean() < 0.5
    assert len(pd.read_csv(tmp_path / "question_variance_shares.csv")) == 5


@pytest.mark.slow
def test_fit_takes_a_published_file_of_groups(tmp_path, data_dir):
    fred = data_dir / "fred"
    run(tmp_path, "task=fit", "model=block", f"data.path={fred}/md_2019M09.csv", f"model.blocks={fred}/md_groups.csv")
    assert len(pd.read_csv(tmp_path / "block_factors.csv", index_col=0).columns) == 8
    series = pd.read_csv(tmp_path / "series.csv", index_col=0)
    assert series.index[series["group"].isna()].tolist() == ["AMBSL"]
