import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.runs import toys
from torchfactor import PCA, Streams, load
from torchfactor.designs.dynamic import DynamicDesign
from torchfactor.evaluation.metrics import trace_r2
from torchfactor.runs.sweep.replay import regenerate

ROOT = Path(__file__).parents[3]


def summary(run):
    return pd.read_csv(run.out / "summary.csv").set_index(["design.size", "estimator"])


def expected(size, count=40):
    return (Streams.seeded(0, count).normal(size) + 10).mean(1).numpy()


@pytest.mark.slow
def test_the_summary_holds_each_mean_with_its_standard_error(toy):
    run = toy()
    header = "design.size,estimator,metric,mean,median,mcse,n,n_failed,median_mcse\n"
    assert (run.out / "summary.csv").read_text().startswith(header)
    rows = pd.read_parquet(run.out / "replications.parquet")
    for size in (4, 9):
        values, row = expected(size), summary(run).loc[size, "one"]
        np.testing.assert_allclose(
            row[["mean", "median", "mcse", "n"]].astype(float),
            [values.mean(), np.median(values), values.std(ddof=1) / 40**0.5, 40],
        )
        own = rows[(rows["design.size"] == size) & (rows["estimator"] == "two")]
        np.testing.assert_allclose(own[["replication", "value"]].T, [range(40), 2 * values])


@pytest.mark.slow
def test_comparisons_are_paired_by_replication(toy):
    table = summary(toy()).loc[4]
    assert table.loc["two / one", ["mean", "mcse"]].tolist() == [2, 0]
    assert table.loc["two - one", "mcse"] == pytest.approx(table.loc["one", "mcse"])


@pytest.mark.slow
def test_a_comparison_can_count_wins_and_warns_if_it_matches_nothing(toy):
    run = toy("estimators.one.fails_below=9.8", "+comparisons={one < two:[value],one > tow:[value]}")
    assert summary(run).loc[(4, "one < two"), ["mean", "n"]].tolist() == [1, (expected(4) >= 9.8).sum()]
    assert "warning: there are no results for one > tow: value" in run.stderr


@pytest.mark.slow
def test_chunks_shards_and_order_leave_the_results_alone(toy):
    whole = summary(toy(out="whole"))
    for shard in (2, 0, 1):
        split = toy("chunk_size=7", "shards=3", f"shard={shard}", "design.size=9,4", out="split")
        assert ("Partial" in split.stdout) == (shard != 1)
    pd.testing.assert_frame_equal(summary(split).sort_index(), whole.sort_index())


@pytest.mark.slow
def test_failures_are_counted_and_listed(toy):
    run, low = toy("estimators.one.fails_below=9.8"), expected(4) < 9.8
    table, listed = summary(run).loc[4], pd.read_csv(run.out / "failures.csv").query("cell == 0")
    assert 0 < low.sum() == table.loc["one", "n_failed"] == table.loc["two / one", "n_failed"]
    assert table.loc["one", "mean"] == pytest.approx(expected(4)[~low].mean())
    assert table.loc["two", "n"] == 40
    assert listed["replication"].tolist() == np.flatnonzero(low).tolist()
    assert "too low" in run.stdout and "too low" in (run.out / "report.html").read_text()


@pytest.mark.slow
def test_more_replications_compute_only_the_new_ones(toy):
    toy("design.size=4")
    toys.SEEN.clear()
    run = toy("design.size=4", "replications=50")
    assert sum(toys.SEEN) == 2 * 10
    assert summary(run).loc[(4, "one"), "mean"] == pytest.approx(expected(4, 50).mean())
    fewer = toy("design.size=4", "replications=20")
    assert sum(toys.SEEN) == 2 * 10
    assert summary(fewer).loc[(4, "one"), "mean"] == pytest.approx(expected(4, 20).mean())


@pytest.mark.slow
def test_a_changed_config_is_refused_with_the_difference(toy):
    before = (toy().out / "summary.csv").read_bytes()
    run = toy("design.shift=3", "design.size=4,5", code=1)
    assert "design.size: 4,9 -> 4,5" in run.stderr and "design.shift: 10.0 -> 3" in run.stderr
    assert (run.out / "summary.csv").read_bytes() == before


