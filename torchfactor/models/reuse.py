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


def one_per_panel(fit: AnyFit, count: int) -> AnyFit:
    """Return a batch of `count` fits. One panel's parameters serve any batch."""
    fits = fit.as_batch()
    if len(fits) not in (1, count):
        raise DataError(f"{len(fits)} fits need as many panels, not {count}")
    return take(fits, torch.arange(count, device=fit.status.device) % len(fits))


def matched(fit: F, data: Data) -> tuple[Input, F]:
    """Read new data with their columns in the fit's order, and repeat the fit for each panel.

    The input counts as batched if either side has a batch axis.
    """
    new, labels = gather(data, fit.factors.device, fit.factors.dtype), fit.sample.labels
    fits = one_per_panel(fit, len(new.data))
    new = new.with_series(fit.series, labels.ratios)
    new = replace(new, labels=replace(new.labels, series=labels.series), batched=new.batched or fit.batched)
    warn_if_periods_skipped(new.labels)
    return new, fits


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
