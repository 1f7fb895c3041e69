import pandas as pd
import pytest

import torchfactor
from tests.models.dynamic.cases import monthly_frame
from torchfactor.cli import main
from torchfactor.runs.nowcast import _first_unpublished

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture
def vintages(tmp_path):
    frame = monthly_frame(("gdp",), missing=0)
    frame.iloc[:-1].to_csv(tmp_path / "old.csv", index_label="date")
    frame.to_csv(tmp_path / "new.csv", index_label="date")
    return ["task=nowcast", f"old={tmp_path}/old.csv", f"new={tmp_path}/new.csv", f"out={tmp_path}/out"]


@pytest.mark.slow
def test_the_task_gives_what_the_library_gives(vintages, tmp_path):
    assert main([*vintages, "target=gdp", "model.max_iter=10"]) == 0
    new = torchfactor.read_panel(tmp_path / "new.csv")
    fit = torchfactor.load(tmp_path / "out/fit.safetensors")
    assert fit.structure.slow == [1] and fit.structure.autoregressive
    written = pd.read_csv(tmp_path / "out/nowcast.csv").iloc[0]
    assert written["target"] == "gdp 2005-12"
    assert written["upper"] == pytest.approx(float(fit.apply(new).forecast(0, backcasts=1).upper[0, 1]))


@pytest.mark.parametrize(
    ("arguments", "spec", "message"),
    [
        ([], None, "needs target=SERIES"),
        (["target=gnp"], None, "no series 'gnp'"),
        (["target=gdp", "period=never"], None, "period 'never'"),
        (["target=gdp"], "Name,Block1\ngdp,1\n", "needs a column SeriesID"),
        (["target=gdp"], "SeriesID,Block1\ngdp,yes\n", "must hold 0 or 1"),
    ],
)
def test_mistakes_get_one_line(vintages, tmp_path, capsys, arguments, spec, message):
    if spec:
        (tmp_path / "spec.csv").write_text(spec)
        arguments = [*arguments, f"spec={tmp_path}/spec.csv"]
    assert main([*vintages, "model.max_iter=1", *arguments]) != 0
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_new_york_fed_example(data_dir, tmp_path):
    files = {"old": "2016-12-16.xls", "new": "2016-12-23.xls", "spec": "Spec_US_example.xls"}
    given = [f"{key}={data_dir / 'frbny' / name}" for key, name in files.items()]
    assert main(["task=nowcast", *given, "target=GDPC1", f"out={tmp_path}"]) == 0
    nowcast, releases, blocks = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("nowcast", "releases", "by_block"))
    assert set(releases["series"]) == {"DGORDER", "DSPIC96", "PCEPILFE", "PCEPI", "PCEC96"}
    assert blocks["total"].sum() == pytest.approx((nowcast["new"] - nowcast["old"])[0], abs=1e-9)
    assert torchfactor.load(tmp_path / "fit.safetensors").factor_names == ["global", "Soft", "Real", "Labor"]
    assert "2016Q4" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("rows", [pd.period_range("2000-01", periods=24, freq="M"), pd.RangeIndex(24)])
@pytest.mark.parametrize("length", [18, 24])
def test_the_default_period_is_a_whole_one_of_the_target_s_later(rows, length):
    frame = pd.DataFrame({"half": pd.Series([1.0, 2.0, 3.0], rows[[5, 11, 17]])}, rows[:length])
    assert _first_unpublished(torchfactor.Panel(frame, ratios={"half": 6}), "half") == rows[23]


def nowcast_of(tmp_path, old, new, *arguments):
    for name, frame in {"old": old, "new": new}.items():
        frame.to_csv(tmp_path / f"{name}.csv", index_label="date")
    files = [f"{key}={tmp_path / key}.csv" for key in ("old", "new")]
    assert main(["task=nowcast", *files, f"out={tmp_path}/out", "target=gdp", "model.max_iter=10", *arguments]) == 0
    return pd.read_csv(tmp_path / "out/nowcast.csv").iloc[0], torchfactor.load(tmp_path / "out/fit.safetensors")


@pytest.mark.slow
@pytest.mark.parametrize("known", [0, 1])
def test_the_outlier_rule_keeps_a_crash_from_the_parameters_but_not_from_the_nowcast(tmp_path, capsys, known):
    frame = monthly_frame(("gdp",), missing=0).iloc[:-1]
    frame.iloc[-2:, frame.columns != "gdp"] = -200.0
    written, fit = nowcast_of(tmp_path, frame.iloc[: known - 2], frame, "data.outliers=10")
    assert "the nowcast uses them" in capsys.readouterr().err
    assert not (fit.sample.data == -200).any()
    expected = fit.apply(torchfactor.read_panel(tmp_path / "new.csv")).forecast(1).mean[0, 1]
    assert written["new"] == pytest.approx(float(expected))
    assert written["revisions"] == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("named", [False, True])
def test_series_come_and_go_between_vintages(tmp_path, capsys, named):
    frame = monthly_frame(("gdp",), missing=0).rename(columns=str)
    gone, added = frame.columns[-2:]
    old, new = frame.iloc[:-2].drop(columns=added), frame.iloc[:-1].drop(columns=gone)
    written, fit = nowcast_of(tmp_path, old, new, *[f"data.series={frame.columns.tolist()}"] * named)
    said = capsys.readouterr().err
    assert f"lacks '{gone}', whose values count as withdrawn" in said and f"not fitted to '{added}'" in said
    assert written["new"] == pytest.approx(float(fit.apply(new.assign(**{gone: float("nan")})).forecast(1).mean[0, 1]))
    assert set(pd.read_csv(tmp_path / "out/revisions.csv", dtype=str)["series"]) == {gone}
