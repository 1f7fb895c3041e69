"""The exact static factor model by quasi maximum likelihood."""

from torchfactor.models.static.fit import StaticFit
from torchfactor.models.static.model import StaticFactor

__all__ = ["StaticFactor", "StaticFit"]
STORED = {"StaticFactor": StaticFactor, "StaticFit": StaticFit}
