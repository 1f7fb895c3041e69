from unittest import mock

import torch

from benchmarks.panels import dynamic_panels
from tests.cuda.budget import Budget
from tests.models.contract import factor_panels
from torchfactor import DynamicFactor, StateSpace
from torchfactor.core.kernels import kernel


def _em():
    data = factor_panels(3, 19, 11)
    panels, model = [data[0], data[1, :14], data[2]], DynamicFactor(1, 2, blocks=["a"] * 5 + [None] * 6, max_iter=4)
    with mock.patch.object(kernel, "steps_per_launch", return_value=2):
        model.fit(panels, device="cpu").apply(panels)
    DynamicFactor(2, 2, max_iter=2, accelerate=False).fit(panels, device="cpu")


def _kalman():
    data, unit = factor_panels(3, 19, 11), torch.eye(3, dtype=torch.float64)
    states = {
        "design": data[0, :3].nan_to_num().mT,
        "transition": unit / 2,
        "state_cov": unit,
        "state_intercept": unit[0],
    }
    model = StateSpace(**states, observation_var=torch.ones(11))
    model.loglik(data), model.filter(data), model.smooth(data), model.sample(data)
    StateSpace(**states, observation_cov=torch.eye(11)).smooth(data)


TINY = {"dynamic_em": _em, "rotate_factors": _em, "kalman": _kalman}
BUDGETS = [
    Budget(
        "dynamic",
        lambda: (torch.as_tensor(dynamic_panels(3, 200, 100, missing=0.1)),),
        DynamicFactor(2, 2).fit,
        panels_moved=15,
    )
]
