"""The presets on monthly GDP, and `task=fit` on a monthly and a quarterly file."""

import pandas as pd
import pytest

from tests.models.coincident.test_model import mixed


@pytest.fixture(autouse=True)
def blank_figures(monkeypatch):
    """Drawing would take most of the time; the models' tests draw every figure."""
    monkeypatch.setattr("torchfactor.runs.report._picture", lambda figure: "")


@pytest.mark.parametrize("options", [("model=disaggregation", "target=gdp"), ("model=coincident", "model.starts=1")])
def test_a_monthly_and_a_quarterly_file_are_fitted_together(command, tmp_path, options):
    frame = mixed(60).rename_axis("date")
    quarters = frame["gdp"].dropna()
    frame.drop(columns="gdp").to_csv(tmp_path / "monthly.csv")
    quarters.set_axis(quarters.index.asfreq("Q")).to_csv(tmp_path / "quarterly.csv")
    out = command("task=fit", f"data.path=[{tmp_path}/monthly.csv,{tmp_path}/quarterly.csv]", "horizon=2", *options).out
    values = pd.read_csv(out / "values.csv")["gdp"].to_numpy()
    assert values.reshape(-1, 3).sum(1) == pytest.approx(quarters.to_numpy(), rel=1e-10)
    assert pd.read_csv(out / "forecast.csv", index_col=0).index.tolist() == ["2005-01", "2005-02"]


def test_the_monte_carlo_preset_scores_every_estimator(command):
    quick = ("estimators.two_indexes.max_iter=3", "estimators.single_index.starts=1")
    out = command("experiment=frale_monte_carlo", "replications=3", "design.n_periods=72", *quick).out
    coverage = pd.read_csv(out / "summary.csv").query("metric == 'coverage'")
    assert coverage["estimator"].tolist() == ["adl", "single_index", "two_indexes", "true_parameters"]
    assert (coverage["n"] == 3).all()
    assert (coverage["mean"] > 0.7).all()


def test_the_euro_area_preset_adds_up(command, data_dir):
    out = command("experiment=frale_euro_area", "study.single_index.starts=1", "study.two_indexes.starts=1").out
    monthly = pd.read_csv(out / "monthly_gdp.csv", index_col=0)
    published = pd.read_csv(data_dir / "euro" / "BM14_Q.csv", index_col=0)["gdp"]["1995Q1":"2006Q3"]
    assert monthly.columns.tolist() == ["ADL", "single index", "two indexes"]
    for _, values in monthly.items():
        assert values.to_numpy().reshape(-1, 3).sum(1) == pytest.approx(published.to_numpy(), rel=1e-10)
