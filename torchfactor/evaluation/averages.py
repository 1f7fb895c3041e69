"""Means and medians over replications, with their Monte Carlo standard errors. NaN values are left out."""

import math
from dataclasses import dataclass

import numpy as np

from torchfactor.core.normal import critical_value


@dataclass
class RunningMean:
    """A mean that grows a chunk at a time (Chan, Golub and LeVeque 1983)."""

    count: int = 0
    mean: float = math.nan
    squares: float = 0.0

    @classmethod
    def of(cls, values: np.ndarray) -> "RunningMean":
        mean = cls()
        mean.add(values)
        return mean

    def add(self, values: np.ndarray) -> None:
        values = values[~np.isnan(values)]
        if not len(values):
            return
        with np.errstate(invalid="ignore", over="ignore"):
            mean = float(values.mean())
            self.squares += float(np.square(values - mean).sum())
        if self.count:
            weight, gap = len(values) / (self.count + len(values)), mean - self.mean
            self.squares += gap * gap * self.count * weight
            mean = self.mean + gap * weight
        self.count, self.mean = self.count + len(values), mean

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.squares / (self.count - 1) / self.count) if self.count > 1 else math.nan


def median_and_error(values: np.ndarray) -> tuple[float, float]:
    """Return the median and its standard error, whatever the distribution.

    The error is the width of the order statistics' 95% interval, on the normal scale (McKean and Schrader 1984).
    """
    values = values[~np.isnan(values)]
    count = len(values)
    if count < 2:
        return (float(values[0]) if count else math.nan), math.nan
    low = max(1, round((count + 1) / 2 - critical_value() * math.sqrt(count / 4))) - 1
    ranks = [low, (count - 1) // 2, count // 2, count - 1 - low]
    values.partition(ranks)
    lower, below, above, upper = values[ranks].tolist()
    # Ranks are whole numbers, so the interval is not exactly one of 95%.
    critical = (count - 1 - 2 * low) / math.sqrt(count)
    return (below + above) / 2, (upper - lower) / (2 * critical)
