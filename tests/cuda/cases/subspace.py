"""The subspace model."""

from functools import partial

import torch

from benchmarks.subspace import simulate
from tests.cuda.budget import Budget
from tests.models.contract import factor_panels
from torchfactor import Subspace


def _panels(periods, series, missing=0):
    """One of full rank, one with a series that repeats another, and one short."""
    data = factor_panels(3, periods, series, missing=missing)
    data[1, :, -1] = data[1, :, 0]
    return [data[0], data[1], data[2, : periods - 3]]


def _estimate():
    # Large enough for the Lanczos method. The others are small, since a decomposition in full has many barriers.
    Subspace(1, 3, 2).fit(factor_panels(1, 71, 11, factors=1, missing=0), device="cpu")
    Subspace(2, 2, 2, "cva", gls=True).fit(_panels(21, 3), device="cpu")
    Subspace(1, 1, 2).fit(_panels(12, 67), device="cpu")
    Subspace(2, 1, 3, "cva", 0.3).fit(_panels(12, 5), device="cpu")
    Subspace("hq", max_factors=2).fit(_panels(13, 3), device="cpu")


def _em():
    Subspace(2, 2, 2, "cva", gls=True, max_iter=2).fit(_panels(27, 3, 0.05), device="cpu")
    Subspace(2, 2, 1, "cva", 0.3, max_iter=2).fit(_panels(13, 7, 0.05), device="cpu")


def _benchmark(periods, series):
    return (torch.as_tensor(simulate(3, periods, series)),)


TINY = {"subspace_estimate": _estimate, "subspace_em": _em}
BUDGETS = [
    Budget("subspace", partial(_benchmark, 200, 20), Subspace(2, 3, 3).fit),
    Budget("subspace_wide", partial(_benchmark, 100, 500), Subspace(2).fit),
]
