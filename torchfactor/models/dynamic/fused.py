"""The fused path for white errors at one frequency: kernels/em.h runs the start, EM and the last smoothing."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfactor.core.kernels.kernel import IterativeKernel
from torchfactor.core.loop import Callback
from torchfactor.models.common.components import floor_share
from torchfactor.models.common.panels import Sample
from torchfactor.models.dynamic.problem import Estimate, Params, free_coefficients
from torchfactor.models.dynamic.structure import Structure
from torchfactor.statespace.kalman.fused import side_by_side

_PARAMS = tuple(name for name in Params._fields if name != "persistence")
EM = IterativeKernel(
    "dynamic_em",
    "models/dynamic/kernels/em.h",
    reads=("data", "mean", "scale", "lengths:word", "factors"),
    writes=(*_PARAMS, "loglik", "moments", "floored:bool", "state"),
    tables=("free_loadings", "free_transition"),
    sizes=("periods", "series", "slots"),
    settings=("accelerate",),
    numbers=("floor_share",),
    examples=[{"R": 4, "M": 8}, {"R": 4, "M": 16}],
    trial={"max_iter": 2},
)


class Screened(NamedTuple):
    """What `Problem` is to the tensor path."""

    panel: dict[str, Tensor]  # the raw data, with their means, scales and lengths
    floor_share: float  # the least variance, as a share of a series' mean square
    structure: Structure


def arrange(sample: Sample, structure: Structure, floor: bool) -> Screened:
    panel = {name: getattr(sample, name) for name in ("data", "mean", "scale", "lengths")}
    return Screened(panel, floor_share(sample.data.dtype) if floor else 0.0, structure)


def estimate(
    problem: Screened, start: Tensor | Params, *, max_iter: int, tol: float, accelerate: bool, callback: Callback | None
) -> Estimate:
    """Run EM from factors (batch, time, r) or from parameters, and smooth at its end."""
    data, structure = problem.panel["data"], problem.structure
    (batch, periods, series), size = data.shape, structure.n_factors
    states, pairs = size * structure.lags, size * (size + 1) // 2
    if isinstance(start, Params):
        factors, new = (
            None,
            {name: getattr(start, name).clone(memory_format=torch.contiguous_format) for name in _PARAMS},
        )
    else:
        shapes = [(series, size), (series,), (size, states), (size, size), (states,), (states, states)]
        factors, new = start, {name: data.new_empty(batch, *shape) for name, shape in zip(_PARAMS, shapes, strict=True)}
    loglik, moments = data.new_empty(batch), data.new_empty(batch, pairs + size, periods)
    floored, lanes = data.new_empty(batch, series, dtype=torch.bool), side_by_side(states, batch)
    # Squarem::save keeps three vectors of the size of Params, whose rows are padded by up to 7 numbers.
    state = data.new_empty(batch, 3 * ((size + 1) * (series + 7) + size * (states + size + 14)) + 8)
    given: dict[str, Any] = {"loglik": loglik, "moments": moments, "floored": floored, "state": state}
    given |= {"periods": periods, "series": series, "slots": min(batch, 8), "side_by_side": lanes}
    n_iter, status = EM.iterate(
        {"R": size, "M": states},
        max_iter=max_iter,
        tol=tol,
        callback=callback,
        work=periods * (200 + 5 * states**3 + 2 * series * (pairs + size)),
        factors=factors,
        accelerate=accelerate,
        floor_share=problem.floor_share,
        **free_coefficients(structure, data),
        **problem.panel,
        **new,
        **given,
    )
    params = Params(persistence=torch.zeros_like(new["noise"]), **new)
    return Estimate(params, floored, loglik, moments[:, pairs:].mT, moments[:, :pairs].mT, n_iter, status)
