import subprocess
import sys
from dataclasses import fields
from inspect import signature
from pathlib import Path

import pytest

from torchfactor import Panel, read_panel
from torchfactor.cli import main
from torchfactor.runs.build import build
from torchfactor.runs.compose import Composer, parse_arguments
from torchfactor.runs.plan import make_plan

CONF = Path(__file__).parent / "conf"


def plan(*arguments):
    with Composer(parse_arguments(["--config-dir", str(CONF), *arguments])) as composer:
        return make_plan(composer)


def keys(*arguments):
    return [tuple(cell.keys.values()) for cell in plan(*arguments).cells]


@pytest.mark.slow
def test_the_quickstart_runs_unless_the_command_chooses_something_else():
    assert len(plan().cells) == len(plan("replications=5", "device=cpu").cells) == 3
    (cell,) = plan("model=pca", "design.n_factors=3").cells
    assert list(cell.config["estimators"]) == ["pca"]
    assert cell.config["estimators"]["pca"]["n_factors"] == 3


@pytest.mark.slow
def test_configs_offer_every_option_with_its_default():
    for cell in plan("-m", "model=pca,static,dynamic", "design.n_factors=1").cells:
        (node,) = cell.config["estimators"].values()
        model = build(node)
        assert model == type(model)()
        assert set(node) == {"_target_", *(field.name for field in fields(model))}
    offered = set(plan("task=fit").config["data"])
    assert offered >= {*signature(read_panel).parameters, *signature(Panel.transformed).parameters} - {"self"}


@pytest.mark.slow
def test_a_grid_multiplies_a_list_of_cells():
    cells = plan("experiment=listed").cells
    assert [cell.label for cell in cells[:2]] == [
        "design.n_periods=50, design.n_series=20, model=pca",
        "design.n_periods=50, design.n_series=20, model=static",
    ]
    assert [cell.config["replications"] for cell in cells] == [1000, 1000, 7, 7, 1000, 1000]


@pytest.mark.slow
def test_the_command_line_selects_listed_cells_or_replaces_their_values():
    assert keys("experiment=listed", "model=pca", "design.n_series=40") == [(50, 40, "pca"), (90, 40, "pca")]
    assert keys("experiment=listed", "model=pca", "design.n_series=33") == [(50, 33, "pca"), (90, 33, "pca")]
    assert {cell.config["replications"] for cell in plan("experiment=listed", "replications=7").cells} == {7}
    assert keys("+experiment=toy", "design.size=range(1,4)") == [(1,), (2,), (3,)]


@pytest.mark.slow
def test_the_default_folder_follows_what_is_computed():
    same = plan("-m", "design.n_series=5,6").out
    assert plan("-m", "design.n_series=6,5", "replications=3", "shards=2").out == same
    assert plan("-m", "design.n_series=5,6", "seed=1").out != same


@pytest.mark.slow
def test_values_need_no_quotes_for_hydra():
    config = plan("task=fit", "data.path=mes données (2).csv", "data.series=[Öl, S&P 500]", "out=007").config
    assert (config["data"]["path"], config["data"]["series"]) == ("mes données (2).csv", ["Öl", "S&P 500"])
    assert config["out"] == "007"
    config = plan("task=fit", "data.frequencies={Öl:Q, 'a:b': M}").config
    assert config["data"]["frequencies"] == {"Öl": "Q", "a:b": "M"}


def test_paths_and_months_that_look_like_numbers_stay_text():
    config = plan("task=fit", "data.path=007", "data.start=2012.10", "data.end=30", "description=2020").config
    assert [config["data"][key] for key in ("path", "start", "end")] == ["007", "2012.10", 30]
    assert config["description"] == "2020"


def test_paths_with_accents_can_be_swept():
    assert keys("-m", "task=fit", "data.path=de.csv,côte (2).csv") == [("de.csv",), ("côte (2).csv",)]
    assert plan("task=fit", "data.path=côte, nord.csv").config["data"]["path"] == "côte, nord.csv"


def test_a_mistake_leaves_no_default_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["task=fit", "data.path=nowhere.csv"]) == 1
    assert not list(tmp_path.glob("outputs/*"))


@pytest.mark.slow
def test_a_missing_device_is_refused_even_when_the_run_is_finished(tmp_path, capsys, unplotted):
    sweep = ["model=pca", "replications=8", f"out={tmp_path}"]
    assert main(sweep) == main(sweep) == 0
    assert "already holds every replication" in capsys.readouterr().out
    assert main([*sweep, "device=cuda:99"]) == 1
    assert "device=cuda:99" in capsys.readouterr().err


@pytest.mark.slow
def test_a_failed_shard_leaves_the_record_to_the_others(command):
    assert (command("model=pca", "shards=2", "shard=0", "device=cuda:99", code=1).out / "run.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("design.n_serie=3", "did you mean design.n_series?"),
        ("-m design.n_serie=3,4", "did you mean design.n_series?"),
        ("model=pcb", "there is no model 'pcb'; choose from"),
        ("model=pca,static", "add -m"),
        ("experiment=toy model.n_factors=2", "would have no effect"),
        ("replications=0", "replications must be a whole number"),
        ("shards=2 shard=2", "shard must be at most 1"),
        ("device=gpu", "device must be"),
        ("model=pca device=cuda:99", "device=cuda:99"),
        ("model=pca model.n_factors=0", "estimator pca: n_factors must be"),
        ("model=pca +model.colour=1", "has no option 'colour'"),
        ("model._target_=no.Such", "cannot import _target_ 'no.Such'"),
        ("task=fit", "add data.path=FILE"),
        ("task=fit data.path=nowhere.csv", "nowhere.csv"),
        ("task=report", "is not a run folder"),
        ("task=study", "study._target_ needs a value"),
        ("hydra.run.dir=here", "out=here"),
        ("model=pca model.n_factors=from_design:blocks", "DynamicDesign has no blocks"),
        ("data.path=a.csv", "add task=fit"),
        ("-m model=dynamic,pca model.lags=2", "PCA has no such option"),
        ("-m task=fit data.path=glob(*.csv)", "gives no values"),
        ("estimators=pca", "-m model=a,b"),
        ("estimators=[pca,static]", "not the list [pca,static]"),
        ("model=pca metrics=trace_r2", "show=[a,b]"),
        ("design=null", "design cannot be null"),
        ("title=[draft]", "title must be text"),
        ("fit", "key=value"),
        ("--fit", "there is no flag --fit"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_the_folder_free(command, arguments, message):
    run = command(*arguments.split(), code=1)
    assert run.stderr.startswith("error: ") and run.stderr.count("\n") == 1
    assert message in run.stderr
    assert not (run.out / "run.json").exists()


@pytest.mark.slow
def test_help_and_errors_in_the_config_do_not_import_torch(tmp_path):
    script = """
import sys
from torchfactor.cli import main
codes = [main(line.split()) for line in ("--help", "--cfg job", "desing=x", "replications=0", "task=fit")]
assert codes == [0, 0, 1, 1, 1], codes
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "experiment: " in done.stdout and "n_series" in done.stdout
