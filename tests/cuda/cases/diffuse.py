from dataclasses import replace

import numpy as np
import torch

from tests.cuda.budget import Budget
from tests.statespace.diffuse.systems import random_system
from torchfactor import CoincidentIndex, Disaggregation, Streams
from torchfactor.designs.coincident import CoincidentDesign
from torchfactor.statespace.diffuse import augmented


def _passes():
    system = replace(random_system(3, "cpu"), fused=True)
    augmented.solve(system), augmented.score(system), augmented.smooth(system, joint=True), augmented.run_filter(system)


def _targets(batch, quarters):
    rng = np.random.default_rng(0)
    indicators = 100 + rng.normal(0.1, 1, (batch, 3 * quarters, 2)).cumsum(1)
    months = 10 + indicators @ [1, 0.5] + rng.normal(size=indicators.shape[:2])
    return torch.tensor(indicators), torch.tensor(months.reshape(batch, quarters, 3).sum(2))


def _disaggregate():
    indicators, target = _targets(3, 7)
    target[1, 4] = torch.nan
    Disaggregation("adl", max_iter=2).fit(target, indicators[..., :1], device="cpu")


def _panels(batch, periods):
    return CoincidentDesign(n_periods=periods).simulate(Streams.seeded(0, batch)).data


def _two_indexes(**options):
    return CoincidentIndex(CoincidentDesign().indexes, ratios=[1] * 5 + [3], cumulate=[2, 3, 4], **options)


def _coincident():
    _two_indexes(n_starts=1, max_iter=1).fit(_panels(2, 27), device="cpu")


TINY = {
    "augmented_filter": _passes,
    "disaggregation_grid": _disaggregate,
    "disaggregation_search": _disaggregate,
    "coincident_search": _coincident,
}
BUDGETS = [
    Budget(
        "disaggregation", lambda: _targets(2, 80), lambda indicators, target: Disaggregation().fit(target, indicators)
    ),
    # The pretend device would need minutes for the whole search, in which every 70 further iterations add a launch.
    Budget("coincident", lambda: (_panels(1, 120),), _two_indexes(max_iter=2).fit, launches=1500, host_reads=None),
]
