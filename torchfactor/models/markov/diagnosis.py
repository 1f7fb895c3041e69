"""Maxima that are no answer: regimes that coincide, or that hold only outliers or near-equal values."""

import warnings

import torch
from torch import Tensor

from torchfactor.core.errors import TorchfactorWarning
from torchfactor.models.common.panels import Panels
from torchfactor.models.markov.fit import MarkovFit
from torchfactor.models.markov.likelihood import Params, Problem

# Regimes coincide if no mean differs by this many standard deviations, and no variance by this share.
_LEAST_GAP = 0.1
# A regime with fewer expected periods than this, and less than this share of the sample, holds outliers.
_FEWEST_PERIODS, _LEAST_SHARE = 2.5, 0.05


def coincide(params: Params) -> Tensor:
    """Say (batch,) whether any two regimes are the same."""
    means, variances = params.means, params.variances.expand_as(params.means)
    apart = (means[:, None] - means[:, :, None]).abs() / (variances[:, None] * variances[:, :, None]) ** 0.25
    gaps = apart.maximum((variances[:, None] / variances[:, :, None]).log().abs()).amax(-1)
    return (gaps < _LEAST_GAP).triu(1).flatten(1).any(1)


def warn_if_degenerate(fit: MarkovFit) -> None:
    """Say what is wrong with the converged fit of one panel, if anything."""
    if fit.converged and (fault := _fault(fit.to("cpu"))):
        warnings.warn(fault, TorchfactorWarning, stacklevel=2)


def _fault(fit: MarkovFit) -> str | None:
    variances = fit._variance_rows
    if coincide(Params(fit.means[None], variances[None], fit.transition[None])):
        return "two regimes are the same, so their probabilities mean nothing; raise n_starts or lower n_regimes"
    seen = ~fit.sample.data.isnan().all(-1)
    occupancy = fit.probabilities * seen[:, None]
    size, regime = occupancy.sum(0).min(0)
    periods = fit.periods[(occupancy[:, regime] > 0.5).numpy()]
    if len(periods) and size < min(_FEWEST_PERIODS, _LEAST_SHARE * int(seen.sum())):
        return (
            f"regime {int(regime)} holds only {' and '.join(map(str, periods))}; to find regimes that recur, "
            "leave such outliers out with exclude="
        )
    if fit.model.switching_variance:
        data = fit.sample.data
        centred = data - data.nanmean(0)
        unit = centred.square().nanmean(0)
        floor = Problem.of(Panels.of((centred / unit.sqrt())[None]), True).floor[0] * unit
        if len(found := torch.nonzero(variances < 1.05 * floor)):
            return (
                f"the variance of {fit.series[int(found[0, 1])]!r} in regime {int(found[0, 0])} is at its lower bound, "
                "so the regime fits a few near-equal values; lower n_regimes or set switching_variance=False"
            )
    return None
