"""Whatever a release offered is still there. Additions pass."""

import json
from pathlib import Path

import pytest

import torchfactor
from tests.release import surface
from torchfactor.core.errors import OptionError
from torchfactor.runs.changes import EARLIER_DEFAULTS

RELEASES = {file.stem: json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("*.json"))}
pytestmark = pytest.mark.parametrize("release", RELEASES.values(), ids=list(RELEASES))


def losses(released, present):
    found = {owner: surface.lost(members.split(), present.get(owner, [])) for owner, members in released.items()}
    return [f"{owner}: {loss}" for owner, listed in found.items() for loss in listed]


def lost_paths(release):
    paths = [owner for owner in release["paths"] if "(" not in owner]
    return losses(release["paths"], {k: v for path in paths for k, v in surface.describe_path(path).items()})


def test_names_and_arguments_are_kept(release):
    assert not lost_paths(release)
    assert {name for name in release["paths"] if "." not in name} - {"conf"} <= set(torchfactor.__all__)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")
def test_results_keep_their_members_and_tables(release):
    present = {}
    for name in dict.fromkeys(owner.split()[0] for owner in release["fits"]):
        present |= {owner: " ".join(members).split() for owner, members in surface.describe_fit(name).items()}
    assert not losses(release["fits"], present)


def refused_keys(choice, keys):
    refused = []
    for key in sorted(set(filter(None, keys.split("|"))) - set(surface.config_keys(choice))):
        try:
            surface.config_keys(choice, f"{key}=1")
        except OptionError:
            refused.append(f"{choice} {key}")
    return refused


@pytest.mark.slow
def test_config_keys_are_accepted(release):
    assert not [key for choice, keys in release["configs"].items() for key in refused_keys(choice, keys)]


def test_a_changed_default_is_recorded_for_stored_runs(release):
    recorded = [(name, option, json.dumps(value)) for name, option, value in EARLIER_DEFAULTS]
    for path, listed in release["defaults"].items():
        present = surface.defaults(path)
        for option, value in json.loads(listed).items():
            if present.get(option, value) != value:
                entry = (path.rpartition(".")[2], option, json.dumps(value))
                assert entry in recorded, "add it to EARLIER_DEFAULTS in runs/changes.py"


@pytest.mark.slow
def test_a_loss_is_noticed(release, monkeypatch):
    monkeypatch.delattr("torchfactor.runs.run.Run.watch")
    monkeypatch.setattr("torchfactor.runs.files.data_file", lambda publisher, name: None)
    assert [loss.partition(":")[0] for loss in lost_paths(release)] == ["runs.files.data_file", "runs.run.Run"]
    assert refused_keys("model=pca", "model.tol|model.gone") == ["model=pca model.gone"]
    for kept in ("f(a,b=,c=)", "f(a=,b=,d=,*,e=,c=)"):
        assert not surface.lost(["f(a,b=,*,c=)"], [kept, "g"])
    for broken in ("f(a,d=,b=,*,c=)", "f(a,*,b=,c=)", "f(a,b,*,c=)", "f(a,b=)", "f(a,b=,*,c=,d)", "f(a,/,b=,c=)", "f"):
        assert surface.lost(["f(a,b=,*,c=)"], [broken])
