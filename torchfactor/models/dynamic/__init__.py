"""The dynamic factor model: VAR factors, blocks, AR(1) errors and mixed frequencies, by EM."""

from torchfactor.models.dynamic.fit import DynamicFit
from torchfactor.models.dynamic.model import DynamicFactor

__all__ = ["DynamicFactor", "DynamicFit"]
