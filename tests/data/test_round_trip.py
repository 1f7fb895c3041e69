"""Random panels survive being written in random combinations of layout, spelling and format."""

import csv
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from tests.data.test_dates import SPELLINGS
from tests.data.writers import write_workbook
from torchfactor import TorchfactorError, read_panel

NAMES = ["gdp", "S&P 500", "M2", "prix à la conso", "=1+1", "a,b", "c;d", 'the "rate"', "10y", "$x$", "产出", "x"]


@st.composite
def panels(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    frequency = draw(st.sampled_from("MQY"))
    index = pd.period_range(f"{rng.integers(1975, 1990)}-07", periods=rng.integers(20, 36), freq=frequency)
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=5, unique=True))
    values = (rng.normal(size=(len(index), len(names))) * 10.0 ** rng.integers(0, 6, len(names))).round(2)
    values[1:-1][rng.random(values[1:-1].shape) < draw(st.sampled_from([0, 0.2]))] = np.nan
    return pd.DataFrame(values, index, names)


@st.composite
def tables(draw, frame, number):
    """Lay a panel out as rows of cells."""
    spelling = draw(st.sampled_from(list(SPELLINGS[frame.index.freqstr[0]].values())))
    mark = draw(st.sampled_from(["", "NA", ":", "..", "#N/A", "n/a"]))
    dates = [str(spelling(period)) for period in frame.index]
    cells = [[mark if np.isnan(value) else number(float(value)) for value in row] for row in frame.to_numpy()]
    rows = [[date, *row] for date, row in zip(dates, cells, strict=True)][:: draw(st.sampled_from([1, -1]))]
    header = [draw(st.sampled_from(["date", "", "Stichtag"])), *frame.columns]
    layout = draw(st.sampled_from(["down", "numbered", "reversed", "across", "long"]))
    if layout == "long":
        rows = [[name, row[0], row[k]] for k, name in enumerate(frame.columns, 1) for row in rows]
        header = ["series", "date", "value"]
    rows = [header, *rows]
    if layout == "numbered":
        rows = [[str(position or ""), *row] for position, row in enumerate(rows)]
    if layout == "reversed":
        rows = [[*row[1:], row[0]] for row in rows]
    if layout == "across":
        rows = [list(column) for column in zip(*rows, strict=True)]
    above = draw(st.sampled_from([[], [["Quarterly report"], []], [["Source:", "An agency"], []]]))
    below = draw(st.sampled_from([[], [[""] * len(rows[0])], [[], ["Note: figures are provisional"]]]))
    return above + rows + below


def read_bytes(content):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "panel.csv")
        path.write_bytes(content)
        return read_panel(path)


@pytest.mark.slow
@settings(max_examples=150)
@given(frame=panels(), data=st.data())
def test_text_round_trips(frame, data):
    grouping, decimal = data.draw(st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")]))
    rows = data.draw(tables(frame, lambda x: f"{x:,.2f}".translate({44: grouping, 46: decimal})))
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=data.draw(st.sampled_from(",;\t|")),
        lineterminator=data.draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=data.draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(rows)
    content = text.getvalue().encode(data.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    assert_frame_equal(read_bytes(content).frame, frame, check_exact=True)


@pytest.mark.slow
@settings(max_examples=40)
@given(frame=panels(), data=st.data())
def test_workbooks_round_trip(frame, data):
    content = write_workbook(io.BytesIO(), {"data": data.draw(tables(frame, float))}).getvalue()
    assert_frame_equal(read_bytes(content).frame, frame, check_exact=True)


@pytest.mark.slow
@given(frame=panels(), layout=st.sampled_from(["periods", "timestamps", "column", "long"]))
def test_parquet_round_trips(frame, layout):
    stored = frame if layout == "periods" else frame.to_timestamp()
    if layout in ("column", "long"):
        stored = stored.rename_axis("date").reset_index()
    stored = stored.melt("date") if layout == "long" else stored
    assert_frame_equal(read_bytes(stored.to_parquet()).frame, frame, check_exact=True)


CELLS = ["", "1", "2", "1.5", "1,5", "2020", "2021", "2022", "2020Q1", "2020-02", "1/2/20", "43831", "Q1", "NA"]
CELLS += ["date", "year", "month", "t", "id", "value", "a", "b", "Total", "transform", '"', "1e999", "#"]


@pytest.mark.slow
@settings(max_examples=200)
@given(rows=st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6), separator=st.sampled_from(",; "))
def test_any_table_gives_a_sound_panel_or_one_of_our_errors(rows, separator):
    try:
        frame = read_bytes("\n".join(map(separator.join, rows)).encode()).frame
    except TorchfactorError as error:
        assert "panel.csv" in str(error) and "\n" not in str(error)
    else:
        assert frame.size and frame.columns.is_unique and not np.isinf(frame.to_numpy()).any()
        assert frame.index.is_unique and frame.index.is_monotonic_increasing
