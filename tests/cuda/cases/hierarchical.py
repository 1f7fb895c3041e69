"""The hierarchical model."""

from dataclasses import replace

import torch

from benchmarks.hierarchical import SIZES, case
from tests.cuda.budget import Budget
from tests.models.contract import factor_panels
from torchfactor import HierarchicalFactor

_BLOCKS = [("a", "x")] * 4 + [("a", "y")] * 3 + ["b"] * 3 + [None]


def _sweeps():
    """One panel is complete, one has gaps, and one is short and ragged."""
    complete, gapped = (factor_panels(2, 19, 11, missing=share) for share in (0, 0.1))
    short = complete[1, :14]
    short[:2, 1] = short[-1, 5] = torch.nan
    model = HierarchicalFactor(_BLOCKS, 1, {"x": 2}, lags=2, loading_lags=1, draws=4, burn_in=0, thin=1, chains=1)
    model.fit([complete[0], gapped[0], short], device="cpu")


def _benchmark():
    """A launch takes many sweeps, and nothing else depends on their number, so a few stand for all."""
    model, simulation = case(sum(SIZES))
    return simulation.data, replace(model, burn_in=4, draws=4, thin=1)


TINY = {"hierarchical_sweeps": _sweeps}
BUDGETS = [Budget("hierarchical", _benchmark, lambda data, model: model.fit(data), launches=1500, host_reads=None)]
