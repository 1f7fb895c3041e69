"""The presets on monthly GDP, and `task=fit` on a monthly and a quarterly file."""

import pandas as pd
import pytest

from tests.models.coincident.test_model import mixed

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unplotted")]

# The manual's coverage at 144 months. Its 500 replications have standard errors of at most 0.005.
COVERAGE = pd.Series({"adl": 0.899, "single_index": 0.920, "two_indexes": 0.913, "true_parameters": 0.952})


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


def coverage(command, replications, *options):
    out = command("experiment=frale_monte_carlo", f"replications={replications}", "design.n_periods=144", *options).out
    found = pd.read_csv(out / "summary.csv").query("metric == 'coverage'").set_index("estimator")
    assert (found["n"] == replications).all()
    return found


def test_the_monte_carlo_preset_covers_as_the_manual_says(command):
    found, error = coverage(command, 8)["mean"], 0.005 * (500 / 8 + 1) ** 0.5
    assert found.index.tolist() == COVERAGE.index.tolist()
    assert ((found - COVERAGE).abs() < 3 * error).all()


def test_bands_cover_at_their_level_given_the_true_parameters(command):
    others = [f"estimators.{name}=null" for name in COVERAGE.index[:3]]
    found = coverage(command, 200, *others, "comparisons=null").loc["true_parameters"]
    assert abs(found["mean"] - 0.95) < 3 * found["mcse"] < 0.01


def test_the_euro_area_preset_adds_up(command, data_dir):
    out = command("experiment=frale_euro_area", "study.single_index.starts=1", "study.two_indexes.starts=1").out
    monthly = pd.read_csv(out / "monthly_gdp.csv", index_col=0)
    published = pd.read_csv(data_dir / "euro" / "BM14_Q.csv", index_col=0)["gdp"]["1995Q1":"2006Q3"]
    assert monthly.columns.tolist() == ["ADL", "single index", "two indexes"]
    for _, values in monthly.items():
        assert values.to_numpy().reshape(-1, 3).sum(1) == pytest.approx(published.to_numpy(), rel=1e-10)
