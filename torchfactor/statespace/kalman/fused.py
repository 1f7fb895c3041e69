"""The fused path: the functions of `tensor.py`, each as one launch of kernels/kalman.h."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfactor.core.devices import allocate
from torchfactor.core.kernels.kernel import Kernel
from torchfactor.statespace.kalman.collapsed import Collapsed, Filtered, Smoothed


class Uncollapsed(NamedTuple):
    """A model with independent noise, whose series the kernel sums out. Its log likelihood is that of the data."""

    data: Tensor  # (batch, time, series) NaN where missing
    design: Tensor  # (batch, series, m)
    noise: Tensor  # (batch, series) variances
    transition: Tensor
    state_cov: Tensor
    initial_mean: Tensor
    initial_cov: Tensor
    intercept: Tensor | None


_INPUTS = (*Uncollapsed._fields, "information", "signal")
_PATHS = ("means", "covs", "other_means", "other_covs")
KALMAN = Kernel(
    "kalman",
    "statespace/kalman/kernels/kalman.h",
    reads=_INPUTS,
    writes=("loglik", *_PATHS),
    sizes=("mode", "periods", "series"),
    settings=("information_periods", "intercept_periods"),
    examples=[{"M": 8}, {"M": 16}],
)
_LOGLIK, _FILTER, _MEANS, _SMOOTH = range(4)
# A CPU keeps the recursion's matrices on its stack, which bounds the state.
LARGEST_STATE = 64


def side_by_side(state_size: int, batch: int) -> bool:
    """Say whether a CPU's lanes should hold eight members, rather than the entries of one member's rows."""
    return state_size <= 4 or (state_size <= 6 and batch > 4)


def _periods(model: Collapsed | Uncollapsed) -> int:
    return (model.signal if isinstance(model, Collapsed) else model.data).shape[1]


def _launch(model: Collapsed | Uncollapsed, mode: int, **paths: Tensor) -> Tensor:
    """Run a model whose series load on all the states, and whose transition is dense."""
    (batch, size), periods = model.initial_mean.shape, _periods(model)
    given: dict[str, Any] = dict.fromkeys((*_INPUTS, *_PATHS)) | model._asdict() | paths
    if isinstance(model, Collapsed):
        given |= {"information": model.information.mT, "signal": model.signal.mT}
        given |= {"series": 0, "information_periods": model.information.shape[1]}
    else:
        given |= {"series": model.data.shape[2], "information_periods": 0}
    result = model.transition.new_empty(batch)
    KALMAN(
        {"M": size},
        loglik=result,
        mode=mode,
        periods=periods,
        intercept_periods=0 if model.intercept is None else model.intercept.shape[1],
        work=periods * (200 + 8 * size**3 + given["series"] * size**2),
        side_by_side=side_by_side(size, batch),
        **given,
    )
    return result


def _paths(model: Collapsed | Uncollapsed) -> tuple[Tensor, Tensor]:
    """Allocate a mean and a covariance for each period."""
    batch, size = model.initial_mean.shape
    shape = (batch, _periods(model), size)
    return allocate(model.transition, *shape), allocate(model.transition, *shape, size)


def loglik(model: Collapsed | Uncollapsed) -> Tensor:
    """Return the log likelihood (batch,)."""
    return _launch(model, _LOGLIK)


def filtered(model: Collapsed | Uncollapsed) -> Filtered:
    """Run the filter."""
    (means, covs), (ahead, ahead_covs) = _paths(model), _paths(model)
    total = _launch(model, _FILTER, means=means, covs=covs, other_means=ahead, other_covs=ahead_covs)
    return Filtered(total, means, covs, ahead, ahead_covs)


def smoothed(model: Collapsed | Uncollapsed) -> Smoothed:
    """Run the filter and the smoother."""
    means, covs = _paths(model)
    lagged = allocate(covs, *covs[:, 1:].shape)
    return Smoothed(_launch(model, _SMOOTH, means=means, covs=covs, other_covs=lagged), means, covs, lagged)


def smoothed_means(model: Collapsed | Uncollapsed) -> Tensor:
    """Return the smoothed states (batch, time, m) alone; NaN where the likelihood is not finite."""
    batch, size = model.initial_mean.shape
    means = model.transition.new_empty(batch, _periods(model), size)
    return means.masked_fill_(~_launch(model, _MEANS, means=means).isfinite()[:, None, None], torch.nan)
