"""The two-index model of Frale (2008, eq. 3) at the estimates of its Table 3, with monthly GDP hidden."""

from dataclasses import dataclass

import torch

from torchfactor.core.limits import check_cells
from torchfactor.core.options import require_int, require_real
from torchfactor.core.random import Streams
from torchfactor.designs.base import Design, Simulation, recur

# Production, hours, three survey balances, and GDP.
_LOADINGS = ((0.651, 0.026), (0.199, 0.013), (0.005, 0.207), (0.015, 0.197), (0.006, 0.173), (0.679, 0.024))
_DRIFT = (0.025, 0.022, 0.033, 0.061, 0.025, 0.251)
_IDIOSYNCRATIC_AR = ((0.449, 0.456), (-0.636, -0.133), (0.294, 0.642), (0.790, 0.099), (0.637, 0.312), (0.0, 0.0))
_INDICATOR_VAR = (0.059, 0.101, 0.003, 0.036, 0.009)
_INDEX_AR = ((0.55, 0.36), (1.42, -0.44))
_SURVEYS, _HARD = slice(2, 5), [0, 1, 5]
_FIRST_LEVEL = 1000.0
# The slowest root, 0.963, keeps less than a millionth of a variance after this many months.
_BURN_IN = 200


@dataclass(frozen=True, kw_only=True)
class CoincidentDesign(Design):
    """Monthly production, hours and three survey balances, and quarterly GDP in the last column.

    Hard data follow a ZAR(2) index and surveys an AR(2) one. Besides `data`, estimators can take the inputs
    `hard` (without the surveys), `target` and `indicators` (with the surveys cumulated), and `parameters`.

    Attributes:
        n_periods: months.
        theta: of the first index's moving average (1 - theta L)^2.
        target_var: the variance of GDP's idiosyncratic shocks.
        unpublished: quarters at the end whose GDP is not yet known.
    """

    n_periods: int = 144
    theta: float = 0.5
    target_var: float = 0.097
    unpublished: int = 1

    def __post_init__(self) -> None:
        require_int("n_periods", self.n_periods, 6)
        require_real("theta", self.theta, -1, 1, strict=True)
        require_real("target_var", self.target_var, 0, strict=True)
        require_int("unpublished", self.unpublished, 0, self.n_periods // 3 - 1)
        check_cells(1, self.n_periods + _BURN_IN, len(_LOADINGS))

    @property
    def indexes(self) -> tuple[tuple[int, float], ...]:
        """The true model's option of this name."""
        return (2, self.theta), (2, 0.0)

    def simulate(self, streams: Streams) -> Simulation:
        shocks = streams.fork("shocks").normal(_BURN_IN + self.n_periods, 2 + len(_LOADINGS))
        given = {"loadings": _LOADINGS, "index_ar": _INDEX_AR, "idiosyncratic_ar": _IDIOSYNCRATIC_AR, "drift": _DRIFT}
        given["idiosyncratic_var"] = (*_INDICATOR_VAR, self.target_var)
        true = {name: shocks.new_tensor(values) for name, values in given.items()}
        shocks[..., 2:] *= true["idiosyncratic_var"].sqrt()
        paths = recur(shocks, *torch.cat([true["index_ar"], true["idiosyncratic_ar"]]).unbind(1), fused=streams.fused)
        plain = paths[..., 0].clone()
        paths[:, 2:, 0] = plain[:, 2:] - 2 * self.theta * plain[:, 1:-1] + self.theta**2 * plain[:, :-2]
        indexes, own = paths[:, _BURN_IN:, :2], paths[:, _BURN_IN:, 2:]
        changes = own + true["drift"] / (1 - true["idiosyncratic_ar"].sum(1))
        for index in range(2):
            changes = changes + indexes[..., index, None] * true["loadings"][:, index]

        levels = _FIRST_LEVEL + changes.cumsum(1)
        gdp, quarters = levels[..., -1], self.n_periods // 3
        totals = sum((gdp[:, month : 3 * quarters : 3] for month in range(3)), gdp.new_zeros(()))
        target = totals[:, : quarters - self.unpublished]
        data = levels.clone()
        data[..., _SURVEYS], data[..., -1] = changes[..., _SURVEYS], torch.nan
        data[:, 2 : 3 * target.shape[1] : 3, -1] = target
        parameters = {name: values.expand(len(data), *values.shape) for name, values in true.items()}
        inputs = {"hard": data[..., _HARD], "target": target, "indicators": levels[..., :-1], "parameters": parameters}
        return Simulation(data, {"monthly": gdp, "quarterly": totals, "indexes": indexes.cumsum(1)}, inputs)
