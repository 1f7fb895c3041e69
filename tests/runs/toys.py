"""A design and estimators so small that a sweep's every number can be worked out by hand."""

from dataclasses import dataclass
from types import SimpleNamespace

import pandas as pd
import torch

from torchfactor.core.errors import OptionError
from torchfactor.core.loop import Progress
from torchfactor.designs.base import Design, Simulation
from torchfactor.runs.report import Report, Section

SEEN = []  # The size of each batch that `Average` has fitted.


@dataclass(frozen=True)
class Noise(Design):
    size: int = 4
    shift: float = 10.0

    def __post_init__(self):
        if self.size < 1:
            raise OptionError("size must be positive")

    def simulate(self, streams):
        data = streams.normal(self.size, 1) + self.shift
        return Simulation(data, {"doubled": 2 * data}, {"offset": torch.ones(len(streams))})


@dataclass(frozen=True)
class Average:
    weight: float = 1.0
    fails_below: float = -1e9
    memory: int = 10**9

    def fit(self, data, callback=None):
        if len(data) > self.memory:
            torch.empty(2**60, dtype=torch.uint8)
        SEEN.append(len(data))
        value = self.weight * data.mean((1, 2))
        for step in range(1, 4) if callback else ():
            extras = {"trace/a$b": value[:2], "rhat": value.max()[None]}
            callback(Progress(step, value * step, value / step, torch.arange(len(data)) < step, extras))
        failed = (value < self.fails_below).nonzero()[:, 0].tolist()
        return SimpleNamespace(value=value, problems=lambda: dict.fromkeys(failed, "too low"))


class Vandal:
    def fit(self, data, offset):
        return SimpleNamespace(value=data.zero_().mean((1, 2)) + offset)


def value(fit, simulation):
    return {"value": fit.value}


def findings(run, model, name):
    fit = run.fit(model, torch.ones(4, 2, 1))
    table = pd.DataFrame({name: fit.value.numpy(), "note": name}, index=pd.Index([name] * 4, name=name))
    return Report(name, [Section(name, name, {name: name}, {name: table}), Section("again", tables={name: table})])
