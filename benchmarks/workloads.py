"""Work that both this checkout and the last release can do, for `release.py`.

As a program, it reads names from its input, and prints each one's cost and a number that sums up its answer. Options
whose defaults have changed since the release are spelled out, so that both do the same iterations.
"""

import inspect
import json
import resource
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import timed
from benchmarks.panels import data_file, dynamic_panels

Measure = Callable[[Any], tuple[float, float]]


class Workload(NamedTuple):
    title: str
    measure: Measure  # given the package
    target: float = 1
    unit: str = "s"
    tolerance: float = 1e-6  # of the answers' relative difference


def _known(model: type, **options: Any) -> dict[str, Any]:
    """Keep the options that this version has."""
    return {name: value for name, value in options.items() if name in inspect.signature(model).parameters}


def _fit(model: Any, *data: Any, field: str = "loglik", repeats: int = 3) -> tuple[float, float]:
    seconds, fit = timed(lambda: model.fit(*data, device="cpu"), repeats)
    return seconds, float(getattr(fit, field).abs().nansum())


def _memory(tf: Any) -> tuple[float, float]:
    fit = tf.DynamicFactor(2, 2, start="pca").fit(dynamic_panels(1024, 200, 100, missing=0.1), device="cpu")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, float(fit.loglik.sum())


def _iteration(tf: Any, batch: int, errors: str, count: int, **gaps: Any) -> tuple[float, float]:
    data, plain = dynamic_panels(batch, 200, 100, **gaps), {"tol": 0, "accelerate": False, "start": "pca"}
    (short, _), (long, answer) = (_fit(tf.DynamicFactor(2, 2, errors, max_iter=n, **plain), data) for n in (1, count))
    return (long - short) / (count - 1) / batch, answer


def _quickstart(tf: Any) -> tuple[float, float]:
    from torchfactor.designs.dynamic import DynamicDesign
    from torchfactor.evaluation.metrics import recovery

    def compute() -> float:
        total = 0.0
        for series in (10, 25, 50):
            streams = tf.Streams.seeded(0, 1000)
            streams.fused = True
            simulation = DynamicDesign(n_periods=100, n_series=series, persistence=0.8, missing=0.1).simulate(streams)
            for model in (tf.PCA(2), tf.StaticFactor(2), tf.DynamicFactor(2, start="pca")):
                total += float(recovery(model.fit(simulation.data, device="cpu"), simulation)["trace_r2"].sum())
        return total

    return timed(compute, 2)


def _fred(tf: Any, with_gdp: bool) -> tuple[float, float]:
    panel = tf.read_panel(data_file("fred/md_2022M03.csv")).transformed()
    if with_gdp:
        gdp = tf.read_panel(data_file("fred/qd_2022Q1.csv")).transformed().series("GDPC1")
        panel = tf.Panel(panel.frame.join(gdp.set_axis(gdp.index.asfreq("M", "end"))), ratios={"GDPC1": 3})
    plain = {"max_iter": 54, "tol": 0, "accelerate": False, "start": "pca"}
    return _fit(tf.DynamicFactor(4, 2, "ar1" if with_gdp else "white", **plain), panel)


def _new_york(tf: Any, count: int) -> tuple[float, float]:
    from benchmarks.nowcast import real_time

    panels, blocks = real_time(count)
    model = tf.DynamicFactor(1, 1, "ar1", blocks, max_iter=60, tol=0, accelerate=False, start="pca")
    if count == 1:
        return _fit(model, panels[0])
    model.fit(panels[:8], device="cpu")
    seconds, fit = timed(lambda: model.fit(panels, device="cpu"), 1, warm=False)
    return seconds, float(fit.loglik.sum())


def _backtest(tf: Any) -> tuple[float, float]:
    frame = tf.read_panel(data_file("fred/md_2019M09.csv")).transformed(start="1960-01").frame
    model = tf.DynamicFactor(4, 2, max_iter=20, tol=0, accelerate=False, start="pca")
    backtest = tf.Backtest(frame.index[-123], frame.index[-4], (1, 2, 3))
    seconds, result = timed(lambda: backtest.run(frame, "INDPRO", {"dynamic": model}, device="cpu"), 1)
    return seconds, float(result.forecasts["forecast"].abs().sum())


def _smoother(tf: Any, series: int) -> tuple[float, float]:
    from benchmarks.smoother import _problem

    params, data = _problem(1024, series)
    seconds, result = timed(lambda: tf.StateSpace(**params).smooth(data), 5)
    return seconds, float(result.loglik.sum())


def _static(tf: Any, model: str, field: str) -> tuple[float, float]:
    return _fit(getattr(tf, model)(3), dynamic_panels(1000, 100, 100, factors=3), field=field, repeats=5)


def _block(tf: Any) -> tuple[float, float]:
    from torchfactor.designs.block import BlockDesign

    design = BlockDesign(n_periods=100, n_series=250, block_size=5)
    return _fit(
        tf.BlockFactor(design.blocks, stopping="angle"), design.simulate(tf.Streams.seeded(0, 960)).data, repeats=5
    )


def _grouped(tf: Any) -> tuple[float, float]:
    from torchfactor.designs.grouped import GroupedDesign

    model = tf.GroupedFactor(**_known(tf.GroupedFactor, prune_groups=False))
    return _fit(model, GroupedDesign().simulate(tf.Streams.seeded(0, 160)).data, field="mean_squared_residual")


