"""Factor models whose series fall into unknown groups."""

from torchfactor.models.grouped.fit import GroupedFit
from torchfactor.models.grouped.model import GroupedFactor

__all__ = ["GroupedFactor", "GroupedFit"]
STORED = {"GroupedFactor": GroupedFactor, "GroupedFit": GroupedFit}
