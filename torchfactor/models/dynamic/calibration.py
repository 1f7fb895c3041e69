"""Widen forecast intervals by what the estimation of the parameters adds to their errors.

Panels are simulated from the estimates and refitted, and each interval gets the multiple of its standard error that
covers as often as asked among them (Beran 1990). Estimated roots are too small in short samples, so the simulation
first removes that bias (Kilian 1998). The notation is that of `Params`.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from torchfactor.core.linalg import companion, ridged, solve_spd, stationary_covariance
from torchfactor.models.dynamic.problem import Params
from torchfactor.models.dynamic.structure import Structure

_SHARES_OF_CORRECTION = 20
_WIDEST, _BISECTIONS = 64.0, 24


class Moments(NamedTuple):
    """Of forecasts, as (batch, steps, series) in the data's units."""

    mean: Tensor
    errors: Tensor


def without_bias(params: Params, structure: Structure, lengths: Tensor, centred: bool) -> Params:
    """Correct each block's VAR for samples of these lengths (batch,), from which a mean was or was not taken."""
    transition = params.transition.unflatten(2, (structure.lags, -1)).clone()
    for block, span in zip(structure.blocks, structure.spans, strict=True):
        own = transition[:, span, : block.lags, span]
        # Eigenvalues are found on the host, as torch does for a GPU in any case.
        given = (x.cpu().double().nan_to_num(0) for x in (own.flatten(2), params.state_cov[:, span, span], lengths))
        own += _correction(*given, centred=centred).view(own.shape).to(own)
    return params._replace(transition=transition.flatten(2))


def _correction(coefficients: Tensor, state_cov: Tensor, lengths: Tensor, *, centred: bool) -> Tensor:
    """Return as much of Pope's (1990) correction as leaves the VAR stable; none if it is not stable as it is."""
    size, matrix = coefficients.shape[1], companion(coefficients)
    shocks, unit, turned = torch.zeros_like(matrix), torch.eye(matrix.shape[1]).to(matrix), matrix.mT
    shocks[:, :size, :size] = state_cov

    def inverse(matrices: Tensor) -> Tensor:
        return torch.linalg.inv_ex(matrices).inverse

    total = turned @ inverse(unit - turned @ turned) + centred * inverse(unit - turned)
    for root in torch.linalg.eigvals(matrix).T[..., None, None]:
        total = total + (root * inverse(unit - root * turned)).real
    whole = solve_spd(ridged(stationary_covariance(matrix, shocks)), (shocks @ total)[:, :size].mT).mT
    whole = (whole / lengths[:, None, None]).nan_to_num(0, 0, 0)
    shares = torch.linspace(0, 1, _SHARES_OF_CORRECTION + 1).to(matrix)
    tried = companion((coefficients[:, None] + shares[:, None, None] * whole[:, None]).flatten(0, 1))
    stable = torch.linalg.eigvals(tried).abs().amax(1).view(len(matrix), -1) < 1
    return (shares * stable).amax(1)[:, None, None] * whole


def multiples(true: Moments, estimated: Moments, draws: int, level: float) -> tuple[Tensor, Tensor]:
    """Return the standard error and the interval's half width, as multiples of the error at known parameters.

    A simulated panel's future is normal with the `true` moments, so the probability of an interval needs no
    draws of it. Panels whose refit failed are left out.
    """
    miss = ((estimated.mean - true.mean) / estimated.errors).unflatten(0, (-1, draws))
    spread = (true.errors / estimated.errors).unflatten(0, (-1, draws))
    error = (miss.square() + spread.square()).nanmean(1).sqrt()
    width, step = torch.full_like(error, _WIDEST / 2), _WIDEST / 4
    for _ in range(_BISECTIONS):
        covered = ndtr((miss + width[:, None]) / spread) - ndtr((miss - width[:, None]) / spread)
        width, step = width + step * (level - covered.nanmean(1)).sign(), step / 2
    return error, width.masked_fill(error.isnan(), torch.nan)