def _subspace(tf: Any, shape: tuple[int, int, int], horizon: int) -> tuple[float, float]:
    from benchmarks.subspace import simulate

    return _fit(tf.Subspace(2, past=horizon, future=horizon), simulate(*shape), field="loadings", repeats=5)


def _hierarchical(tf: Any) -> tuple[float, float]:
    from torchfactor.designs.hierarchical import HierarchicalDesign

    design = HierarchicalDesign(block_sizes=[25, 38, 72, 85, 35, 60], n_block_factors=2, loading_lags=2)
    paper = _known(
        tf.HierarchicalFactor,
        leader_rule="first",
        prior_loading_var=1.0,
        prior_dof=4.0,
        prior_scale=0.01,
        start="components",
    )
    model = tf.HierarchicalFactor(
        design.blocks, 1, 2, loading_lags=2, chains=4, burn_in=500, draws=10, thin=50, **paper
    )
    return _fit(model, design.simulate(tf.Streams.seeded(0, 1)).data[0], field="r_squared", repeats=2)


def _markov(tf: Any) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    regimes = (rng.random((256, 200, 1)) < 0.1).cumsum(1) % 2
    return _fit(tf.MarkovSwitching(), 2 * regimes + rng.normal(size=regimes.shape), repeats=2)


def _chow_lin(tf: Any) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    indicators = 100 + rng.normal(0.1, 1, (1000, 240, 2)).cumsum(1)
    residuals = pd.DataFrame(rng.normal(size=(240, 1000))).ewm(alpha=0.2).mean().to_numpy().T
    return _fit(
        tf.Disaggregation(), (indicators @ [1, 0.5] + residuals).reshape(1000, 80, 3).sum(2), indicators, repeats=7
    )


def _rolling(tf: Any) -> tuple[float, float]:
    from torchfactor.designs.coincident import CoincidentDesign

    design = CoincidentDesign(n_periods=174, unpublished=0)
    windows = design.simulate(tf.Streams.seeded(0, 1)).data[0].unfold(0, 120, 1).mT.clone()
    windows[:, :2, -1] = np.nan
    first = tf.CoincidentIndex(design.indexes, ratios=[1] * 5 + [3], cumulate=(2, 3, 4)).fit(windows[:1], device="cpu")
    seconds, fits = timed(lambda: first[0].refit(windows[1:]))
    return seconds, float(fits.loglik.sum())


_AR1: dict[str, Any] = {"errors": "ar1", "count": 11, "serial": 0.4}
WORKLOADS = {
    # First, while the process has done nothing else.
    "memory": Workload("Peak memory of a dynamic fit of 1,024 panels of 200 x 100", _memory, unit="MB"),
    "dynamic": Workload(
        "Dynamic EM per panel and iteration", partial(_iteration, batch=1024, errors="white", count=31, missing=0.1), 2
    ),
    "ragged": Workload("With AR(1) errors and ragged edges", partial(_iteration, batch=256, ragged=3, **_AR1)),
    "gaps": Workload("With AR(1) errors and 10% missing", partial(_iteration, batch=128, missing=0.1, **_AR1)),
    "quickstart": Workload("The quickstart's simulation, fits and scores", _quickstart, 4),
    "fred": Workload("One fit of FRED-MD", partial(_fred, with_gdp=False), 4),
    "fred_gdp": Workload("With quarterly GDP and AR(1) errors", partial(_fred, with_gdp=True)),
    "new_york": Workload("The New York Fed's model, one vintage", partial(_new_york, count=1), 8),
    "vintages": Workload("The same, 100 vintages", partial(_new_york, count=100), 4),
    "backtest": Workload("120 origins of a dynamic model on FRED-MD", _backtest),
    "smoother": Workload("Kalman smoother, n=10", partial(_smoother, series=10)),
    "smoother_wide": Workload("Kalman smoother, n=100", partial(_smoother, series=100)),
    "pca": Workload("PCA", partial(_static, model="PCA", field="explained")),
    "static": Workload("Static factor model", partial(_static, model="StaticFactor", field="loglik")),
    "block": Workload("Block model", _block),
    # Searches and chains take other paths after a difference in rounding, or with further moves.
    "grouped": Workload("Grouped model", _grouped, tolerance=1e-3),
    "hierarchical": Workload("Hierarchical model, 1,000 sweeps", _hierarchical, tolerance=1e-2),
    "markov": Workload("Markov switching, 256 series", _markov, tolerance=1e-4),
    "subspace": Workload("Subspace, narrow", partial(_subspace, shape=(1000, 200, 20), horizon=3)),
    "subspace_wide": Workload("Subspace, wide", partial(_subspace, shape=(200, 100, 500), horizon=3)),
    "subspace_one": Workload("Subspace, wide, at horizons of 1", partial(_subspace, shape=(200, 100, 500), horizon=1)),
    "chow_lin": Workload("Chow-Lin", _chow_lin),
    "rolling": Workload("54 rolling re-estimations of the two-index model", _rolling, tolerance=1e-4),
}

if __name__ == "__main__":
    import torchfactor

    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(WORKLOADS[line.strip()].measure(torchfactor)), flush=True)
