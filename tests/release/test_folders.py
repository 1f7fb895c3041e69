"""What the release wrote opens, and the same command goes on with it after the defaults have changed."""

import json
import shlex
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import torchfactor
from torchfactor.cli import main
from torchfactor.models.common.block_tables import BlockTable
from torchfactor.runs.changes import EARLIER_DEFAULTS, OLD_SPELLINGS
from torchfactor.runs.compose import PACKAGED, Composer, parse_arguments
from torchfactor.runs.plan import make_plan

FIXTURES = Path(__file__).parent.parent / "fixtures"
RUNS = FIXTURES / "runs_format_1"
BACKTEST = f"outputs/{next(RUNS.glob('outputs/*')).name}"
TABLES = {"sweep_format_1": "summary.csv", "fit": "factors.csv", BACKTEST: "forecasts.csv", "nowcast": "nowcast.csv"}
pytestmark = pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")


@pytest.fixture
def copies(tmp_path, monkeypatch, unplotted):
    shutil.copytree(RUNS, tmp_path, dirs_exist_ok=True)
    shutil.copytree(FIXTURES / "sweep_format_1", tmp_path / "sweep_format_1")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def later(copies, tmp_path, monkeypatch):
    """Stand in for a later release, with new keys, a changed default and a new metric set."""
    conf = shutil.copytree(PACKAGED, tmp_path / "conf")
    for file in ("model/pca.yaml", "model/dynamic.yaml"):
        text = (conf / file).read_text()
        assert "standardize: true" in text
        (conf / file).write_text(text.replace("\nstandardize: true", "\nstandardize: false") + "added: 1\n")
    for file, old, new in [
        ("config.yaml", "seed: 0", "seed: 1\nadded: 1"),
        ("task/simulate.yaml", "\nmetrics:\n", "\nmetrics:\n  added: { _target_: torchfactor.added }\n"),
    ]:
        (conf / file).write_text((conf / file).read_text().replace(old, new))
    create = torchfactor.runs.compose.create_config_search_path
    monkeypatch.setattr("torchfactor.runs.compose.create_config_search_path", lambda _: create(str(conf)))
    monkeypatch.setattr("torchfactor.runs.folder.PACKAGED", conf)


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def words(folder):
    return shlex.split(record(folder)["command"])[1:]


def test_a_fit_with_blocks_from_a_file_opens():
    fit = torchfactor.load(RUNS / "blocks_from_file.safetensors", "cpu")
    assert isinstance(fit.model.blocks, BlockTable)
    expected, found = pd.read_csv(RUNS / "blocks_from_file.csv", index_col=0), fit.to_frames()["factors"]
    assert list(found) == list(expected) and found.to_numpy() == pytest.approx(expected.to_numpy())


def test_the_fit_in_a_folder_opens():
    found = torchfactor.load(RUNS / "fit/fit.safetensors", "cpu").to_frames()["factors"]
    assert found.to_numpy() == pytest.approx(pd.read_csv(RUNS / "fit/factors.csv", index_col=0).to_numpy())
    assert torchfactor.load(RUNS / "nowcast/fit.safetensors", "cpu").model.idiosyncratic == "ar1"


@pytest.mark.slow
@pytest.mark.parametrize("version", ["copies", "later"])
@pytest.mark.parametrize("folder", TABLES)
def test_the_same_command_goes_on(folder, version, request, capsys):
    request.getfixturevalue(version)
    table, parts = Path(folder, TABLES[folder]), set(Path().rglob("*-*.parquet"))
    expected = pd.read_csv(table)
    table.unlink()
    assert main(words(folder)) == 0
    pd.testing.assert_frame_equal(pd.read_csv(table)[expected.columns], expected, rtol=1e-8)
    assert set(Path().rglob("*-*.parquet")) == parts
    if version == "later":
        (line,) = [line for line in capsys.readouterr().out.splitlines() if "keeps its own" in line]
        assert "seed=0" in line and "standardize=true" in line


@pytest.mark.slow
@pytest.mark.usefixtures("later")
def test_a_sweep_grows_with_its_own_values_and_refuses_typed_ones(capsys):
    command = words("sweep_format_1")
    dropped = [word for word in command if word != "design.missing=0.1"]
    for other in ([*command, "seed=1"], [*command, "model.standardize=false"], [*command, "model.added=1"], dropped):
        assert main(other) == 1
        assert "holds a run with another config" in capsys.readouterr().err
    assert main([*command, "replications=7", "model.standardize=true"]) == 0
    assert main([*command, "replications=8"]) == 0
    assert len(list(Path("sweep_format_1/cells").iterdir())) == 2
    assert set(pd.read_csv("sweep_format_1/summary.csv")["n"]) == {8}


@pytest.mark.usefixtures("copies")
def test_a_value_in_the_users_own_file_is_refused(capsys):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/own.yaml").write_text("_target_: torchfactor.PCA\nn_factors: 2")
    assert main([*words("fit"), "--config-dir=mine", "model=own"]) == 1
    assert "model.n_factors: 1 -> 2" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.usefixtures("copies")
def test_a_default_that_changed_in_a_class_is_kept_for_earlier_folders_only(capsys, monkeypatch):
    rows = [*EARLIER_DEFAULTS, ("MeanForecast", "unknown", 1)]
    monkeypatch.setattr("torchfactor.runs.folder.EARLIER_DEFAULTS", rows)
    assert main(words(BACKTEST)) == 1
    printed = capsys.readouterr()
    assert "forecasters.mean.unknown=1" in printed.out and "has no option 'unknown'" in printed.err
    for _ in range(2):
        assert main([*words(BACKTEST), "out=fresh"]) == 0


@pytest.mark.slow
@pytest.mark.usefixtures("copies")
def test_a_renamed_option_is_found_in_a_folder_and_on_the_command_line(monkeypatch):
    monkeypatch.setitem(OLD_SPELLINGS, ("PCA", "iterations"), "max_iter")
    command = [*words("fit"), "model.iterations=7"]
    text = Path("fit/run.json").read_text().replace('max_iter": 500', 'iterations": 7')
    Path("fit/run.json").write_text(text)
    assert main([*command, "model.iterations=8"]) == 1
    assert main(command) == 0
    assert torchfactor.load("fit/fit.safetensors").model.max_iter == 7


@pytest.mark.usefixtures("copies")
def test_the_working_folder_is_importable_only_while_a_command_runs():
    Path("lazy_study.py").write_text("def study(run):\n    from lazy_report import REPORT\n    return REPORT")
    Path("lazy_report.py").write_text("from torchfactor.runs.report import Report\nREPORT = Report('Found', [])")
    assert main(["task=study", "study._target_=lazy_study.study"]) == 0
    assert str(Path.cwd()) not in sys.path


@pytest.mark.parametrize(("setting", "expected"), [("model.starts=3", [3]), ("model.starts=2,3", [2, 3])])
def test_the_old_spelling_of_restarts_works(setting, expected):
    with Composer(parse_arguments(["-m", "task=fit", "model=coincident", setting])) as composer:
        models = [cell.config["model"] for cell in make_plan(composer).cells]
    assert [model["n_starts"] for model in models] == expected and "starts" not in models[0]
