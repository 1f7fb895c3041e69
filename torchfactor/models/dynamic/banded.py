"""The fused path for AR(1) errors and slow series: the start, EM and the smoother are one launch each.

The kernels are in kernels/banded/, and follow precision.py and series.py. They keep the series in the user's order,
and work in float64 whatever the type of the fit, since a precision is less forgiving than a covariance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchfactor.core.errors import LimitError
from torchfactor.core.kernels.kernel import IterativeKernel, Kernel
from torchfactor.core.loop import Callback, Outcome
from torchfactor.core.trees import Shared, tree_map
from torchfactor.models.common.panels import Panels, Sample
from torchfactor.models.dynamic.precision import MAX_BAND_CELLS
from torchfactor.models.dynamic.problem import Params
from torchfactor.models.dynamic.structure import Structure

_PANEL = ("data", "mean", "scale")
_MODEL = ("periods", "series", "factors", "lags", "slow", "window", "presample", "autoregressive")
_TABLES = ("slow_table", "free_loadings", "free_transition")
_ESTIMATED = Params._fields[:5]
_OLD = tuple(f"old_{name}" for name in _ESTIMATED)

SURVEY = Kernel(
    "survey_band",
    "models/dynamic/kernels/banded/survey.h",
    reads=_PANEL,
    writes=("shape:word",),
    tables=("slow_table",),
    sizes=_MODEL,
)
START = Kernel(
    "start_banded",
    "models/dynamic/kernels/banded/start.h",
    reads=(*_PANEL, "lengths:word", "path"),
    writes=Params._fields,
    tables=_TABLES,
    sizes=_MODEL,
    numbers=("jitter",),
)
FIT = IterativeKernel(
    "fit_banded",
    "models/dynamic/kernels/banded/fit.h",
    reads=(*_PANEL, "lengths:word", "floor", *_OLD, "initial_mean", "initial_cov"),
    writes=(*_ESTIMATED, "state", "loglik", "path", "second"),
    tables=_TABLES,
    sizes=(*_MODEL, "unknowns", "kinds", "largest"),
    settings=("accelerate",),
    numbers=("jitter",),
    shared_bytes=9216,  # Holds a front of 32 rows.
)
REMAINDER = Kernel(
    "block_remainder",
    "models/dynamic/kernels/banded/remainder.h",
    reads=("whole_values", "whole_observed", "previous"),
    writes=("rest", "values", "observed", "counts", "squares"),
    tables=("ratios", "free", "members"),
    sizes=("periods", "series", "count"),
    settings=("size",),
)


@dataclass(frozen=True, eq=False)
class Layout(Shared):
    """The kernels' arguments that a batch shares. Its sizes only bound the scratch: each panel has its own band."""

    model: dict[str, Any]
    band: dict[str, Any]
    dtype: torch.dtype  # of the fit
    work: int  # for one panel and iteration


class Banded(NamedTuple):
    """What `Problem` is to the tensor path."""

    panel: dict[str, Any]  # the raw data, with their means, scales and lengths
    floor: Tensor  # (batch, series) the least innovation variance
    layout: Layout
    structure: Structure


def arrange(sample: Sample, floor: Tensor, structure: Structure) -> Banded:
    """Measure the panels' bands, or refuse them. `floor` (batch, series) is for the observed series' variances."""
    panel: dict[str, Any] = {name: getattr(sample, name).double() for name in _PANEL}
    (batch, periods, series), size = sample.data.shape, structure.n_factors
    slow_table = np.zeros((len(structure.slow), structure.window + 2))
    for row, column in zip(slow_table, structure.slow, strict=True):
        weights = structure.weights[column]
        row[: len(weights) + 2] = column, len(weights), *weights
    free_transition = np.zeros((size, structure.lags, size))
    for block, span in zip(structure.blocks, structure.spans, strict=True):
        free_transition[span, : block.lags, span] = 1
    inflation = [np.square(weights).sum() for weights in structure.weights]
    *tables, inflations = _uploaded([slow_table, _free_loadings(structure), free_transition, inflation], panel["data"])

    counts = (periods, series, size, structure.lags, len(structure.slow), structure.window, structure.presample)
    model: dict[str, Any] = dict(zip(_MODEL, (*counts, structure.autoregressive), strict=True))
    shape = sample.lengths.new_empty(batch, 4)
    SURVEY(shape=shape, slow_table=tables[0], work=20 * periods * series, **panel, **model)
    unknowns, kinds, largest, squares = shape.amax(0).tolist()
    if unknowns * largest > MAX_BAND_CELLS:
        raise LimitError(
            f"{unknowns:,} unknowns, each tied to up to {largest:,} others, are past the limit of {MAX_BAND_CELLS:,} "
            "entries; use fewer lower-frequency series, or with AR(1) errors drop the series with the longest gaps"
        )
    # As `update_dynamics` in em.py: the shocks' covariance must survive being rounded to the fit's type.
    model |= dict(zip(_TABLES, tables, strict=True), jitter=0 if sample.data.dtype == torch.float64 else 1e-4)
    work = 8 * squares + 1000 * unknowns + periods * series * (20 + 3 * size * (size + 3))
    layout = Layout(model, {"unknowns": unknowns, "kinds": kinds, "largest": largest}, sample.data.dtype, work)
    return Banded(panel | {"lengths": sample.lengths}, (floor / inflations).to(floor.dtype), layout, structure)


