"""The steps that fits share when they are used on other data."""

from dataclasses import replace
from typing import TypeVar

import torch

from torchfactor.core.errors import DataError
from torchfactor.core.status import Status
from torchfactor.core.trees import take
from torchfactor.models.base import blanked
from torchfactor.models.dating import warn_if_periods_skipped
from torchfactor.models.fit import FactorFit, Fit
from torchfactor.models.inputs import Data, Input, gather

F = TypeVar("F", bound=FactorFit)
AnyFit = TypeVar("AnyFit", bound=Fit)


def _check_count(fit: Fit, count: int) -> None:
    if fit.batched and len(fit) not in (1, count):
        raise DataError(f"{len(fit)} fits need as many panels, not {count}")


def one_per_panel(fit: AnyFit, count: int) -> AnyFit:
    """Return a batch of `count` fits. One panel's parameters serve any batch."""
    fits = fit.as_batch()
    _check_count(fits, count)
    return take(fits, torch.arange(count, device=fit.status.device) % len(fits))


def lined_up(fit: FactorFit, data: Data) -> Input:
    """Read new data with their columns in the fit's order. They count as batched if either side has a batch axis."""
    new, labels = gather(data, fit.factors.device, fit.factors.dtype), fit.sample.labels
    _check_count(fit, len(new.data))
    new = new.with_series(fit.series, labels.ratios)
    new = replace(new, labels=replace(new.labels, series=labels.series), batched=new.batched or fit.batched)
    warn_if_periods_skipped(new.labels)
    return new


def matched(fit: F, data: Data) -> tuple[Input, F]:
    """Line new data up with a fit, and repeat the fit for each panel."""
    new = lined_up(fit, data)
    return new, one_per_panel(fit, len(new.data))


def with_data(fits: F, new: Input) -> F:
    """Swap the data of matched fits, keeping their means and scales, and flag infinite values."""
    infinite, culprit = new.data.isinf().any(1).max(-1)
    culprit = culprit.where(infinite, fits.sample.culprit)
    sample = replace(fits.sample, data=new.data.clone(), lengths=new.lengths, culprit=culprit, labels=new.labels)
    return replace(fits, sample=sample, status=fits.status.masked_fill(infinite, Status.INFINITE_VALUE))


def delivered(fits: F, batched: bool) -> F:
    """Blank the panels that failed. A single panel loses its batch axis, or raises."""
    fits = blanked(fits)
    if batched:
        return fits
    if fits.failed[0]:
        raise DataError(f"the fit cannot be applied to this panel: {fits.problems()[0]}")
    return fits[0]
