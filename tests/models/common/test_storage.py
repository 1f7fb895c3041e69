import dataclasses
import datetime
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torchfactor
from tests.fixtures.make_fits import FITS, panel, results
from tests.models.contract import assert_same_fit
from torchfactor import PCA
from torchfactor.core.errors import FormatError
from torchfactor.models.common.base import Model

FIXTURES = sorted((Path(__file__).parents[2] / "fixtures").glob("fits_format_*/*.safetensors"))


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "mes résultats" / "fit.safetensors"
    PCA(2).fit(panel()).save(path)
    return path


def edit(path, change=None, **entries):
    """Rewrite a saved fit's metadata."""
    with safe_open(path, "pt") as stored:
        metadata = stored.metadata()
    tree = json.loads(metadata["fit"])
    if change:
        change(tree)
    tensors = {key: tensor.clone() for key, tensor in load_file(path).items()}
    save_file(tensors, path, metadata | {"fit": json.dumps(tree), **entries})


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_fit_from_an_earlier_release_gives_its_tables_and_forecasts(path, device):
    fit = torchfactor.load(path, device=device)
    assert fit.status.device.type == device
    found = results(fit)
    for key, expected in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-6, atol=1e-9, err_msg=key)
    assert type(fit.model).__name__ in fit.summary()


def test_every_public_model_has_a_fixture():
    exported = [getattr(torchfactor, name) for name in torchfactor.__all__]
    models = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, Model)}
    assert {type(torchfactor.load(path).model) for path in FIXTURES} == models
    assert {path.stem for path in FIXTURES} >= FITS.keys()


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 22, 2, name="t"),
        pd.period_range("1850Q3", periods=6, freq="Q-MAR"),
        pd.bdate_range("2020-01-02", periods=6).to_period("D"),
        pd.date_range("2020-03-27", periods=6, tz="Europe/Paris"),
        pd.Index([datetime.date(2020, 1, day) for day in range(1, 7)]),
        pd.MultiIndex.from_product([[2020, 2021], ["a", "b", "c"]], names=["year", None]),
        pd.Index([0.5, 1.5, 2.5, 3.5, 4.5, np.inf]),
        pd.Index(["=1", "<b>", "$", "é", "\n", 7]),
        pd.interval_range(0, 6),
    ],
    ids=lambda index: type(index).__name__,
)
def test_labels_of_any_kind_come_back(tmp_path, index):
    PCA(1).fit(pd.DataFrame(np.random.default_rng(0).normal(size=(6, 6)), index, index)).save(tmp_path / "fit")
    loaded = torchfactor.load(tmp_path / "fit")
    pd.testing.assert_index_equal(loaded.periods, index)
    pd.testing.assert_index_equal(loaded.series, index)


def test_options_precision_and_failed_panels_come_back(tmp_path):
    fits = PCA("er", max_factors=3, tol=0.01).fit([panel(), panel().assign(b=1.0)], dtype="float32")
    fits.save(tmp_path / "fit")
    loaded = torchfactor.load(tmp_path / "fit")
    assert (loaded.model, loaded.factors.dtype, loaded.problems()) == (fits.model, torch.float32, fits.problems())
    loaded.save(tmp_path / "fit")
    (tmp_path / "fit").write_bytes(b"")
    assert_same_fit(loaded, fits, tolerance=0)


@dataclasses.dataclass(frozen=True)
class Custom(PCA):
    note: str = "mine"


def test_a_users_own_model_loads_once_it_is_imported(tmp_path):
    Custom(1, note="kept").fit(panel()).save(tmp_path / "fit")
    assert torchfactor.load(tmp_path / "fit").model == Custom(1, note="kept")


@pytest.mark.slow
def test_a_fresh_process_finds_the_classes(saved):
    code = "import sys, torchfactor; print(torchfactor.load(sys.argv[1]))"
    done = subprocess.run([sys.executable, "-c", code, saved], capture_output=True, text=True, check=True)
    assert done.stdout.startswith("<PCAFit: 48 periods")


def test_an_option_newer_than_the_file_takes_its_default(saved):
    edit(saved, lambda tree: tree["fields"]["model"]["fields"].pop("restandardize"))
    assert torchfactor.load(saved).model == PCA(2)


@pytest.mark.parametrize(
    ("change", "entries", "message"),
    [
        (None, {"format_version": "2"}, "version 2.*upgrade"),
        (None, {"format": "pt"}, "not a saved fit"),
        (None, {"fit": "{"}, "damaged"),
        (None, {"fit": "[]"}, "holds no fit"),
        (lambda tree: tree["fields"].update(novel=1), {}, "'novel' from a newer release"),
        (lambda tree: tree["fields"].pop("factors"), {}, "lacks the field 'factors'"),
        (lambda tree: tree["fields"]["factors"].update(key="gone"), {}, "damaged"),
        (lambda tree: tree.update({"class": "colorsys:Fit"}), {}, "import that first"),
    ],
)
def test_a_file_that_cannot_be_understood_says_why(saved, change, entries, message, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    edit(saved, change, **entries)
    with pytest.raises(FormatError, match=message):
        torchfactor.load(saved)
    assert "colorsys" not in sys.modules


def test_a_truncated_or_absent_file_says_so(saved):
    whole = saved.read_bytes()
    for length in (0, 5, 100, len(whole) - 1):
        saved.write_bytes(whole[:length])
        with pytest.raises(FormatError, match="truncated"):
            torchfactor.load(saved)
    for path, message in ((saved.with_name("other"), "no such file"), (saved.parent, "folder")):
        with pytest.raises(FormatError, match=message):
            torchfactor.load(path)


def test_a_write_that_runs_out_of_room_leaves_the_earlier_fit(saved):
    resource = pytest.importorskip("resource")
    before, fit, limits = saved.read_bytes(), PCA(3).fit(panel()), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="cannot write"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
            fit.save(saved)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
