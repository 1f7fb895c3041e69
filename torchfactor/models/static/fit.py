"""A fitted static factor model."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import in_slices, tree_map
from torchfactor.models.common.apply import matched, with_data
from torchfactor.models.common.fit import delivered
from torchfactor.models.common.inputs import Data
from torchfactor.models.common.likelihood_fit import LikelihoodFit
from torchfactor.models.common.panels import Panels
from torchfactor.models.static.em import Params, infer


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StaticFit(LikelihoodFit):
    """A fitted `StaticFactor`, rotated so that the factors' weights in the data are uncorrelated and falling."""

    def apply(self, data: Data) -> Self:
        """Estimate the factors of other data of the same series at these parameters, means and scales."""
        new, fits = matched(self, data, dynamic=False)
        fits = with_data(fits, new)

        def estimate(part: tuple[Tensor, Params]) -> tuple[Tensor, Tensor, Tensor]:
            values, params = tree_map(Tensor.double, part)
            posterior = infer(Panels.of(values), params)
            return tree_map(lambda result: result.to(new.data), (posterior.means, posterior.errors, posterior.loglik))

        size = slice_size(max(new.data.shape[1:]) * self.loadings.shape[-1] ** 2, new.data.device, "memory")
        factors, errors, loglik = in_slices(estimate, (fits.sample.standardized(), fits._warm_start()), size)
        return delivered(replace(fits, factors=factors, standard_errors=errors, loglik=loglik), new.batched)

    def _warm_start(self) -> Params:
        return Params(self.loadings, self.idiosyncratic_var)
