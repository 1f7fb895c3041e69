"""Rank-normalised split R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

Each function takes draws (..., chains, draws) and returns (...), with NaN for a quantity that never moves.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import in_slices


def rhat(draws: Tensor) -> Tensor:
    """Compare the halves of all chains in location and in spread; 1 means that they agree."""

    def measure(part: Tensor) -> Tensor:
        halves = _split(part)
        folded = (halves - quantiles(halves.flatten(-2), [0.5])[..., None]).abs()
        return torch.fmax(_plain_rhat(_normalised(halves)), _plain_rhat(_normalised(folded)))

    return _measured(measure, draws)


def bulk_ess(draws: Tensor) -> Tensor:
    """Count the independent draws that would locate the centre of the distribution as well."""
    return _measured(lambda part: _plain_ess(_normalised(_split(part))), draws)


def tail_ess(draws: Tensor) -> Tensor:
    """Count the independent draws that would locate its 5% and 95% points as well."""

    def measure(part: Tensor) -> Tensor:
        points = quantiles(part.flatten(-2), [0.05, 0.95]).mT[..., None, None]
        return _plain_ess(_split((part <= points).to(part.dtype))).amin(0)

    return _measured(measure, draws)


def quantiles(values: Tensor, levels: list[float]) -> Tensor:
    """Interpolate quantiles (..., levels) along the last axis; `torch.quantile` refuses large inputs."""
    ordered, top = values.sort(-1).values, values.shape[-1] - 1
    places = [divmod(level * top, 1) for level in levels]
    return torch.stack([ordered[..., int(i)].lerp(ordered[..., min(int(i) + 1, top)], w) for i, w in places], -1)


def interval(values: Tensor, level: float) -> Tensor:
    """Return the ends (..., 2) of the central interval of this probability along the last axis."""
    return quantiles(values, [0.5 - level / 2, 0.5 + level / 2])


def largest_rhat(draws: Tensor) -> Tensor:
    """Return the largest R-hat (batch,) of draws (batch, chains, draws, quantities)."""
    return rhat(draws.movedim(-1, 1)).nan_to_num(1.0, torch.inf).amax(-1)


def _measured(measure: Callable[[Tensor], Tensor], draws: Tensor) -> Tensor:
    flat = draws.reshape(-1, *draws.shape[-2:])
    if not len(flat):
        return draws.new_empty(draws.shape[:-2])
    found = in_slices(measure, flat, slice_size(flat[0].numel(), flat.device))
    return found.where(flat.amax((1, 2)) > flat.amin((1, 2)), torch.nan).view(draws.shape[:-2])


def _split(draws: Tensor) -> Tensor:
    half = draws.shape[-1] // 2
    return torch.cat([draws[..., :half], draws[..., -half:]], -2)


def _normalised(draws: Tensor) -> Tensor:
    """Replace draws by the normal scores of their ranks in the pooled chains; ties share their mean rank."""
    ordered, order = draws.flatten(-2).sort(-1)
    count = ordered.shape[-1]
    place, rises = torch.arange(count, device=draws.device), ordered.diff() > 0
    first = (place * pad(rises, (1, 0))).cummax(-1).values
    last = count - 1 - (place * pad(rises.flip(-1), (1, 0))).cummax(-1).values.flip(-1)
    ranks = torch.arange(2 * count, dtype=draws.dtype, device=draws.device) / 2 + 1
    scores = torch.special.ndtri((ranks - 3 / 8) / (count + 1 / 4))
    return torch.empty_like(ordered).scatter_(-1, order, scores[first + last]).view(draws.shape)


def _plain_rhat(chains: Tensor) -> Tensor:
    length = chains.shape[-1]
    return ((length - 1) / length + chains.mean(-1).var(-1) / chains.var(-1).mean(-1)).sqrt()


def _plain_ess(chains: Tensor) -> Tensor:
    """Sum autocorrelations in pairs while they stay positive, making them fall (Geyer 1992)."""
    count, length = chains.shape[-2:]
    means = chains.mean(-1, keepdim=True)
    power = torch.view_as_real(torch.fft.rfft(chains - means, 2 * length)).square().sum(-1).mean(-2)
    covariances = torch.fft.irfft(power, 2 * length)[..., :length] / length
    within = covariances[..., :1] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[..., :1] + means.var(-2))
    correlations[..., 0] = 1
    # Like Stan and ArviZ, leave out the last lags, which rest on a few products.
    most = max(1, (length - 3) // 2)
    pairs = pad(correlations, (0, 2))[..., : 2 * most + 2].unflatten(-1, (-1, 2))
    sums = pairs[..., :most, :].sum(-1).cummin(-1).values
    # The first pair that is left out still gives its even lag, which steadies the sum for antithetic chains.
    even, odd = pairs.take_along_dim((sums > 0).sum(-1)[..., None, None], -2)[..., 0, :].unbind(-1)
    spare = even.where(even + odd >= 0, even.clamp_min(0))
    time = 2 * sums.clamp_min(0).sum(-1) - 1 + spare
    # Ties can make the indicator of a tail constant, which leaves no correlations.
    return count * length / time.nan_to_num(1.0).clamp_min(1 / math.log10(count * length))
