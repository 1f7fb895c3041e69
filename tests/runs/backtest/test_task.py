"""`task=backtest`, and the forecasting studies on a few origins."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.evaluation.backtest.cases import monthly
from torchfactor import PCA, Autoregression, Backtest, Calendar, MeanForecast
from torchfactor.evaluation.backtest.engine import Work


@pytest.fixture
def backtest(command, tmp_path):
    monthly().rename_axis("date").to_csv(tmp_path / "data.csv")
    settings = ["task=backtest", f"data.path={tmp_path / 'data.csv'}", "model=pca", "backend=tensor", "start=2004-01"]
    return lambda *arguments, **options: command(*settings, *arguments, **options)


@pytest.fixture
def computed(monkeypatch):
    """Record each batch, and stop once `limit` are done."""
    log, forecast = SimpleNamespace(batches=[], limit=None), Work.forecast

    def counting(self, name, chunk, *batch):
        if len(log.batches) == log.limit:
            raise RuntimeError("killed")
        log.batches.append((name, int(chunk[0]), len(chunk)))
        return forecast(self, name, chunk, *batch)

    monkeypatch.setattr(Work, "forecast", counting)
    return log


def curve(out, name, tag):
    events = EventAccumulator(str(out / "tensorboard" / name)).Reload().Scalars(tag)
    return pd.Series({event.step: event.value for event in events})


@pytest.mark.slow
def test_the_files_hold_what_python_returns(backtest):
    done = backtest("target=a1", "horizons=[0,1]", "window=36", "calendar.lags={a*:[2,1]}", "benchmark=mean")
    forecasters = {"ar": Autoregression(), "mean": MeanForecast(), "pca": PCA()}
    design = Backtest("2004-01", horizons=(0, 1), window=36, calendar=Calendar({"a*": (2, 1)}))
    expected = design.run(monthly(), "a1", forecasters, backend="tensor")
    forecasts, summary = (pd.read_csv(done.out / name) for name in ("forecasts.csv", "summary.csv"))
    assert list(forecasts)[:6] == ["origin", "target", "horizon", "model", "forecast", "actual"]
    assert forecasts["origin"][0] == "2004-01" and forecasts["model"][:3].tolist() == list(forecasters)
    np.testing.assert_allclose(forecasts["forecast"], expected.forecasts["forecast"], rtol=1e-8)
    pd.testing.assert_frame_equal(summary, expected.summary(benchmark="mean"), check_dtype=False)
    assert len(pd.read_csv(done.out / "summary_by_month.csv")) == 3 * len(summary)
    assert (done.out / "report.html").read_text().count("data:image/png") == 3 and "relative_msfe" in done.stdout
    pooled = expected.summary("horizon").set_index(["horizon", "model"])["rmsfe"]
    assert curve(done.out, "pca", "running_rmsfe/a1/h=0").iloc[-1] == pytest.approx(pooled[0, "pca"], rel=1e-6)


@pytest.mark.slow
def test_it_resumes_whatever_the_batch_size(backtest, computed, unplotted):
    whole = backtest("target=a1", out="whole")
    computed.batches, computed.limit = [], 7
    backtest("target=a1", "chunk_size=3", code=1)
    computed.batches, computed.limit = [], None
    done = backtest("target=a1", "chunk_size=6")
    assert "resuming" in done.stdout and sorted({first for _, first, _ in computed.batches}) == [6, 12]
    pd.testing.assert_frame_equal(*(pd.read_csv(run.out / "forecasts.csv") for run in (done, whole)))
    pd.testing.assert_series_equal(*(curve(run.out, "ar", "running_rmsfe/a1/h=1") for run in (done, whole)))
    computed.batches = []
    backtest("target=a1", "benchmark=pca")
    assert not computed.batches
    assert "another config" in backtest("target=a2", code=1).stderr


@pytest.mark.slow
def test_changed_data_and_damaged_parts_are_noticed(backtest, unplotted, tmp_path):
    out = backtest("target=a1").out
    before = pd.read_csv(out / "forecasts.csv")["forecast"]
    next(out.glob("parts/*/ar/*.parquet")).write_bytes(b"PAR1")
    assert "is damaged; delete it" in backtest("target=a1", code=1).stderr
    (2 * monthly()).rename_axis("date").to_csv(tmp_path / "data.csv")
    np.testing.assert_allclose(pd.read_csv(backtest("target=a1").out / "forecasts.csv")["forecast"], 2 * before)


@pytest.mark.slow
def test_failures_and_odd_names_reach_the_files_as_text(backtest, tmp_path):
    name = "=<b>$x^$"
    monthly().rename(columns={"a1": name}).rename_axis("date").to_csv(tmp_path / "data.csv")
    done = backtest("target=*x*", "start=2000-06", "forecasters.model=null")
    failures, page = pd.read_csv(done.out / "failures.csv"), (done.out / "report.html").read_text()
    assert len(failures) == 4 and set(failures["target"]) == {f"'{name}"} and "forecasts failed at 4" in done.stderr
    assert set(pd.read_csv(done.out / "forecasts.csv")["target"]) == {f"'{name}"}
    assert "<b>$x" not in page and "too few complete rows" in page


@pytest.mark.slow
def test_forecasters_from_the_command_line(backtest, undrawn):
    search = "+forecasters.search={_target_:torchfactor.SubsetSearch,predictors:[b1,b2,b3,${model}],choose:all}"
    summary = pd.read_csv(
        backtest("target=a*", search, "forecasters.mean=null", "calendar.lags=edge").out / "summary.csv"
    )
    assert len(summary) == 4 * (2 + 15) and "search: b3 + factor 1" in set(summary["model"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "add target=SERIES"),
        (["target=a1", "benchmark=var"], "benchmark must be one of ar, mean, pca"),
        (["target=a1", "forecasters.ar.lags=-1"], "ar: lags must be"),
        (["target=a1", "calendar=3"], "calendar has the keys"),
        (["target=a1", "data.min_observed=0.5"], "which looks ahead"),
        (["target=a1", "chunk_size=0"], "chunk_size must be"),
    ],
)
def test_bad_commands(backtest, arguments, message):
    assert message in backtest(*arguments, code=1).stderr


@pytest.mark.slow
def test_constant_series_are_left_for_each_origin_to_drop(backtest, unplotted, tmp_path):
    monthly().assign(flat=1.0).rename_axis("date").to_csv(tmp_path / "data.csv")
    done = backtest("target=flat", "data.drop_constant=true", "forecasters.model=null")
    assert (pd.read_csv(done.out / "forecasts.csv")["forecast"] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(("key", "message"), [("min_observed", "looks ahead"), ("outliers", "would have no effect")])
def test_studies_refuse_to_screen_the_whole_file(command, key, message):
    assert message in command("experiment=camacho_forecast", "data.path=any.csv", f"data.{key}=5", code=1).stderr


@pytest.mark.slow
def test_fred_qd_is_screened_at_each_origin(command, data_dir, undrawn):
    path = data_dir / "fred" / "qd_2020Q3.csv"
    done = command("task=backtest", f"data.path={path}", "model=pca", "target=GDPC1", "start=2020Q1", "backend=tensor")
    forecasts = pd.read_csv(done.out / "forecasts.csv")
    assert forecasts["actual"].min() < -0.09 and "looks ahead" not in done.stderr
    assert "10 interquartile ranges, at each origin" in (done.out / "report.html").read_text()


@pytest.fixture
def study(command, data_dir, undrawn):
    def run(name, *arguments, backend="tensor"):
        out = command(f"experiment={name}_forecast", f"backend={backend}", "tensorboard=false", *arguments).out
        return lambda table, **options: pd.read_csv(out / f"{table}.csv", **options)

    return run


@pytest.mark.slow
def test_cicconi_forecast(study):
    dropped = [
        f"study.weights.{country}=null"
        for country in ["AT", "BE", "CZ", "DK", "ES", "FI", "HU", "NL", "PL", "PT", "SE"]
    ]
    table = study("cicconi", "study.start=2019-08", "study.lags=2", "study.predictor_lags=1", *dropped, backend="auto")
    forecasts, scores = table("forecasts"), table("relative_msfe_middle", index_col=[0, 1])
    assert forecasts.groupby("round", sort=False)["horizon"].min().tolist() == [-2, -1, -1]
    squares = forecasts.query("round == 'middle' and horizon == 3").set_index("model").eval("(forecast - actual) ** 2")
    assert scores.loc[("HIEs", "ours"), "3"] == pytest.approx(squares["HIEs"] / squares["constant"])
    assert scores.loc[("HIEs", "paper"), "3"] == 0.70 and len(squares) == 14


@pytest.mark.slow
def test_camacho_forecast(study):
    smaller = ["study.models.grouped.n_starts=1", "study.models.any_groups=null", "data.series=[GDP*,IP*,CPI*,UNRATE*]"]
    table = study("camacho", "study.start=2018Q4", "study.end=2018Q4", *smaller)
    squares = table("forecasts").query("horizon == 4").eval("loss = (forecast - actual) ** 2")
    squares = squares.pivot(index="target", columns="model", values="loss")
    won = table("per_cent_of_series_won", index_col=[0, 1]).loc[("grouped / stock_watson", "ours"), "4"]
    assert won == pytest.approx(100 * (squares["grouped"] < squares["stock_watson"]).mean()) and len(squares) > 20


@pytest.mark.slow
def test_frale_forecast(study):
    quick = [
        f"study.{model}.{option}" for model in ("single_index", "two_indexes") for option in ("starts=1", "max_iter=0")
    ]
    table = study("frale", "study.start=2001-03", "study.end=2001-03", "study.adl.rho=0.5", *quick, backend="auto")
    forecasts = table("forecasts").query("parameters == 'held' and model == 'SW2-ZAR' and steps == 2")
    levels, news = forecasts.set_index("round")["forecast"], table("held_news", index_col=[0, 1])["month 1, step 2"]
    assert set(forecasts["period"]) == {"2001-06"}
    assert news["surveys, SW2-ZAR", "ours"] == pytest.approx(100 * abs(levels["surveys"] / levels["production"] - 1))
    assert news["surveys, SW", "ours"] < 1e-9 < news["production, SW", "ours"]


@pytest.mark.slow
def test_kapetanios_forecast(study):
    table = study("kapetanios", "study.exercises.second=null", "study.exercises.long=null", "study.max_size=2")
    ranking, pairs = table("summary"), table("first_pairs", index_col=[0, 1])
    assert ranking.groupby("method").size().tolist() == [24 + 276] * 3 and (ranking["n"] == 12).all()
    rmsfe = ranking.pivot(index="rank", columns="method", values="rmsfe")
    assert (rmsfe.diff().iloc[1:] >= 0).all(axis=None)
    assert pairs.loc[("cva wins", "ours"), "top 300"] == pytest.approx(100 * (rmsfe["cva"] < rmsfe["pca"]).mean())
