"""Factor models whose series fall into unknown groups."""

from torchfactor.models.grouped.model import GroupedFactor
from torchfactor.models.grouped.result import GroupedFit

__all__ = ["GroupedFactor", "GroupedFit"]
