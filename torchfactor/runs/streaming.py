"""Fit a batch whose data or results do not fit on a GPU, by passing its parts through."""

import sys
from dataclasses import replace
from typing import Any

import torch

from torchfactor.core.memory import in_batches, is_out_of_gpu_memory, release_memory
from torchfactor.models.common.base import Model
from torchfactor.models.common.exclusion import fit_excluding
from torchfactor.models.common.inputs import Input, gather
from torchfactor.models.common.stationarity import warn_if_nonstationary


def fit_within_memory(model: Any, *data: Any, **options: Any) -> Any:
    """Call `model.fit`. If the GPU cannot hold the batch, fit it there in parts, and return the fit on the CPU."""
    try:
        return model.fit(*data, **options)
    except Exception as error:
        # A model with a `fit` of its own prepares its data in ways that only it knows.
        if not is_out_of_gpu_memory(error) or getattr(type(model), "fit", None) is not Model.fit:
            raise
        given = gather(data[0], torch.device("cpu"), options["dtype"])
        if len(given.data) == 1:
            raise
    release_memory()
    print(f"{options['device']} is out of memory; going on with a part of the panels at a time", file=sys.stderr)
    if model._stationary:
        warn_if_nonstationary(type(model).__name__, given)

    def fit_part(members: range) -> Any:
        values, lengths = (t[members.start : members.stop].to(options["device"]) for t in (given.data, given.lengths))
        part = Input(values, lengths, given.labels.of(members), True)
        return fit_excluding(model, part, options["backend"], options["callback"]).to("cpu")

    fit = model._joined(in_batches(fit_part, range(len(given.data)), len(given.data) // 2))
    return replace(fit, sample=replace(fit.sample, labels=given.labels))
