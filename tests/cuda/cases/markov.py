import torch

from tests.cuda.budget import Budget
from tests.models.markov.test_model import switching
from torchfactor import MarkovSwitching


def _fit():
    data = [switching(periods, series=3, missing=0.1, seed=periods) for periods in (75, 19, 41)]
    MarkovSwitching(n_starts=2, max_iter=6).fit(data, device="cpu", callback=lambda progress: None)
    MarkovSwitching(n_starts=1, max_iter=3, switching_variance=True).fit(data[0][:, 0], device="cpu")


TINY = {"markov_search": _fit, "markov_regimes": _fit}
BUDGETS = [
    Budget(
        "markov",
        lambda: (torch.stack([torch.tensor(switching(200, seed=s)) for s in range(2)]),),
        MarkovSwitching().fit,
    )
]
