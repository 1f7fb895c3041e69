"""The dynamic factor model: VAR factors, blocks, AR(1) errors and mixed frequencies, by EM."""

from torchfactor.models.dynamic.fit import DynamicFit
from torchfactor.models.dynamic.model import DynamicFactor
from torchfactor.models.dynamic.structure import FactorBlock, Structure

__all__ = ["DynamicFactor", "DynamicFit"]
STORED = {"DynamicFactor": DynamicFactor, "DynamicFit": DynamicFit, "Structure": Structure, "FactorBlock": FactorBlock}
