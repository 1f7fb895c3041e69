"""The steps of `apply` that the fits share."""

from dataclasses import replace

from torch import Tensor

from torchfactor.core.linalg import diagonal, outer, ridged, solve_spd
from torchfactor.core.slicing import slice_size
from torchfactor.core.status import Status
from torchfactor.core.trees import in_slices
from torchfactor.models.common.dating import warn_if_periods_skipped
from torchfactor.models.common.fit import F
from torchfactor.models.common.inputs import Data, Input


def matched(fit: F, data: Data, dynamic: bool = True) -> tuple[Input, F]:
    """Line new data up with a fit, and repeat the fit for each panel. Only a `dynamic` model minds skipped dates."""
    new = fit._lined_up(data)
    if dynamic:
        warn_if_periods_skipped(new.labels)
    return new, fit._one_per_panel(len(new.data))


def with_data(fits: F, new: Input) -> F:
    """Swap the data of matched fits, keeping their means and scales, and flag infinite values."""
    infinite, culprit = new.data.isinf().any(1).max(-1)
    infinite &= ~fits.failed
    culprit = culprit.where(infinite, fits.sample.culprit)
    sample = replace(fits.sample, data=new.data.clone(), lengths=new.lengths, culprit=culprit, labels=new.labels)
    return replace(fits, sample=sample, status=fits.status.masked_fill(infinite, Status.INFINITE_VALUE))


def least_squares_factors(data: Tensor, loadings: Tensor) -> Tensor:
    """Regress each period's observed cells of data (batch, time, series) on loadings (batch, series, factors)."""

    def solve(given: tuple[Tensor, Tensor]) -> Tensor:
        present, weights = ~given[0].isnan(), given[1].double()
        products = outer(weights, weights)
        information = (present.double() @ products.flatten(2)).unflatten(-1, products.shape[2:])
        # Where a period has fewer cells than factors, this small ridge picks the shortest solution.
        diagonal(information).add_(1e-10 * diagonal(information).amax(-1, keepdim=True))
        signal = given[0].double().where(present, 0) @ weights
        return solve_spd(ridged(information), signal[..., None])[..., 0].to(data.dtype)

    size = slice_size(max(data.shape[1:]) * loadings.shape[-1] ** 2, data.device, "memory")
    return in_slices(solve, (data, loadings), size)
