"""Workbooks, arrays, several files at once, and the limits."""

import datetime
import gzip
import io
import logging
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests.data.test_layouts import CLEAN, EXPECTED
from tests.data.writers import write_workbook
from torchfactor import PCA, TorchfactorError, read_panel
from torchfactor.core import limits
from torchfactor.core.errors import LimitError
from torchfactor.data.read import read_cells, read_one

TEXT = CLEAN.replace("¶", "\n").encode()
SHEET = [
    [],
    ["", "Title"],
    ["", "", "a", "b"],
    ["", datetime.date(2019, 11, 30), 1.5, -2],
    ["", datetime.date(2019, 12, 31), "NA", "1.234,5"],
    ["", datetime.date(2020, 1, 31), 3.25, 4],
]
NOTES = [["Read me"], ["March 2020", "Revised"], ["Version", 2]]


def workbook(sheets, extra=""):
    return write_workbook(io.BytesIO(), sheets, extra).getvalue()


def test_the_one_sheet_with_series_is_found_whatever_the_file_is_called(read):
    panel = read(workbook({"notes": NOTES, "data": SHEET}))
    assert_frame_equal(panel.frame, EXPECTED)
    assert "sheet 'data'" in panel.describe()


def test_two_sheets_with_series_need_the_option(read):
    content = workbook({"old": SHEET[:-1], "new": SHEET})
    with pytest.raises(TorchfactorError, match=r"'old', 'new'.*`sheet`"):
        read(content)
    assert len(read(content, sheet="new").frame) == len(read(content, sheet=2).frame) == 3
    with pytest.raises(TorchfactorError, match="no sheet 'newest'"):
        read(content, sheet="newest")


def test_a_fault_in_a_sheet_has_the_sheets_row_and_column(read):
    with pytest.raises(TorchfactorError, match="row 7, column 4: 'soon'"):
        read(workbook({"data": [*SHEET, ["", datetime.date(2020, 2, 29), 1, "soon"]]}))


def test_gzip_is_unpacked(read):
    assert_frame_equal(read(gzip.compress(TEXT)).frame, EXPECTED)


def test_parquet_keeps_numbers_as_names_and_reads_time_across(read):
    undated = pd.DataFrame(EXPECTED.to_numpy(), columns=["3", "12"])
    assert_frame_equal(read(undated.to_parquet()).frame, undated)
    assert_frame_equal(read(EXPECTED.rename(index=str).T.to_parquet()).frame, EXPECTED)


