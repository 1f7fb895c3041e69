"""Stock and Watson's coincident index in levels, with several indexes and mixed frequencies."""

from torchfactor.models.coincident.fit import CoincidentFit, Internal
from torchfactor.models.coincident.model import CoincidentIndex
from torchfactor.models.coincident.regressors import calendar_regressors, intervention_regressors

__all__ = ["CoincidentFit", "CoincidentIndex", "calendar_regressors", "intervention_regressors"]
STORED = {"CoincidentIndex": CoincidentIndex, "CoincidentFit": CoincidentFit, "Internal": Internal}
