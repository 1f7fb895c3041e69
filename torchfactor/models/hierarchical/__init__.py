"""Dynamic hierarchical factor models, by Gibbs sampling (Ng, Moench and Potter 2008)."""

from torchfactor.models.hierarchical.fit import HierarchicalFit
from torchfactor.models.hierarchical.model import HierarchicalFactor

__all__ = ["HierarchicalFactor", "HierarchicalFit"]
STORED = {"HierarchicalFactor": HierarchicalFactor, "HierarchicalFit": HierarchicalFit}
