"""The terms that each method of disaggregation gives the model."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

METHODS = ("chow-lin", "fernandez", "litterman", "denton", "adl")
STARTS = ("stationary", "fixed", "random")
REGRESSIONS, WITH_RHO = METHODS[:3], ("chow-lin", "litterman", "adl")


class Specification(NamedTuple):
    """The options of `Disaggregation` that shape its system."""

    method: str
    conversion: str
    rho: float | None
    constant: bool
    trend: bool
    drift: bool
    differences: int | None
    lags: int
    start: str
    proportional: bool
    likelihood: str

    @property
    def order(self) -> int:
        return int(self.method == "denton") if self.differences is None else self.differences

    @property
    def second_order(self) -> bool:
        """Whether the state holds a change beside the level."""
        return self.method == "litterman" or self.order == (2 if self.method == "denton" else 1)

    @property
    def unit_root(self) -> bool:
        """Whether a one stands in the place of rho."""
        return self.method == "fernandez" or (self.method == "denton" and self.order > 0)

    @property
    def lagged(self) -> bool:
        return self.method == "adl" and self.lags == 1

    @property
    def intercept(self) -> bool:
        """Whether there is a constant that is more than the starting value of a random walk."""
        return self.drift if self.method == "adl" else self.constant and self.method == "chow-lin"

    @property
    def estimates_rho(self) -> bool:
        return self.rho is None and self.method in WITH_RHO

    def starting_values(self) -> list[str]:
        if self.method in REGRESSIONS:
            return ["constant"] * (self.constant and not self.intercept)
        return ["initial level", "initial change"][: self.order + (self.start != "stationary")]

    def slopes(self, indicators: Sequence[Hashable]) -> list[Hashable]:
        if self.method == "denton":
            return []
        names: list[Hashable] = ["drift" if self.method == "adl" else "constant"] * self.intercept
        lagged = [f"{name} (lag 1)" for name in indicators] * self.lagged
        return [*names, *["trend"] * self.trend, *indicators, *lagged]

    def n_parameters(self, count: int) -> int:
        return len(self.starting_values()) + len(self.slopes(range(count))) + self.estimates_rho + 1