def test_a_folder_of_other_files_is_not_overwritten(toy, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    assert "could be lost" in toy(out=".", code=1).stderr
    assert (tmp_path / "summary.csv").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("shards", [1, 2])
def test_a_cell_stops_at_the_target_standard_error(toy, shards):
    arguments = ("replications=100000", "chunk_size=50", "target_se=0.04", f"shards={shards}")
    table = summary(toy(*arguments))
    worst = table.xs("two", level="estimator")
    assert (worst["mcse"] <= 0.04).all() and (worst["mcse"] > 0.03).all()
    pd.testing.assert_frame_equal(summary(toy(*arguments)), table)


@pytest.mark.slow
def test_published_values_stand_beside_ours(toy):
    columns = (
        "[{estimator:one,metric:value,tolerance:0.5},{estimator:two / one,metric:value,statistic:median,scale:100}]"
    )
    run = toy(f"published={{source:Paper,keys:[design.size],columns:{columns},rows:[[4,10.1,190],[9,[11,0.1],null]]}}")
    table = pd.read_csv(run.out / "published.csv")
    np.testing.assert_allclose(table["difference"], [expected(4).mean() - 10.1, 10, expected(9).mean() - 11])
    assert table["within"].dropna().tolist() == [True, False]
    assert "1 of 2 values lie within" in run.stdout and "Beside Paper" in (run.out / "report.html").read_text()


@pytest.mark.slow
def test_estimators_get_their_inputs_and_cannot_spoil_each_others(toy):
    run = toy(
        "estimators.one.weight=from_design:shift",
        "+estimators.vandal={_target_:tests.runs.toys.Vandal}",
        "+estimators.last={_target_:tests.runs.toys.Average}",
        "+estimators.two._inputs_={data:doubled}",
        "timing=true",
    )
    table, mean = summary(run).loc[4], expected(4).mean()
    values = table[table["metric"] == "value"]["mean"]
    np.testing.assert_allclose(values[["one", "two", "vandal", "last"]], [10 * mean, 4 * mean, 1, mean])
    assert (table[table["metric"] == "seconds"]["mean"] > 0).sum() == 4


@pytest.mark.slow
def test_a_sweep_equals_its_steps_in_python_and_any_replication_comes_back(command, device, unplotted):
    options = ("design.n_series=8", "design.n_periods=30", "design.missing=0.1", "backend=tensor", f"device={device}")
    run = command("model=pca", "replications=10", "seed=5", "show=[trace_r2]", *options)
    assert "tensor path (pca)" in run.stdout
    simulation = DynamicDesign(n_series=8, n_periods=30, missing=0.1).simulate(Streams.seeded(5, 10, device))
    fits = PCA(n_factors=2).fit(simulation.data, backend="tensor", device=device)
    scores = trace_r2(simulation.truth["factors"], fits.factors, centre=True).cpu()
    np.testing.assert_allclose(pd.read_parquet(run.out / "replications.parquet")["trace_r2"], scores)
    torch.testing.assert_close(regenerate(run.out, 7).data, simulation.data[7:8], equal_nan=True, rtol=0, atol=0)
    replayed = command("task=replay", "replication=7", "backend=tensor")
    assert replayed.stdout.count(f"{scores[7]:.4g}") == 2
    (saved,) = run.out.glob("replays/*/7/pca.safetensors")
    torch.testing.assert_close(load(saved).factors.cpu(), fits.factors[7:8].cpu())
    record = json.loads((run.out / "run.json").read_text())
    assert (record["seed"], record["versions"]["torch"]) == (5, torch.__version__)
    assert record["computed_on"][0].startswith(device)


@pytest.mark.slow
def test_a_dry_run_estimates_and_writes_nothing(toy):
    run = toy("dry_run=true", "design.size=100000", "replications=1000", "chunk_size=32")
    megabytes = int(run.stdout.split("Estimated memory: ")[1].split()[0])
    assert 3 <= megabytes / (32 * 100000 * 8 / 1e6) <= 5  # The data, their double, and an estimator's copy.
    assert "Estimated time" in run.stdout and not run.out.exists()


@pytest.mark.slow
def test_a_partial_sweep_is_reported_and_exported(toy, command):
    out = toy().out
    shutil.rmtree(next(out.glob("cells/size=9*")))
    next(out.glob("cells/*/000000016-*")).unlink()
    run = command("task=report")
    assert "24 of 80 replications have run" in run.stdout
    assert summary(run)["n"].tolist() == [24] * 4
    assert (out / "tables/value.md").read_text().startswith("| size | one | two | two / one | two - one |\n| --- | --:")
    assert "\\begin{tabular}{lrrrr}" in (out / "tables/value.tex").read_text()
    assert pd.read_csv(out / "tables/value.csv")["two / one"].tolist() == ["2 (0)"]


@pytest.mark.slow
def test_a_folder_of_the_first_format_opens(command, tmp_path, undrawn):
    stored = ROOT / "tests/fixtures/sweep_format_1"
    shutil.copytree(stored, tmp_path / "old", ignore=shutil.ignore_patterns("summary.csv"))
    run = command("task=report", out="old")
    before = pd.read_csv(stored / "summary.csv")
    pd.testing.assert_frame_equal(pd.read_csv(run.out / "summary.csv")[before.columns], before)
    replayed = command("task=replay", "replication=1", "cell=1", "backend=tensor", out="old").stdout
    now, then = next(line for line in replayed.splitlines() if "trace_r2" in line).split()[-2:]
    assert now == then


@pytest.mark.slow
def test_damaged_and_newer_folders_get_a_clear_error(toy, command):
    out = toy().out
    chunk, record = next(out.glob("cells/*/*.parquet")), out / "run.json"
    chunk.write_bytes(chunk.read_bytes()[:200])
    assert f"{chunk.name} is damaged" in command("task=report", code=1).stderr
    record.write_text(record.read_text().replace('"format": 1', '"format": 99'))
    assert "from a newer torchfactor" in command("task=report", code=1).stderr
    record.write_text(record.read_text()[:50])
    assert "run.json is damaged" in toy(code=1).stderr


@pytest.mark.slow
def test_the_worked_example_finds_that_clipping_helps(command):
    example = ("--config-dir", str(ROOT / "docs/example"), "experiment=heavy_tails")
    run = command(*example, "replications=32", "design.degrees=2", "show=[lost]")
    table = pd.read_csv(run.out / "summary.csv").set_index(["estimator", "metric"])
    gain = table.loc["clipped - pca", "trace_r2"]
    assert gain["mean"] > 3 * gain["mcse"]
    assert table.loc[("clipped", "lost"), "n"] == 32
