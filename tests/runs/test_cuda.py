"""Every task on a pretend GPU: it gives the CPU's results, also when memory runs out, and "auto" chooses well."""

import json
from unittest import mock

import pandas as pd
import pytest
import torch

from tests.cuda.pretend import counting
from tests.evaluation.backtest.cases import monthly
from tests.models.contract import assert_same_fit
from tests.models.dynamic.cases import monthly_frame
from tests.release.surface import FITS
from tests.runs.test_outputs import events
from tests.runs.test_plan import plan
from torchfactor import PCA, Backtest, load
from torchfactor.core.kernels import first_use, runtime
from torchfactor.core.loop import Progress
from torchfactor.core.trees import leaves
from torchfactor.runs.board import Board, Curves
from torchfactor.runs.sweep.experiment import Experiment
from torchfactor.runs.sweep.pilot import TensorMemory
from torchfactor.runs.sweep.replay import regenerate

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unplotted")]

SWEEP = ("model=static", "model.max_iter=4", "design.n_periods=40", "design.n_series=7", "design.missing=0.1")
SWEEP += ("show=[trace_r2]",)
PANEL_BYTES = 40 * 7 * 8
CHECK = ("task=check", "panels=8", "+cases.pca.design.n_series=7", "+cases.pca.design.n_periods=40")


def places(run):
    return [place.split()[0].strip(",") for place in json.loads((run.out / "run.json").read_text())["computed_on"]]


def assert_same_tables(one, other, *names, tolerance=1e-7):
    for name in names:
        read = pd.read_parquet if name.endswith(".parquet") else pd.read_csv
        pd.testing.assert_frame_equal(read(one.out / name), read(other.out / name), rtol=tolerance, atol=tolerance)


@pytest.fixture
def both(command, gpus):
    """Run a command on the second GPU and on the CPU, compare some tables, and return the former run."""

    def run(arguments, *tables, tolerance=1e-7):
        with counting(gpus) as ledger:
            ours = command(*arguments, "device=cuda:1", out="gpu")
        assert ledger.kernels and places(ours)[0] == "cuda:1" and "tensor path" not in ours.stdout
        assert_same_tables(ours, command(*arguments, "device=cpu", out="cpu"), *tables, tolerance=tolerance)
        return ours

    return run


@pytest.fixture
def few_are_many(monkeypatch):
    """Let "auto" take the GPU from four panels."""
    monkeypatch.setattr("torchfactor.core.devices._PANELS_PER_CORE", 4 / torch.get_num_threads())


@pytest.fixture
def backtest(tmp_path):
    monthly().rename_axis("date").to_csv(tmp_path / "data.csv")
    options = ("model=static", "model.max_iter=4", "target=a1", "horizons=[0,1]", "calendar.lags={a1:1}")
    return ("task=backtest", f"data.path={tmp_path / 'data.csv'}", *options, "data.outliers=4", "start=2004-10")


@pytest.fixture
def files(tmp_path):
    """Five files of different lengths, of which one cannot be fitted."""
    (tmp_path / "files").mkdir()
    for number in range(5):
        frame = monthly(64 - 3 * number, number).rename_axis("date")
        (frame.assign(a1=1.0) if number == 1 else frame).to_csv(tmp_path / f"files/panel_{'abcde'[number]}.csv")
    return ("task=fit", f"data.path={tmp_path / 'files'}", "model=static", "model.max_iter=4")


