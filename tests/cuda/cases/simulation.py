"""Random draws, the designs' recursions, and scoring."""

from tests.cuda.budget import Budget
from torchfactor import PCA, Streams
from torchfactor.designs.coincident import CoincidentDesign
from torchfactor.designs.dynamic import DynamicDesign
from torchfactor.evaluation.metrics import effort, recovery

DESIGN = DynamicDesign(n_periods=200, n_series=100, missing=0.1)


def simulate(design, device="cpu"):
    streams = Streams.seeded(0, 3, device)
    streams.fused = True
    return design.simulate(streams)


def _tiny():
    simulation = simulate(DynamicDesign(n_periods=19, n_series=11, missing=0.1, cross_correlation=0.5))
    recovery(PCA(2, max_iter=1).fit(simulation.data, device="cpu"), simulation)
    simulate(CoincidentDesign(n_periods=36))


def _scoring_inputs():
    simulation = simulate(DESIGN)
    return simulation.data, simulation, PCA(2, max_iter=1).fit(simulation.data, device="cpu")


def _score(data, simulation, fit):
    return [score.cpu() for metrics in (recovery, effort) for score in metrics(fit, simulation).values()]


TINY = dict.fromkeys(("random_draws", "design_recursion", "panel_cells"), _tiny)
BUDGETS = [
    Budget("simulation", lambda: (simulate(DESIGN).data,), lambda data: simulate(DESIGN, data.device)),
    Budget("scoring", _scoring_inputs, _score),
]
