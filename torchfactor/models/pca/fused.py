"""The fused path: EM and the last decomposition in one kernel."""

from typing import Any, NamedTuple

from torch import Tensor

from torchfactor.core.kernels.kernel import IterativeKernel
from torchfactor.models.common.panels import Sample

IMPUTATION = IterativeKernel(
    "pca_imputation",
    "models/pca/kernels/imputation.h",
    reads=("data", "mean", "scale", "counts", "lengths:word", "active:word"),
    writes=("factors", "loadings", "squares", "total", "centre", "spread"),
    sizes=("periods", "series", "count"),
    settings=("restandardize",),
    team=128,
    shared_bytes=8192,
)


class Components(NamedTuple):
    """Of the completed panel, `centre + spread * factors @ loadings.mT`."""

    factors: Tensor  # (batch, time, count)
    loadings: Tensor  # (batch, series, count)
    squares: Tensor  # (batch, count) of each component
    total: Tensor  # (batch,) the sum of squares of the completed panel
    centre: Tensor  # (batch, series)
    spread: Tensor  # (batch, series)


def impute(sample: Sample, counts: Tensor, found: Components, active: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
    """Update the components in place, by EM with so many factors (batch,); a negative number leaves a panel alone.

    Returns:
        The iterations and the statuses.
    """
    (_, periods, series), count = sample.data.shape, found.squares.shape[-1]
    given: dict[str, Any] = {"data": sample.data, "mean": sample.mean, "scale": sample.scale, "lengths": sample.lengths}
    given |= {"counts": counts, "active": active, "periods": periods, "series": series, "count": count}
    return IMPUTATION.iterate(work=periods * series * (20 + 4 * count), **found._asdict(), **given, **options)
