"""What the results of the static and the dynamic factor model share."""

from dataclasses import dataclass

import pandas as pd
from torch import Tensor

from torchfactor.models.common.factor_fit import FactorFit
from torchfactor.models.common.panels import over_time
from torchfactor.models.common.summary import frame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodFit(FactorFit):
    """A factor model fitted by Gaussian quasi maximum likelihood.

    Attributes:
        loglik: the log likelihood of the data as the model saw them.
        idiosyncratic_var: (series,) the variances of the errors' innovations, at the frequency of the rows.
        floored: (series,) whether a variance lies on its floor.
        standard_errors: the stored name of `factor_errors`.
    """

    loglik: Tensor
    idiosyncratic_var: Tensor
    floored: Tensor
    standard_errors: Tensor = over_time()

    @property
    def factor_errors(self) -> Tensor:
        """(time, factors): the factors' standard errors, given the parameters."""
        return self.standard_errors

    def _finite(self) -> Tensor:
        return super()._finite() & self.loglik.isfinite()

    def _frames(self) -> dict[str, pd.DataFrame]:
        frames, errors = super()._frames(), frame(self.factor_errors, self.periods, self.factor_names)
        frames["series"]["idiosyncratic_var"] = self.idiosyncratic_var.cpu().numpy()
        return frames | {"factor_errors": errors, "standard_errors": errors}

    def _facts(self) -> dict[str, object]:
        facts = super()._facts() | {"log likelihood": float(self.loglik)}
        if self.floored.any():
            facts["variances at the floor"] = ", ".join(map(str, self.series[self.floored.cpu().numpy()]))
        return facts
