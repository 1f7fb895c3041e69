import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from torchfactor import TorchfactorError, TorchfactorWarning
from torchfactor.models.common.blocks import freeze_blocks, resolve_blocks

NAMES = ["de_ip", "fr_ip", "de_cpi", "fr_cpi", "oil"]
COUNTRIES = {"de": [0, 2], "fr": [1, 3]}
TOPICS = {"cpi": [2, 3], "ip": [0, 1]}
PAIRS = [("de", "ip"), ("fr", "ip"), ("de", "cpi"), ("fr", "cpi"), None]


def resolve(option, names=NAMES, **options):
    frozen = freeze_blocks(option)
    assert freeze_blocks(frozen) == frozen
    return resolve_blocks(frozen, names, **options)


@pytest.mark.parametrize(
    "option",
    [
        ["de", "fr", "de", "fr", None],
        np.array(["de", "fr", "de", "fr", ""]),
        pd.Series(["de", "fr", "de", "fr", np.nan]),
        pd.Series({"fr_ip": "fr", "de_ip": "de", "de_cpi": "de", "fr_cpi": "fr"}),
        {"fr_ip": "fr", "de_ip": "de", "de_cpi": "de", "fr_cpi": "fr"},
        {"de": ["de_cpi", "de_ip"], "fr": ["fr_ip", "fr_cpi"]},
        OmegaConf.create({"de": ["de_cpi", "de_ip"], "fr": "^fr_"}),
        "^(..)_",
        "de|fr",
        {"pattern": "^(..)_"},
        re.compile("^(DE|FR)", re.IGNORECASE),
        pd.DataFrame({"country": ["fr", "de", "de", "fr"]}, ["fr_ip", "de_ip", "de_cpi", "fr_cpi"]),
        pd.DataFrame({"de": [1, 0, 1, 0, 0], "fr": [0, 1, 0, 1, 0]}, NAMES),
    ],
)
def test_every_form_gives_the_same_blocks(option):
    assert resolve(option).partitions() == [COUNTRIES]


@pytest.mark.parametrize(
    "option",
    [
        PAIRS,
        dict(zip(NAMES, PAIRS, strict=True)),
        "^(?P<country>..)_(?P<topic>.+)",
        {"de": "^de", "cpi": "cpi", "fr": "^fr", "ip": "_ip"},
        {"country": {"de": "^de", "fr": "^fr"}, "topic": {"cpi": "cpi", "ip": "_ip"}},
    ],
)
def test_several_groupings(option):
    blocks = resolve(option)
    assert blocks.partitions() == [COUNTRIES, TOPICS]
    assert blocks.members() == COUNTRIES | TOPICS


def test_paths_and_trees():
    tree = resolve({"de": {"real": ["de_ip"], "nominal": ["de_cpi"]}, "fr": ["fr_ip", "fr_cpi"]})
    listed = resolve([("de", "real"), "fr", ("de", "nominal"), ["fr"], None])
    assert tree.paths() == listed.paths() == [("de", "real"), ("fr",), ("de", "nominal"), ("fr",), ()]
    assert list(tree.nodes()) == [("de",), ("de", "real"), ("de", "nominal"), ("fr",)]
    assert tree.partitions() == [COUNTRIES, {"de/real": [0], "de/nominal": [2]}]


def test_numbered_series_and_labels():
    expected = [{"0": [0, 1], "1": [2, 3]}]
    for option in (
        torch.tensor([0, 0, 1, 1]),
        [0.0, 0, 1, 1],
        {0: [0, 1], 1: [2, 3]},
        {0: 0, 1: 0, 2: 1, 3: 1},
    ):
        assert resolve(option, range(4)).partitions() == expected
    crossed = resolve([(0, 0), (0, 1), (1, 0), (1, 1)], range(4)).partitions()
    assert crossed[1] == {"block 2: 0": [0, 2], "block 2: 1": [1, 3]}
    assert list(resolve([10, 9, 2], range(3)).members()) == ["2", "9", "10"]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(["a", "b", "NA", None]), min_size=2, max_size=8).filter(any), st.randoms())
def test_a_mapping_follows_its_series_in_any_order(labels, random):
    mapping = {f"s{n}": label for n, label in enumerate(labels)}
    names = random.sample(list(mapping), len(labels))
    assert resolve(mapping, names).labels == tuple((mapping[name],) for name in names)


