import csv
import re
import time
from html import escape

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from torchfactor import Streams
from torchfactor.core.errors import DataError
from torchfactor.runs import terminal
from torchfactor.runs.files import data_file, safe_name, write_csv
from torchfactor.runs.sweep.tables import to_latex, to_markdown, with_error

NAME = "=1+1/../<b>$x$ é"


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"histograms": 0}).Reload()


@pytest.mark.slow
def test_tensorboard_gets_curves_histograms_and_a_row_per_cell(toy):
    logs, values = toy().out / "tensorboard", (Streams.seeded(0, 40).normal(4) + 10).mean(1).numpy()
    (cell,) = logs.glob("live/size=4*")
    live = events(cell / "one")

    def series(tag, source=live):
        return np.array([(point.step, point.value) for point in source.Scalars(tag)])

    np.testing.assert_allclose(series("objective/median"), [(k, k * np.median(values[:16])) for k in (1, 2, 3)], 1e-6)
    np.testing.assert_allclose(series("change/p90")[0, 1], np.quantile(values[:16], 0.9), 1e-6)
    np.testing.assert_allclose(series("converged/share")[:, 1], [1 / 16, 2 / 16, 3 / 16])
    np.testing.assert_allclose(series(f"trace/{safe_name('a$b')}/1")[0, 1], values[1], 1e-6)
    np.testing.assert_allclose(series("running_mean/value"), [(n, values[:n].mean()) for n in (8, 16, 32, 40)], 1e-6)
    assert [sum(point.histogram_value.bucket) for point in live.Histograms("metrics/value")] == [16, 16, 8]
    assert (series("throughput/replications_per_second", events(cell)) > 0).all()
    rows = [events(folder) for folder in sorted(logs.glob("cells/*"))]
    starts = [parse_session_start_info_plugin_data(*row.PluginTagToContent("hparams").values()) for row in rows]
    assert [start.hparams["design.size"].number_value for start in starts] == [4, 9]
    np.testing.assert_allclose(series("two/value", rows[0])[-1], (40, 2 * values.mean()), 1e-6)
    assert not (toy("tensorboard=false", out="quiet").out / "tensorboard").exists()


@pytest.mark.slow
def test_a_study_is_published_and_its_names_stay_text(command, tmp_path):
    study = "+study={model:{_target_:tests.runs.toys.Average,weight:3}}"
    run = command("task=study", "study._target_=tests.runs.toys.findings", study, f"+study.name='{NAME}'")
    tables = sorted(tmp_path.rglob("*.csv"))
    assert len(tables) == 2 and {path.parent for path in tables} == {run.out}
    with tables[0].open(encoding="utf-8") as file:
        assert list(csv.reader(file))[:2] == [[f"'{NAME}", f"'{NAME}", "note"], [f"'{NAME}", "3.0", f"'{NAME}"]]
    page = (run.out / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in page and escape(NAME) in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert len(events(run.out / "tensorboard/fit").Scalars("objective/median")) == 3


@pytest.mark.slow
@given(st.text(st.characters(codec="utf-8"), max_size=300))
def test_any_name_makes_one_plain_file_name(name):
    safe = safe_name(name)
    assert re.fullmatch(r"[\w,=+][\w.,=+-]*", safe) and len(safe.encode()) < 200
    assert safe != safe_name(name + "/")


def test_numbers_and_ordinary_labels_are_written_as_they_are(tmp_path):
    index = pd.MultiIndex.from_tuples([("@a", pd.Period("2020Q1")), ("b", pd.Period("2020Q2"))], names=["k", "t"])
    write_csv(pd.DataFrame({"-x": [-1.5, 2], "y": ["-3", " =2"]}, index), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == "k,t,'-x,y\n'@a,2020Q1,-1.5,-3\nb,2020Q2,2.0,' =2\n"


def test_exports_escape_their_markup():
    table = pd.DataFrame({"a|b": ["50% & <i>"]}, pd.Index([r"\x_1"], name="n_series"))
    assert to_markdown(table).splitlines()[::2] == [r"| n_series | a\|b |", r"| \\x_1 | 50% \& \<i\> |"]
    assert r"\textbackslash{}x\_1 & 50\% \& \textless{}i\textgreater{} \\" in to_latex(table)


def test_a_value_is_rounded_like_its_error():
    assert [with_error(0.912345, 0.00123), with_error(1234.56, 21.0)] == ["0.9123 (0.0012)", "1235 (21)"]
    assert [with_error(1.0, 0.0), with_error(0.5, np.nan), with_error(np.nan, np.nan)] == ["1 (0)", "0.5", ""]


def test_missing_third_party_data_is_named_with_its_publisher(monkeypatch, tmp_path):
    monkeypatch.delenv("TORCHFACTOR_DATA", raising=False)
    with pytest.raises(DataError, match=r"a\.csv, published by FHFA; set TORCHFACTOR_DATA"):
        data_file("a.csv", "FHFA")
    monkeypatch.setenv("TORCHFACTOR_DATA", str(tmp_path))
    (tmp_path / "a.csv").touch()
    assert data_file("a.csv", "FHFA") == tmp_path / "a.csv"


def test_progress_tells_the_time_left_from_this_commands_own_work(monkeypatch, capsys):
    clock = iter([0.0, 20.0])
    monkeypatch.setattr(time, "monotonic", lambda: next(clock, 20.0))
    with terminal.progress("work", 100, done=50) as advance:
        advance(10)
    assert capsys.readouterr().err == "work: 60 of 100, about 80.0 s left\n"