def array_file(array, **options):
    stream = io.BytesIO()
    np.save(stream, array, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [workbook({"data": SHEET}), EXPECTED.to_parquet(), gzip.compress(TEXT), array_file(np.ones((9, 9)))],
    ids=["xlsx", "parquet", "gzip", "npy"],
)
def test_a_truncated_file_is_refused(read, content):
    with pytest.raises(TorchfactorError, match="damaged"):
        read(content[: len(content) // 2])


def test_an_array_is_a_panel_or_a_batch_and_is_never_unpickled(read):
    stack = np.random.default_rng(0).normal(size=(3, 20, 4))
    np.testing.assert_array_equal(read(array_file(stack[0])).frame, stack[0])
    np.testing.assert_array_equal(read(array_file(stack[0].T), layout="across").frame, stack[0])
    np.testing.assert_allclose(PCA(1).fit(read(array_file(stack))).factors.cpu(), PCA(1).fit(stack).factors.cpu())
    for array in (np.array([{}]), np.ones((2, 2, 2, 2)), np.ones((3, 2), complex)):
        with pytest.raises(TorchfactorError, match="numbers"):
            read(array_file(array, allow_pickle=True))


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "pays [été]"
    folder.mkdir()
    rng = np.random.default_rng(0)
    for number in (10, 2, 1):
        index = pd.period_range("2000", periods=20 + number, freq="Q")
        frame = pd.DataFrame(rng.normal(size=(len(index), 3)), index, list("abc"))
        frame.assign(**{"c": 1.0} if number == 2 else {}).to_csv(folder / f"n° {number}.csv")
    for other in ("README.txt", ".hidden.csv", "~$lock.xlsx", "plot.png"):
        (folder / other).write_text("not data")
    return folder


@pytest.mark.slow
def test_a_folder_or_glob_is_a_batch_in_natural_order(folder):
    batch = read_panel(folder)
    assert batch.names == ["n° 1.csv", "n° 2.csv", "n° 10.csv"] == read_panel(folder / "n*.csv").names
    assert PCA(1).fit(batch).failed.tolist() == [False, True, False]
    assert batch.describe().startswith("3 panels of 21 to 30 periods")
    assert [len(panel.frame) for panel in batch.transformed(2, start=2001)] == [17, 18, 26]
    with pytest.raises(TorchfactorError, match="a batch of 3"):
        read_one(folder)


def test_a_series_dropped_from_one_panel_leaves_all(folder):
    assert [list(panel.frame) for panel in read_panel(folder, drop_constant=True)] == [["a", "b"]] * 3


def test_a_list_of_files_is_joined_by_date(tmp_path):
    paths = [tmp_path / name for name in ("m.csv", "q.csv", "y.csv")]
    for path, text in zip(paths, (TEXT.decode(), "date,q\n2019Q3,7\n2019Q4,8", "year,y\n2019,9"), strict=True):
        path.write_text(text)
    panel = read_panel(paths)
    assert panel.ratios == {"q": 3, "y": 12}
    assert_frame_equal(panel.frame.loc["2019-11":, ["a", "b"]], EXPECTED)
    assert panel.frame.loc["2019-12", ["q", "y"]].tolist() == [8, 9] and panel.frame.loc["2019-09", "q"] == 7
    assert list(read_panel(paths, series=["y", "a"]).frame) == ["y", "a"]
    with pytest.raises(TorchfactorError, match="'q' is a duplicate"):
        read_panel([paths[1], paths[1]])


@pytest.mark.parametrize("path", ["absent.csv", "absent*.csv", "", [], None, "n" * 300, "a\0b"])
def test_a_path_that_names_nothing_gets_a_plain_error(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TorchfactorError):
        read_panel(path)


def test_reading_is_logged_in_one_line(read, caplog):
    with caplog.at_level(logging.INFO, "torchfactor"):
        panel = read(CLEAN)
    assert caplog.messages == [f"Read {panel.describe()}"]


def peak_memory_until_refused(read, content):
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="limit"):
            read(content)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "content",
    [
        workbook({"data": SHEET}, '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'),
        b"," * 20_000 + b"\n1,2" * 20_000,
    ],
    ids=["far cell", "one wide row"],
)
def test_a_small_file_that_spans_too_many_cells_is_refused_before_allocating(read, content):
    assert peak_memory_until_refused(read, content) < 20e6


@pytest.mark.slow
def test_files_are_measured_before_they_are_read(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100_000)
    archive = io.BytesIO(workbook({"data": SHEET}))
    with zipfile.ZipFile(archive, "a", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("xl/sharedStrings.xml", b" " * 20_000_000)
    for content in (TEXT * 2000, gzip.compress(b" " * 20_000_000), archive.getvalue()):
        assert peak_memory_until_refused(read, content) < 15e6


def test_the_panel_that_a_file_implies_is_limited_too(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PANEL_CELLS", 100)
    with pytest.raises(LimitError):
        read("date,a,b¶2000-01,1,2¶2010-01,3,4", frequency="M")
    with pytest.raises(LimitError):
        read(array_file(np.ones((11, 10))))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16-le", "utf-32"])
def test_a_table_of_words_is_decoded_like_a_panel(tmp_path, encoding):
    path = tmp_path / "groups.csv"
    path.write_bytes("sep=;\r\nseries;group, wide\r\n\r\n007; Öl\r\nNA;\r\n".encode(encoding))
    assert read_cells(path).to_numpy().tolist() == [["series", "group, wide"], ["007", "Öl"], ["NA", ""]]
