"""Stationary autoregressions, and the unconstrained parameters by which a search reaches them.

Source: the recursion of Durbin and Levinson (Brockwell and Davis 1991, section 5.2), and Monahan (1984).

    coefficients   phi_1 ... phi_p
    partial        the partial autocorrelations, all inside (-1, 1) exactly if the process is stationary
"""

import torch
from torch import Tensor

LARGEST_CORRELATION = 0.999


def bounded(free: Tensor, low: float = -LARGEST_CORRELATION, high: float = LARGEST_CORRELATION) -> Tensor:
    """Map any number into an interval.

    A sine reaches the ends at a finite point and with zero slope, so a maximum on the boundary is found as
    fast as any other. For an autocorrelation it also makes the information nearly the same everywhere.
    """
    return (high + low) / 2 + (high - low) / 2 * free.sin()


def unbounded(value: Tensor, low: float = -LARGEST_CORRELATION, high: float = LARGEST_CORRELATION) -> Tensor:
    """Undo `bounded`."""
    return ((2 * value - high - low) / (high - low)).clamp(-1, 1).asin()


def stationary_autoregression(partial: Tensor, lags: int = 0) -> tuple[Tensor, Tensor]:
    """Turn partial autocorrelations (..., order) inside (-1, 1) into a stationary process (Monahan 1984).

    Returns its coefficients (..., order), and its autocovariances (..., max(order, lags) + 1) from lag zero
    under unit shocks, by the recursion of Durbin and Levinson.
    """
    order = partial.shape[-1]
    coefficients = partial[..., :0]
    left = 1 / (1 - partial.square()).prod(-1, keepdim=True)
    covariances = left
    for lag in range(max(order, lags)):
        known = min(lag, order)
        following = (coefficients * covariances.flip(-1)[..., :known]).sum(-1, keepdim=True)
        if lag < order:
            last = partial[..., lag, None]
            following, left = following + last * left, left * (1 - last.square())
            coefficients = torch.cat([coefficients - last * coefficients.flip(-1), last], -1)
        covariances = torch.cat([covariances, following], -1)
    return coefficients, covariances


def lower_orders(coefficients: Tensor) -> list[Tensor]:
    """Run the recursion in reverse: list the best predictors' coefficients (..., k), from k = 0 to the full order."""
    orders = [coefficients]
    while coefficients.shape[-1]:
        last, rest = coefficients[..., -1:], coefficients[..., :-1]
        coefficients = (rest + last * rest.flip(-1)) / (1 - last.square())
        orders.append(coefficients)
    return orders[::-1]


def partial_autocorrelations(coefficients: Tensor) -> Tensor:
    """Undo `stationary_autoregression`."""
    return torch.cat([order[..., -1:] for order in lower_orders(coefficients)], -1)
