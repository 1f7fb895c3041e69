"""The fused path: EM, the rotation and the last E-step in one kernel."""

from typing import Any, NamedTuple

from torch import Tensor

from torchfactor.core.kernels.kernel import IterativeKernel
from torchfactor.core.loop import Callback
from torchfactor.models.common.components import floor_share
from torchfactor.models.common.panels import Moments, Sample
from torchfactor.models.static.em import Params

EM = IterativeKernel(
    "static_em",
    "models/static/kernels/em.h",
    reads=("data", "mean", "scale", "counts", "squares", "lengths:word"),
    writes=("loadings", "noise", "factors", "errors", "loglik"),
    sizes=("periods", "series"),
    numbers=("floor",),
    team=128,
    shared_bytes=16_384,
    examples=[{"R": 3}],
)
# A period's matrices must fit in registers; beyond this, matrix products do better.
MOST_FACTORS = 10


class Estimate(NamedTuple):
    params: Params
    factors: Tensor  # (batch, time, factors)
    errors: Tensor  # their standard errors
    loglik: Tensor
    n_iter: Tensor
    status: Tensor


def run(
    sample: Sample,
    moments: Moments,
    first: Params,
    factors: Tensor | None,
    max_iter: int,
    tol: float,
    callback: Callback | None,
) -> Estimate:
    """Iterate from the parameters or, for a panel whose variances are NaN, from a regression on the factors."""
    (batch, periods, series), count = sample.data.shape, first.loadings.shape[-1]
    params = Params(*(part.contiguous().clone() for part in first))
    errors, loglik = sample.data.new_empty(batch, periods, count), sample.data.new_empty(batch)
    factors = errors.clone() if factors is None else factors.contiguous()
    given: dict[str, Any] = {"data": sample.data, "mean": sample.mean, "scale": sample.scale, "lengths": sample.lengths}
    given |= {"counts": moments.counts, "squares": moments.squares, "periods": periods, "series": series}
    given |= {"factors": factors, "errors": errors, "loglik": loglik, "floor": floor_share(sample.data.dtype)}
    work = periods * series * count * (2 if moments.balanced else count + 3)
    outcome = EM.iterate(
        {"R": count}, max_iter=max_iter, tol=tol, callback=callback, work=work, **params._asdict(), **given
    )
    return Estimate(params, factors, errors, loglik, *outcome)
