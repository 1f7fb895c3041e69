"""The augmented Dickey-Fuller test for every series of a batch, and differencing by it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.linalg import cholesky, ridged
from torchfactor.core.options import require_int

# The 5% critical value of the test with a constant, as a polynomial in 1 / observations (MacKinnon 2010).
_CRITICAL = (-2.86154, -2.8903, -4.234, -40.04)


def _lagged(values: Tensor, lag: int) -> Tensor:
    return pad(values, (0, 0, lag, 0), value=torch.nan)[..., : values.shape[-2], :]


def dickey_fuller(values: Tensor, lags: int = 1) -> tuple[Tensor, Tensor]:
    """Test the series of (..., time, series), NaN where missing, with a constant and so many lagged changes.

    Returns:
        The statistics (..., series), and the 5% critical values below which they reject a unit root.
    """
    require_int("lags", lags, 0)
    level = _lagged(values, 1)
    change = values - level
    columns = torch.stack([*(_lagged(change, lag + 1) for lag in range(lags)), level, change], -1).transpose(-3, -2)
    columns = columns.masked_fill(columns.isnan().any(-1, keepdim=True), torch.nan)
    count = (~columns[..., 0].isnan()).sum(-1).to(values.dtype)
    centred = (columns - columns.nanmean(-2, keepdim=True)).nan_to_num(0.0)
    # The last row holds the change's part along the level, and its residual, both given the other terms.
    last = cholesky(ridged(centred.mT @ centred))[..., -1, :]
    statistic = last[..., -2] / last[..., -1] * (count - lags - 2).sqrt()
    return statistic, torch.stack([term / count**power for power, term in enumerate(_CRITICAL)]).sum(0)


def difference_until_stationary(values: Tensor, lags: int = 1, most: int = 2) -> Tensor:
    """Difference each series of (..., time, series) until the test rejects, at most so many times.

    The rows that any series of a panel loses are mask_failed in all, which keeps a complete panel complete.
    """
    pending = torch.ones_like(values[..., 0, :], dtype=torch.bool)
    lost = torch.zeros_like(pending[..., 0], dtype=torch.int64)
    for _ in range(most):
        statistic, critical = dickey_fuller(values, lags)
        pending = pending & (statistic >= critical)
        values = torch.where(pending[..., None, :], values - _lagged(values, 1), values)
        lost = lost + pending.any(-1)
    rows = torch.arange(values.shape[-2], device=values.device)
    return values.masked_fill((rows < lost[..., None])[..., None], torch.nan)
