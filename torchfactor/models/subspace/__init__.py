"""Subspace estimation of a state space factor model (Kapetanios 2002)."""

from torchfactor.models.subspace.fit import SubspaceFit
from torchfactor.models.subspace.model import Subspace
from torchfactor.models.subspace.start import starting_factors

__all__ = ["Subspace", "SubspaceFit", "starting_factors"]
STORED = {"Subspace": Subspace, "SubspaceFit": SubspaceFit}
