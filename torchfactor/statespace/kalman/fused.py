"""The fused path: the functions of `tensor.py`, each as one kernel launch."""

from pathlib import Path

import torch
from torch import Tensor

from torchfactor.core.devices import allocate
from torchfactor.core.kernels.launch import Kernel
from torchfactor.core.linalg import outer, pack
from torchfactor.core.random import Streams
from torchfactor.core.trees import all_close
from torchfactor.statespace.kalman import tensor
from torchfactor.statespace.kalman.collapsed import Collapsed, Expectations, Filtered, Smoothed, TransitionSums

_OUTPUTS = ("means", "covs", "other_means", "other_covs", *TransitionSums._fields)
KALMAN = Kernel(
    [Path(__file__).parent / "kernels" / "kalman.h"],
    reals=("loglik", *Collapsed._fields, *_OUTPUTS),
    integers=("lengths",),
    sizes=("mode", "periods", "information_periods", "intercept_periods"),
    examples=[{"M": 4, "R": 2, "D": 2}],
)
_LOGLIK, _FILTER, _MEANS, _SUMS, _SMOOTH = range(5)
# The kernel keeps its matrices on a thread's stack, which bounds the state.
LARGEST_STATE = 64


def wins(state_size: int, device: torch.device) -> bool:
    """Say whether the kernel should beat batched matrix products. A GPU thread has few registers."""
    return state_size <= (32 if device.type == "cpu" else 16)


def _launch(model: Collapsed, mode: int, lengths: Tensor | None = None, **outputs: Tensor) -> Tensor:
    batch, periods, loaded = model.signal.shape
    rows, size = model.transition.shape[-2:]
    kept = size + size * (size + 1) // 2 + loaded * (size + loaded + 1)
    result = model.signal.new_empty(batch)
    KALMAN(
        {"M": size, "R": loaded, "D": rows},
        **(
            model._replace(information=model.information.mT, signal=model.signal.mT)._asdict()
            | dict.fromkeys(_OUTPUTS)
            | outputs
        ),
        loglik=result,
        lengths=lengths,
        mode=mode,
        periods=periods,
        information_periods=model.information.shape[1],
        intercept_periods=0 if model.intercept is None else model.intercept.shape[1],
        scratch=periods * kept if mode >= _MEANS else 0,
        work=periods * (200 + 6 * size**3),
    )
    return result


def _paths(model: Collapsed) -> tuple[Tensor, Tensor]:
    """Allocate a mean and a covariance for each period."""
    shape = (*model.signal.shape[:2], model.transition.shape[-1])
    return allocate(model.signal, *shape), allocate(model.signal, *shape, shape[-1])


def loglik(model: Collapsed) -> Tensor:
    """Return the log likelihood (batch,), less that of the data as pure noise."""
    return _launch(model, _LOGLIK)


def filtered(model: Collapsed) -> Filtered:
    """Run the filter."""
    (means, covs), (ahead, ahead_covs) = _paths(model), _paths(model)
    total = _launch(model, _FILTER, means=means, covs=covs, other_means=ahead, other_covs=ahead_covs)
    return Filtered(total, means, covs, ahead, ahead_covs)


def smoothed(model: Collapsed) -> Smoothed:
    """Run the filter and the smoother."""
    means, covs = _paths(model)
    lagged = allocate(covs, *covs[:, 1:].shape)
    return Smoothed(_launch(model, _SMOOTH, means=means, covs=covs, other_covs=lagged), means, covs, lagged)


def smoothed_means(model: Collapsed) -> Tensor:
    """Return the smoothed states (batch, time, m) alone."""
    means = model.signal.new_empty(*model.signal.shape[:2], model.transition.shape[-1])
    _launch(model, _MEANS, means=means)
    return means


def expectations(model: Collapsed, lengths: Tensor) -> Expectations:
    """Smooth a model without intercept, summing over the first `lengths` (batch,) periods as the pass goes."""
    new = model.signal.new_empty
    means, second = (new(len(lengths), x.shape[2], model.signal.shape[1]) for x in (model.signal, model.information))
    sums = TransitionSums(*(new(x.shape) for x in (model.initial_cov, model.transition, model.state_cov)))
    total = _launch(model, _SUMS, lengths, means=means, covs=second, **sums._asdict())
    return Expectations(total, means.mT, second.mT, sums)


def agrees(device: torch.device) -> bool:
    """Compare the two paths on a tiny problem."""
    streams = Streams.seeded(0, 5, device)
    loads, identity = streams.normal(7, 2), torch.eye(4, dtype=torch.float64, device=device).expand(5, 4, 4)
    transition, initial_mean = 0.2 * streams.normal(2, 4), streams.normal(4)
    model = Collapsed(pack(outer(loads, loads)), loads, transition, identity[:, :2, :2], initial_mean, identity)
    lengths = torch.full((5,), 7, device=device)
    ours = (filtered(model), smoothed(model), expectations(model, lengths))
    return all_close(ours, (tensor.filtered(model), tensor.smoothed(model), tensor.expectations(model, lengths)))
