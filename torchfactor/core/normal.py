"""Critical values of the normal distribution."""

from statistics import NormalDist


def critical_value(level: float = 0.95) -> float:
    """Return how many standard errors a two-sided interval of this probability extends on each side."""
    return -NormalDist().inv_cdf((1 - level) / 2)