def start(problem: Banded, factors: Tensor) -> Params:
    """Regress on the starting factors (batch, time, r), as `em.start` does."""
    data, layout, size = problem.panel["data"], problem.layout, problem.structure.n_factors
    (batch, _, series), states = data.shape, size * problem.structure.lags
    shapes = [(series, size), (series,), (series,), (size, states), (size, size), (states,), (states, states)]
    params = Params(*(data.new_empty(batch, *shape) for shape in shapes))
    START(path=factors.double(), work=layout.work, **problem.panel, **layout.model, **params._asdict())
    return _rounded(params, layout)


def iterate(
    problem: Banded, params: Params, *, accelerate: bool, max_iter: int, tol: float, callback: Callback | None
) -> Outcome[Params]:
    """Run EM from these parameters until each panel stops."""
    given, (batch, series, size) = _arguments(problem, params), params.loadings.shape
    estimated = [name for name in _ESTIMATED if name != "persistence" or problem.structure.autoregressive]
    new = {name: given["data"].new_empty(getattr(params, name).shape) for name in estimated}
    # Squarem::save keeps three vectors of the size of Params, whose rows are padded by up to 7 numbers.
    numbers = 3 * ((size + 2) * (series + 7) + size * (params.transition.shape[-1] + size + 14)) + 8
    given |= new | {"state": given["data"].new_empty(batch, numbers), "floor": problem.floor.double()}
    report = callback and (lambda progress: callback(_rounded(progress, problem.layout)))
    n_iter, status = FIT.iterate(max_iter=max_iter, tol=tol, callback=report, accelerate=accelerate, **given)
    return Outcome(_rounded(params._replace(**new), problem.layout), n_iter, status)


def smooth(problem: Banded, params: Params) -> tuple[Tensor, Tensor, Tensor]:
    """Condition on the data.

    Returns:
        The log likelihood (batch,), the means of the factors and slow values (batch, presample + time, size), and the
        factors' packed expected outer products (batch, time, r (r + 1) / 2).
    """
    given, structure, size = _arguments(problem, params), problem.structure, problem.structure.n_factors
    batch, periods, _ = given["data"].shape
    shapes = [(), (structure.presample + periods, size + len(structure.slow)), (periods, size * (size + 1) // 2)]
    loglik, path, second = (given["data"].new_empty(batch, *shape) for shape in shapes)
    given |= {"loglik": loglik, "path": path, "second": second, "progress": None, "latest": None, "trace": None}
    FIT(first=0, steps=0, max_iter=0, tol=0, accelerate=False, **given)
    return _rounded((loglik, path, second), problem.layout)


def factors_by_block(panels: Panels, structure: Structure, extract: Callable[[Panels, int], Tensor]) -> Tensor:
    """Do what `starting_factors` in starts.py does, with one launch before each block's extraction."""
    values, (batch, periods, series) = panels.values, panels.values.shape
    listed: list[ArrayLike] = [
        structure.ratios,
        _free_loadings(structure),
        *(block.members for block in structure.blocks),
    ]
    ratios, free, *members = _uploaded(listed, values)
    given: dict[str, Any] = {"whole_values": values, "whole_observed": panels.observed, "ratios": ratios}
    given |= {"rest": values.new_empty(values.shape), "previous": None, "free": None, "count": 0}
    parts = []
    for block, span, own in zip(structure.blocks, structure.spans, members, strict=True):
        part: dict[str, Any] = {name: values.new_empty(batch, periods, len(own)) for name in ("values", "observed")}
        part |= {name: values.new_empty(batch, len(own)) for name in ("counts", "squares")}
        REMAINDER(
            members=own, periods=periods, series=series, size=len(own), work=40 * periods * series, **given, **part
        )
        parts.append(extract(Panels(**part, lengths=panels.lengths, balanced=False, fused=True), block.n_factors))
        given |= {"previous": parts[-1], "free": free.view(-1, series)[span], "count": block.n_factors}
    return torch.cat(parts, -1)


def _arguments(problem: Banded, params: Params) -> dict[str, Any]:
    wide, layout = tree_map(Tensor.double, params), problem.layout
    given = dict(zip((*_OLD, "initial_mean", "initial_cov"), wide, strict=True))
    unused = dict.fromkeys((*_ESTIMATED, "floor", "state", "loglik", "path", "second"))
    return {**unused, **problem.panel, **given, **layout.model, **layout.band, "work": layout.work}


def _rounded(tree: Any, layout: Layout) -> Any:
    return tree_map(lambda tensor: tensor.to(layout.dtype) if tensor.is_floating_point() else tensor, tree)


def _free_loadings(structure: Structure) -> np.ndarray:
    """Return (r, series), with ones where a series may load on a factor."""
    free = np.zeros((structure.n_factors, len(structure.ratios)))
    for block, span in zip(structure.blocks, structure.spans, strict=True):
        free[span, list(block.members)] = 1
    return free


def _uploaded(arrays: Sequence[ArrayLike], like: Tensor) -> tuple[Tensor, ...]:
    """Send small tables to the device in one transfer, and return them flat."""
    flat = [np.ravel(array) for array in arrays]
    return torch.as_tensor(np.concatenate(flat), dtype=like.dtype, device=like.device).split(list(map(len, flat)))