@pytest.mark.parametrize(
    "text",
    [
        "id;Group;name\n1;de;DE.IP\n2;fr;fr_ip\n3;de;de_cpi\n4;fr;fr_cpi\n5;fr;discontinued\n",
        "de_ip,de\nfr_ip,fr\nde_cpi,de\nfr_cpi,fr\n",
        "name,code,land,note\nde_ip,5,de,a\nfr_ip,5,fr,b\nde_cpi,5,de,c\nfr_cpi,5,fr,d\n",
    ],
)
def test_a_file_is_read_once_and_may_differ_from_the_data(tmp_path, text):
    file = tmp_path / "groups.csv"
    file.write_text(text)
    frozen = freeze_blocks(str(file))
    file.unlink()
    copy = type(frozen)(**dataclasses.asdict(frozen))
    with pytest.warns(TorchfactorWarning, match="'oil'"):
        assert resolve_blocks(copy, NAMES, warn=True).partitions() == [COUNTRIES]


def test_columns_of_a_file_can_be_named(tmp_path):
    file = tmp_path / "groups.csv"
    file.write_text("name,land,topic\nde_ip,de,ip\nfr_ip,fr,ip\nde_cpi,de,cpi\nfr_cpi,fr,cpi\n")
    assert resolve(file).groupings == ("land", "topic")
    assert resolve({"file": file, "columns": "topic", "series": "name"}).partitions() == [TOPICS]
    with pytest.raises(TorchfactorError, match="no column 'sector'"):
        resolve({"file": file, "columns": ["sector"]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,group\nde_ip,de\nit_ip,it\n", "block 'it' of groups.csv matches no series"),
        ("name,group\nde_ip,de\nde_ip,fr\n", "'de_ip' twice"),
        ("name,group\nx,de\n", "none of the data's series"),
        ("name,a,b\nde_ip,3,4\nfr_ip,5,6\n", "looks like labels"),
        ("name\nde_ip\n", "needs a column"),
        ("", "is empty"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "groups.csv").write_text(text)
    with pytest.raises(TorchfactorError, match=message):
        resolve(tmp_path / "groups.csv")


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (["a", "b"], "2 labels, but the data have 5"),
        ({"de": ["de_ip"], "it": ["it_ip"]}, "block 'it' matches no series"),
        ({"de": ["de_ip"], "it": []}, "block 'it' matches no series"),
        ({"de": "^de", "it": "^it"}, "block 'it' matches no series"),
        ({"de": ["de_ip", "de_gdp"]}, "'de' lists 'de_gdp'"),
        ({"de_ip": "de", "it_ip": "it"}, "'it' to 'it_ip'"),
        ("^(it)_", "matches no series"),
        ("(", "not a regular expression"),
        ("nowhere.csv", "does not exist"),
        ([None] * 5, "no series in any block"),
        ([{"a": 1}] * 5, "text or a number"),
        (3, "one label per series"),
        (None, "one label per series"),
    ],
)
def test_bad_options(option, message):
    with pytest.raises(TorchfactorError, match=message):
        resolve(option)


def test_published_files(data_dir):
    fred = data_dir / "fred"
    monthly = pd.read_csv(fred / "md_2019M09.csv", nrows=0).columns[1:]
    with pytest.warns(TorchfactorWarning, match="1 series.*AMBSL"):
        assert len(resolve(fred / "md_groups.csv", monthly, warn=True).members()) == 8
    quarterly = pd.read_csv(fred / "qd_2020Q3.csv", nrows=0).columns[1:]
    assert all(resolve(fred / "qd_groups.csv", quarterly).paths())
    spec = data_dir / "frbny" / "Spec_US_example.xls"
    table = pd.read_excel(spec, engine="calamine")
    members = resolve(spec, table["SeriesID"]).members()
    assert list(members) == ["Global", "Soft", "Real", "Labor"]
    assert members["Labor"] == table.index[table["Block4-Labor"] == 1].tolist()


@pytest.mark.parametrize("kind", [np.array, torch.tensor, lambda rows: np.array(rows, dtype=bool)])
def test_a_matrix_of_flags_has_one_block_per_column(kind):
    flags = [[1, 1, 0], [1, 0, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0]]
    assert resolve(kind(flags)).members() == {"0": [0, 1, 2, 3, 4], "1": [0, 2], "2": [1, 3]}
    assert resolve(kind([[1, 0], [0, 1], [1, 0], [0, 1], [0, 1]])).partitions() == [{"0": [0, 2], "1": [1, 3, 4]}]


def test_crossed_columns_of_zeros_and_ones_are_labels_and_unclear_ones_are_refused():
    crossed = resolve([(0, 0), (0, 1), (1, 0), (1, 1), (1, 1)])
    assert [list(part.values()) for part in crossed.partitions()] == [[[0, 1], [2, 3, 4]], [[0, 2], [1, 3, 4]]]
    with pytest.raises(TorchfactorError, match="labels or memberships"):
        resolve([(0, 0), (0, 0), (0, 1), (1, 0), (1, 0)])
