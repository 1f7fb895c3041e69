from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch

import torchfactor
from tests.evaluation.backtest.cases import monthly
from torchfactor import PCA, Streams, load
from torchfactor.designs.dynamic import DynamicDesign

PLAIN = ("task=fit", "backend=tensor")


@dataclass(frozen=True)
class Hooked:
    def _from_panel(self, panel, target):
        return panel.frame[[target]], panel.frame.drop(columns=target)

    def fit(self, target, indicators, checkpoint):
        checkpoint.write_text(f"{list(target)} on {indicators.shape[1]}")
        return PCA().fit(indicators, backend="tensor")


def write_panel(path, member=0):
    values = DynamicDesign(n_periods=40, n_series=5).simulate(Streams.seeded(0, [member])).data[0].numpy()
    dates = pd.period_range("2000-01", periods=40, freq="M", name="date")
    frame = pd.DataFrame(values, dates, ["a", "b", "<i>$c", "=d", "é"])
    frame.to_csv(path)
    return frame


@pytest.mark.slow
def test_a_file_is_fitted_saved_and_reported(command, tmp_path):
    frame = write_panel(tmp_path / "mes données.csv")
    options = ("model=pca", "model.n_factors=2", "data.start=2000-07", "data.drop=[b]")
    run = command(*PLAIN, f"data.path={tmp_path / 'mes données.csv'}", *options)
    fit = PCA(n_factors=2).fit(frame.iloc[6:].drop(columns="b"), backend="tensor")
    factors = pd.read_csv(run.out / "factors.csv", index_col=0)
    np.testing.assert_allclose(factors, fit.factors.cpu())
    assert factors.index[0] == "2000-07"
    assert pd.read_csv(run.out / "loadings.csv", index_col=0).index.tolist() == ["a", "<i>$c", "'=d", "é"]
    torch.testing.assert_close(load(run.out / "fit.safetensors").loadings.cpu(), fit.loadings.cpu())
    page = (run.out / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == len(fit.plot_kinds) and "<i>" not in page
    assert "4 series x 34 periods" in run.stdout and "tensor path" in run.stdout


@pytest.mark.slow
def test_a_batch_of_files_goes_on_past_a_bad_one(command, tmp_path, undrawn):
    (tmp_path / "files").mkdir()
    write_panel(tmp_path / "files/east.csv").assign(a=1.0).to_csv(tmp_path / "files/east.csv")
    west = write_panel(tmp_path / "files/west.csv", 1)
    run = command(*PLAIN, f"data.path={tmp_path / 'files'}", "model=pca")
    factors = pd.read_csv(run.out / "factors.csv", index_col=[0, 1])
    np.testing.assert_allclose(factors, PCA().fit(west, backend="tensor").factors.cpu())
    assert factors.index[0][0].startswith("west")
    assert "series 'a' is constant" in pd.read_csv(run.out / "panels.csv")["failure"][0]


@pytest.mark.slow
def test_a_model_can_take_a_target_and_a_checkpoint(command, tmp_path, undrawn):
    write_panel(tmp_path / "panel.csv")
    model = ("~model", "+model={_target_:tests.runs.test_fit.Hooked}")
    run = command(*PLAIN, f"data.path={tmp_path / 'panel.csv'}", *model, "target=b")
    assert (run.out / "checkpoint").read_text() == "['b'] on 4"


@pytest.mark.parametrize("option", ["target=a", "horizon=2"])
def test_an_option_that_the_model_cannot_use_is_refused(command, tmp_path, option):
    write_panel(tmp_path / "panel.csv")
    assert option in command(*PLAIN, f"data.path={tmp_path / 'panel.csv'}", "model=pca", option, code=1).stderr


@pytest.mark.slow
def test_each_cell_of_a_sweep_of_fits_gets_a_folder_with_its_forecasts(command, tmp_path, undrawn):
    write_panel(tmp_path / "panel.csv")
    options = ("model=dynamic", "model.max_iter=2", "model.n_factors=1,9", "horizon=3")
    run = command("-m", *PLAIN, f"data.path={tmp_path / 'panel.csv'}", *options, code=1)
    (forecast,) = run.out.glob("n_factors=1-*/forecast.csv")
    assert pd.read_csv(forecast, index_col=0).index.tolist() == ["2003-05", "2003-06", "2003-07"]
    assert "failed: model.n_factors=9" in run.stderr


def test_a_fit_does_not_write_over_its_own_input(command, tmp_path):
    write_panel(tmp_path / "series.csv")
    before = (tmp_path / "series.csv").read_bytes()
    assert "series.csv could be lost" in command(*PLAIN, f"data.path={tmp_path / 'series.csv'}", out=".", code=1).stderr
    assert (tmp_path / "series.csv").read_bytes() == before


@pytest.mark.slow
def test_forecasts_of_an_earlier_command_do_not_outlive_their_fit(command, tmp_path, monkeypatch):
    monkeypatch.setattr("torchfactor.runs.fit._figures", lambda _: {})
    write_panel(tmp_path / "a.csv")
    options = (*PLAIN, f"data.path={tmp_path / 'a.csv'}", "model.max_iter=1")
    assert list(command(*options, "horizon=2").out.glob("forecast*"))
    assert not list(command(*options).out.glob("forecast*"))


@pytest.mark.slow
def test_the_outlier_rule_spares_the_excluded_periods(command, tmp_path, undrawn):
    frame = monthly()
    frame.loc["2002-04":"2002-05"], frame.loc["2001-01", "a1"] = -90.0, 90.0
    frame.to_csv(tmp_path / "crash.csv", index_label="date")
    options = ["model=pca", "model.exclude=[[2002-04,2002-05]]", "data.outliers=10"]
    run = command("task=fit", f"data.path={tmp_path / 'crash.csv'}", *options)
    assert "2002-04 to 2002-05" in run.stdout
    assert torchfactor.load(run.out / "fit.safetensors").sample.data.isnan().nonzero().tolist() == [[12, 0]]
