"""The launches of the kernels. They take data (batch, time, series) with NaN where missing."""

from typing import Any

from torch import Tensor

from torchfactor.core.kernels.kernel import Kernel
from torchfactor.core.loop import Callback
from torchfactor.core.maximise import Maximum, SearchKernel
from torchfactor.models.common.panels import Panels
from torchfactor.models.markov import likelihood
from torchfactor.models.markov.likelihood import Params, Problem

_SHAPE: dict[str, Any] = {"team": 32, "shared_bytes": 14_336, "examples": [{"K": 2}, {"K": 6}]}
REGIMES = Kernel(
    "markov_regimes",
    "models/markov/kernels/regimes.h",
    reads=("data", "means", "variances", "transition"),
    writes=("filtered", "smoothed", "loglik"),
    sizes=("periods", "series"),
    **_SHAPE,
)
SEARCH = SearchKernel(
    "markov_search",
    "models/markov/kernels/search.h",
    tables=("data", "floor", "lengths:word"),
    sizes=("periods", "series"),
    settings=("variance_rows", "em_steps"),
    **_SHAPE,
)


def _work(data: Tensor, n_regimes: int) -> int:
    return data.shape[1] * n_regimes * (8 * data.shape[2] + 3 * n_regimes + 20)


def regimes(data: Tensor, params: Params, fused: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return the filtered and the smoothed probabilities and the log likelihood, by either path."""
    if not fused:
        found = likelihood.infer(Panels.of(data), params)
        return found.filtered, found.smoothed, found.loglik
    (batch, periods, series), count = data.shape, params.means.shape[1]
    filtered, smoothed, loglik = (
        data.new_empty(batch, periods, count),
        data.new_empty(batch, periods, count),
        data.new_empty(batch),
    )
    REGIMES(
        {"K": count},
        data=data,
        means=params.means,
        variances=params.variances.expand_as(params.means),
        transition=params.transition,
        filtered=filtered,
        smoothed=smoothed,
        loglik=loglik,
        periods=periods,
        series=series,
        work=_work(data, count),
        side_by_side=True,
    )
    return filtered, smoothed, loglik


def climb(
    problem: Problem, starts: Params, guess: Tensor, em_steps: int, max_iter: int, tol: float, callback: Callback | None
) -> Maximum:
    """Take EM steps and then BFGS steps from starts whose tensors lead with (batch, starts)."""
    data, count = problem.data, starts.means.shape[-2]
    return SEARCH.maximise(
        {"K": count},
        likelihood.encode(problem.floor[:, None], starts),
        guess,
        max_iter=max_iter,
        tol=tol,
        callback=callback,
        work=_work(data, count),
        data=data,
        floor=problem.floor,
        lengths=problem.panels.lengths,
        periods=data.shape[1],
        series=data.shape[2],
        variance_rows=starts.variances.shape[-2],
        em_steps=em_steps,
    )
