from dataclasses import replace

import torch

from benchmarks.nowcast import simulated
from benchmarks.panels import dynamic_panels
from tests.cuda.budget import Budget
from tests.models.dynamic.cases import model_for, monthly_frame
from torchfactor import DynamicFactor


def _fit(errors="ar1"):
    quarterly = ("gdp", "jobs")
    frames = [
        monthly_frame(quarterly, periods, seed, share)
        for periods, seed, share in ((27, 0, 0.1), (21, 1, 0), (27, 2, 0))
    ]
    frames[2].iloc[5:17, 4] = float("nan")
    return model_for(errors, True, quarterly, max_iter=4).fit(frames, device="cpu", backend="fused")


def _both_errors():
    _fit("white"), _fit()


def _forecast():
    _fit().forecast(1)


def _ar1(name, periods, series, **gaps):
    data = dynamic_panels(2, periods, series, serial=0.4, **gaps)
    return Budget(name, lambda: (torch.as_tensor(data),), DynamicFactor(2, 2, "ar1").fit, panels_moved=15)


def _nowcast():
    # The pretend device is slow at so many barriers. Further iterations add a launch and a host read every few dozen.
    model, data = simulated(2)
    return Budget("dynamic_nowcast", lambda: (torch.as_tensor(data),), replace(model, max_iter=2).fit)


TINY = {
    **dict.fromkeys(("survey_band", "start_banded", "fit_banded", "block_remainder"), _both_errors),
    **dict.fromkeys(("solve_banded", "add_at"), _forecast),
}
BUDGETS = [
    _ar1("dynamic_ar1_ragged", 200, 100, ragged=3),
    _ar1("dynamic_ar1_missing", 200, 100, missing=0.1),
    _nowcast(),
]