def test_a_sweep_is_run_reported_and_replayed(both, command, gpus):
    run = both([*SWEEP, "replications=6"], "replications.parquet")
    ours, theirs = (events(next(run.out.parent.glob(f"{out}/tensorboard/live/*/static"))) for out in ("gpu", "cpu"))
    curves = [[point.value for point in log.Scalars("objective/median")] for log in (ours, theirs)]
    assert len(curves[0]) == 4 and curves[0] == pytest.approx(curves[1])
    assert "cuda:1 (a pretend GPU)" in command("task=report", out="gpu").stdout

    assert regenerate(run.out, 4).data.is_cuda and regenerate(run.out.parent / "cpu", 4).data.is_cpu
    with counting(gpus) as ledger:
        replayed = command("task=replay", "replication=4", out="gpu").stdout
    now, stored = next(line for line in replayed.splitlines() if "trace_r2" in line).split()[-2:]
    assert now == stored and ledger.kernels

    gpus.largest_allocation = 3 * PANEL_BYTES
    tight = command(*SWEEP, "replications=6", "device=cuda", out="tight")
    assert "going on in chunks of" in tight.stderr and places(tight) == ["cuda:0"]
    assert_same_tables(tight, run, "replications.parquet", tolerance=1e-13)
    pilot = command(*SWEEP, "replications=6", "device=cuda", "dry_run=true", out="dry").stdout.splitlines()
    assert int(pilot[1].split()[4]) < 6

    gpus.largest_allocation = PANEL_BYTES - 1
    none = command(*SWEEP, "replications=6", "device=cuda", out="none")
    assert "going on with the CPU" in none.stderr and places(none) == ["cpu"]
    assert_same_tables(none, run, "replications.parquet")
    assert "going on with the CPU" in command("task=replay", "replication=4", out="gpu").stderr


def test_a_batch_of_files_is_fitted_even_if_the_device_cannot_hold_it(both, command, gpus, files):
    run = both(files, "factors.csv", "panels.csv")
    gpus.largest_allocation = 3 * 64 * 8 * 8
    tight = command(*files, "device=cuda", out="tight")
    assert "a part of the panels at a time" in tight.stderr and places(tight) == ["cuda:0"]
    assert_same_tables(tight, run, "factors.csv", "loadings.csv", "panels.csv", tolerance=1e-13)
    assert_same_fit(*(load(done.out / "fit.safetensors", "cpu") for done in (tight, run)), 0)


def test_a_backtest_goes_on_in_smaller_batches_and_resumes(both, command, gpus, backtest):
    search = "+forecasters.search={_target_:torchfactor.SubsetSearch,predictors:[b1,b2,${model}],choose:mean}"
    run = both([*backtest, search, "refit_every=2"], "forecasts.csv", "summary.csv")
    gpus.largest_allocation = 5 * 64 * 8 * 8
    tight = command(*backtest, search, "refit_every=2", "device=cuda", out="tight")
    assert len(list(tight.out.glob("parts/*/static/*"))) > 1 and places(tight) == ["cuda:0"]
    assert_same_tables(tight, run, "forecasts.csv", tolerance=1e-10)
    logs = (events(done.out / "tensorboard/static").Scalars("running_rmsfe/a1/h=1") for done in (tight, run))
    ours, theirs = ({point.step: point.value for point in log} for log in logs)
    assert ours and ours == pytest.approx(theirs)
    assert "28 of 28 origins x" in command(*backtest, search, "refit_every=2", "device=cuda", out="tight").stdout


def test_a_nowcast_is_made_on_the_gpu_or_without_its_memory_on_the_cpu(both, command, gpus, tmp_path):
    frame = monthly_frame(("gdp",), missing=0).iloc[-36:]
    frame.iloc[:-1].to_csv(tmp_path / "old.csv", index_label="date")
    frame.to_csv(tmp_path / "new.csv", index_label="date")
    nowcast = ["task=nowcast", f"old={tmp_path}/old.csv", f"new={tmp_path}/new.csv", "target=gdp", "model.max_iter=2"]
    run = both(nowcast, "nowcast.csv", "releases.csv")
    gpus.largest_allocation = 100
    tight = command(*nowcast, "device=cuda", out="tight")
    assert "going on with the CPU" in tight.stderr and places(tight) == ["cpu"]
    assert_same_tables(tight, run, "nowcast.csv")


