"""Warn when an estimated VAR is explosive."""

import warnings

import torch
from torch import Tensor

from torchfactor.core.errors import TorchfactorWarning
from torchfactor.core.linalg import companion
from torchfactor.models.common.fit import Fit

# Under a unit root, T times the estimate's excess over one stays below this in about 99% of samples (Fuller 1976).
_SAMPLING_ERROR = 2
_SQUARINGS = 8


def warn_if_explosive(fit: Fit, transition: Tensor) -> None:
    """Give one warning for a fit or a batch, whose VARs have the coefficients (..., r, r * lags)."""
    matrices = companion(transition.reshape(-1, *transition.shape[-2:]).nan_to_num(0))
    limits = 1 + _SAMPLING_ERROR / fit.sample.lengths.reshape(-1).to(matrices.dtype)
    # No root exceeds a norm, so a small power clears most panels without their eigenvalues.
    power = matrices / limits[:, None, None]
    for _ in range(_SQUARINGS):
        power = power @ power
    suspects = (~(power.abs().sum((1, 2)) < 1)).nonzero()[:, 0]
    if len(suspects) == 0:
        return
    roots = torch.linalg.eigvals(matrices[suspects].cpu()).abs().amax(1)
    count = int((roots > limits[suspects].cpu()).sum())
    if count:
        place = f" in {count} of {len(fit)} panels" if fit.batched else ""
        worst = f" (panel {int(suspects[int(roots.argmax())])})" if fit.batched else ""
        warnings.warn(
            f"the VAR of {type(fit.model).__name__} is explosive{place}: its largest root is {float(roots.max()):.3f}"
            f"{worst}, so forecasts grow without bound; if a few extreme periods cause this, keep them out of the "
            "estimates with exclude='auto' or their dates, and if the series trend, difference them",
            TorchfactorWarning,
            stacklevel=3,
        )
