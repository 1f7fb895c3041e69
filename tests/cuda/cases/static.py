"""Principal components and the static model."""

from functools import partial

import torch

from benchmarks.panels import dynamic_panels
from tests.cuda.budget import Budget
from tests.models.contract import factor_panels
from torchfactor import PCA, StaticFactor


def _panels(series):
    """One complete, one with gaps, and one short."""
    complete, gapped = (factor_panels(2, 19, series, missing=share) for share in (0, 0.1))
    return [complete[0], gapped[0], gapped[1, :14]]


def _imputation():
    PCA(2, max_iter=2).fit(_panels(11), device="cpu")
    PCA("er", max_factors=3, max_iter=2).fit(_panels(27), device="cpu")


def _benchmark(missing):
    return (torch.as_tensor(dynamic_panels(3, 100, 100, factors=3, missing=missing)),)


TINY = {"pca_imputation": _imputation, "static_em": lambda: StaticFactor(2, max_iter=2).fit(_panels(11), device="cpu")}
BUDGETS = [
    Budget("pca", partial(_benchmark, 0), PCA(3).fit),
    Budget("pca_gaps", partial(_benchmark, 0.1), PCA(3).fit),
    Budget("static", partial(_benchmark, 0), StaticFactor(3).fit),
]