@pytest.mark.usefixtures("gpus", "few_are_many")
def test_auto_goes_by_the_size_of_the_whole_work(command, files, backtest, tmp_path):
    cases = {
        "cpu": [
            [*SWEEP, "replications=3"],
            [*SWEEP, "replications=6", "shards=2"],
            ["task=fit", f"data.path={tmp_path / 'data.csv'}", *files[2:]],
            [*backtest, "refit_every=3"],
        ],
        "cuda:0": [files, [*backtest, "forecasters.ar=null"], [*SWEEP, "replications=5", "chunk_size=4"]],
    }
    for device, commands in cases.items():
        for number, arguments in enumerate(commands):
            run = command(*arguments, out=f"{device[:3]}{number}")
            assert places(run) == [device], arguments
    max(run.out.glob("cells/*/*.parquet")).unlink()  # One replication is left to do.
    assert places(command(*arguments, out=run.out.name)) == ["cuda:0"]


@pytest.mark.usefixtures("few_are_many")
def test_auto_serves_a_backtest_in_python_too(gpus):
    for chunk_size, on_gpu in ((3, False), (None, True)):
        with counting(gpus) as ledger:
            Backtest("2004-12").run(monthly(), "a1", {"pca": PCA()}, chunk_size=chunk_size)
        assert bool(ledger.kernels) == on_gpu


def test_default_chunks_fill_a_gpu_and_leave_it_room(gpus, monkeypatch):
    memory = 16 * 2**30
    monkeypatch.setattr("torchfactor.core.memory.total_memory", lambda _: memory)
    for periods, series in ((12, 6), (100, 50), (200, 100)):
        config = plan("model=static", f"design.n_periods={periods}", f"design.n_series={series}").cells[0].config
        experiment = Experiment(config | {"device": "cuda"})
        with TensorMemory() as used:
            experiment.run(range(2))
        assert 2000 < experiment.chunk_size <= 16_384 and experiment.chunk_size * used.peak / 2 < memory / 2


def test_curves_read_from_the_device_once_for_many_iterations(gpus, tmp_path, monkeypatch):
    monkeypatch.setattr("torchfactor.runs.board._WRITE_EVERY", 1e9)
    objective = torch.tensor([0.0, 2.0, torch.nan, 7.0], device="cuda")
    with Board(tmp_path) as board, counting(gpus) as ledger:
        curves, converged = Curves(board), objective > 5
        for iteration in range(1, 500):
            curves(Progress(iteration, objective.add_(1), objective, converged))
        curves.close()
    points = events(tmp_path).Scalars("objective/median")
    assert all(point.value == point.step + 2 for point in points) and points[-1].step == 499
    assert ledger.waits.total() == 1 and len(points) < 100


def test_the_check_describes_the_machine_and_compares_speeds_within_its_memory(command, gpus):
    gpus.largest_allocation = 5 * PANEL_BYTES
    printed = command(*CHECK, "only=[pca]").stdout
    for fact in ("cuda:0 (a pretend GPU)", "for CUDA 13.0", f"torch {torch.__version__}", "Warp 1.", "No kernel fell"):
        assert fact in printed.split("\n\n", 1)[1]
    name, verdict, *_, batch, ours, theirs, ratio = printed.splitlines()[-3].replace(",", "").split()
    assert (name, verdict) == ("pca", "ok") and int(batch) < 8
    assert (float(ours) - 0.5) / (float(theirs) + 0.5) <= 1.01 * float(ratio)
    assert 0.99 * float(ratio) <= (float(ours) + 0.5) / (float(theirs) - 0.5)


def test_the_check_fails_for_each_estimator_whose_kernels_fall_back(command, gpus):
    runtime.load_warp().get_cuda_device_count = lambda: 0
    with mock.patch.object(first_use, "verdicts", {}):
        run = command(*CHECK, "only=[pca,static]", "panels=1", code=1)
    assert run.stdout.count("FELL BACK") == 2 and run.stdout.count("install the CUDA 12 build") == 2
    assert "for pca, static" in run.stderr and "warning" not in run.stderr


