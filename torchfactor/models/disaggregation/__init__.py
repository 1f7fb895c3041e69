"""Temporal disaggregation of one series with the help of indicators."""

from torchfactor.models.disaggregation.fit import DisaggregationFit
from torchfactor.models.disaggregation.model import Disaggregation

__all__ = ["Disaggregation", "DisaggregationFit"]
STORED = {"Disaggregation": Disaggregation, "DisaggregationFit": DisaggregationFit}
