"""Means that switch with a hidden Markov chain."""

from torchfactor.models.markov.fit import MarkovFit
from torchfactor.models.markov.model import MarkovSwitching

__all__ = ["MarkovFit", "MarkovSwitching"]
STORED = {"MarkovSwitching": MarkovSwitching, "MarkovFit": MarkovFit}
