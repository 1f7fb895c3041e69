"""Means that switch with a hidden Markov chain."""

from torchfactor.models.markov.model import MarkovFit, MarkovSwitching

__all__ = ["MarkovFit", "MarkovSwitching"]
STORED = {"MarkovSwitching": MarkovSwitching, "MarkovFit": MarkovFit}