GROUPS = ["design.n_periods=30", "design.group_size=7", "design.incomplete_share=0.2", "design.n_group_factors=1"]
GROUPS += [f"estimators.grouped.{option}" for option in ("n_starts=2", "max_groups=3", "max_iter=3")]
GROUPS += ["estimators.grouped.max_factors=1", "estimators.grouped.max_group_factors=2"]
PRESETS = {
    "quickstart": ["design.n_periods=30", "design.n_series=10"],
    "cicconi_table1": ["design.n_periods=50", "design.n_series=20"],
    "cicconi_table2": ["design.block_size=2", "design.n_periods=30", "design.n_series=10"],
    "camacho_table1": [*GROUPS, "design.variant=dynamic"],
    "camacho_table2": [*GROUPS, "estimators.pca.n_factors=4", "estimators.pca.max_iter=3"],
}


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_runs_in_small(both, preset):
    both([f"experiment={preset}", "replications=2", *PRESETS[preset]], "replications.parquet", tolerance=1e-6)


def test_fred_md_is_fitted_and_forecast(both, data_dir):
    data = [f"data.path={data_dir / 'fred/md_2019M09.csv'}", "data.start=2015-01"]
    both(["task=fit", *data, "model.n_factors=2", "model.max_iter=3", "horizon=2"], "factors.csv", "forecast.csv")


def test_a_study_runs(both, data_dir):
    data = ["data.start=2016-01", "data.end=2019-12", "data.series=[INDU.DE.TOT.*.BS.M,INDU.F*.TOT.*.BS.M]"]
    both(["experiment=cicconi_surveys", *data, "model.max_iter=5"], "variance_shares.csv", "factors.csv")


SAMPLER = ["model.draws=4", "model.burn_in=1", "model.thin=1", "metrics.hierarchy.by_block=true"]
SCORED = {
    "inference": ["experiment=subspace_coverage", "design.n_periods=40"],
    "prediction": ["experiment=subspace_vs_pca", "design.n_periods=40", "estimators.dynamic.max_iter=1"],
    "forecasts": ["model=dynamic", "model.max_iter=1", "design.holdout=2", "design.missing_pattern=ragged"],
    "hierarchy": ["design=hierarchical", "model=hierarchical", "design.n_periods=30", *SAMPLER],
    "monthly": ["experiment=frale_monte_carlo", "design.n_periods=36", "estimators.adl.rho=0.5"],
}
SCORED["forecasts"] += ["design.missing=0.1", "design.n_series=7", "design.n_periods=30"]
SCORED["monthly"] += ["estimators.single_index=null", "estimators.two_indexes=null"]


@pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")
@pytest.mark.parametrize("metrics", SCORED)
def test_the_other_designs_are_simulated_and_scored_as_on_the_cpu(gpus, metrics):
    """The models' own tests fit them on the device."""
    config, span = plan(*SCORED[metrics], "backend=tensor").cells[0].config, range(2)
    host, ours = (Experiment(config | {"device": device}) for device in ("cpu", "cuda:1"))
    truth, simulation = host.simulate(span), ours.simulate(span)
    assert {str(tensor.device) for tensor in leaves(simulation)} == {"cuda:1"}
    for name in list(host.estimators)[:4]:
        fit = host.fit(name, truth)
        expected, found = host.score(fit, truth, span), ours.score(fit.to("cuda:1"), simulation, span)
        assert expected.metrics
        pd.testing.assert_frame_equal(pd.DataFrame(found.metrics), pd.DataFrame(expected.metrics), rtol=1e-7)


@pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")
@pytest.mark.parametrize("file", sorted(FITS.glob("*.safetensors")), ids=lambda file: file.stem)
def test_every_figure_of_a_report_is_made_from_the_device(gpus, file):
    fit = load(file, "cuda:1")
    fit = fit[-1] if fit.batched else fit
    assert fit.status.is_cuda and all(fit.plot(kind).axes for kind in fit.plot_kinds)
