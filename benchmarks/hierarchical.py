"""Gibbs sweeps of the hierarchical factor model at the size of Ng, Moench and Potter's six-block model."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from benchmarks.harness import CORES, Row, agreement, on_all_cores, timed
from benchmarks.hierarchical_peer import Job, run_chain
from torchfactor.core.errors import TorchfactorWarning
from torchfactor.core.random import Streams
from torchfactor.designs.base import Simulation
from torchfactor.designs.hierarchical import HierarchicalDesign
from torchfactor.models.hierarchical import HierarchicalFactor, HierarchicalFit

SIZES, CHAINS, PEER_SWEEPS = (25, 38, 72, 85, 35, 60), 4, 200
# The model that the peer samples.
PAPER: dict[str, Any] = {
    "leader_rule": "first",
    "start": "components",
    "prior_loading_var": 1.0,
    "prior_dof": 4.0,
    "prior_scale": 0.01,
}


def case(series: int) -> tuple[HierarchicalFactor, Simulation]:
    """Simulate with loadings from their prior, variances near the paper's, and leaders that are precise."""
    sizes = [round(size * series / sum(SIZES)) for size in SIZES]
    design = HierarchicalDesign(
        block_sizes=sizes,
        n_block_factors=2,
        loading_lags=2,
        factor_var=0.01,
        block_var=0.04,
        idiosyncratic_var={str(n + 1): [0.03] * 2 + [0.9] * (size - 2) for n, size in enumerate(sizes)},
        loading_sd=1.0,
        loading_mean=0.0,
        loading_decay=1.0,
    )
    model = HierarchicalFactor(design.blocks, 1, 2, loading_lags=2, chains=CHAINS, thin=50, standardize=False, **PAPER)
    return model, design.simulate(Streams.seeded(0, 1))


def against_statsmodels(simulation: Simulation, fit: HierarchicalFit, seconds: float) -> Row:
    data, truth = simulation.data[0], simulation.truth
    blocks = [block.contiguous().numpy() for block in data.split(SIZES, 1)]
    paths = [path.numpy() for path in truth["block_factors"][0].split(2, 1)]
    seeds = range(-(-CHAINS // CORES) * CORES)
    per_chain, results = on_all_cores(
        run_chain, [Job(blocks, paths, truth["factors"][0].numpy(), PEER_SWEEPS, seed) for seed in seeds]
    )
    signal, variances = (np.mean(part, 0) for part in zip(*results, strict=True))
    draws = torch.cat([fit.posterior[name] for name in ("idiosyncratic_var", "block_var", "factor_var")], 2)
    gaps = (draws.mean((0, 1)).numpy() - variances) / draws.std((0, 1)).numpy()
    notes = (
        agreement("fitted values (RMS)", float(np.sqrt(np.mean((fit.fitted.numpy() - signal) ** 2))), 0.03),
        agreement("variances (RMS, in posterior sd)", float(np.sqrt(np.mean(gaps**2))), 0.25),
    )
    ours, theirs = seconds / int(fit.n_iter), per_chain * CHAINS / PEER_SWEEPS
    note = f"{1 / ours:.0f} against {1 / theirs:.1f} sweeps a second; {'; '.join(notes)}"
    return Row("hierarchical: a sweep of 4 chains, 315 series", ours, "statsmodels", theirs, 20, note=note)


def run() -> list[Row]:
    warnings.simplefilter("ignore", TorchfactorWarning)  # Short chains disagree.
    model, simulation = case(sum(SIZES))
    replace(model, draws=4, burn_in=0, thin=1).fit(simulation.data[0], device="cpu")
    seconds, fit = timed(lambda: model.fit(simulation.data[0], device="cpu"), 1, warm=False)
    sizes = fit.estimates()["ess_bulk"]
    rows = [
        against_statsmodels(simulation, fit, seconds),
        Row("hierarchical: a whole fit of 27,000 sweeps of 4 chains", seconds, note=f"R-hat {fit.max_rhat:.3f}"),
        Row(
            "hierarchical: effective draws, median over the factors' equations and the shares",
            float(sizes.median()) / seconds,
            unit="per s",
            note=f"thinned by 50; the least is {sizes.min() / seconds:.1f}; the common factor's path has "
            f"{fit.estimates('factors')['ess_bulk'].median() / seconds:.0f}",
        ),
    ]
    for series in (1000, 3000):
        model, simulation = case(series)
        short = replace(model, draws=5, burn_in=50)
        seconds, fit = timed(lambda: short.fit(simulation.data[0], device="cpu"), 1, warm=False)  # noqa: B023
        rows.append(Row(f"hierarchical: a sweep of 4 chains, {series:,} series", seconds / int(fit.n_iter)))
    return rows
