"""Scores for `SubspaceDesign`, whose states are known a period ahead."""

from typing import Any

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import cholesky, matvec
from torchfactor.core.normal import critical_value
from torchfactor.core.options import require_int, require_real
from torchfactor.designs.base import Simulation
from torchfactor.evaluation.metrics import trace_r2
from torchfactor.models.subspace import SubspaceFit
from torchfactor.models.subspace.regression import Method
from torchfactor.models.subspace.system import least_squares
from torchfactor.models.subspace.whitening import whiten


def prediction(fit: Any, simulation: Simulation, skip: int = 4) -> dict[str, Tensor]:
    """Score any factor model on equal terms, by what its factors say once period t has been seen.

    The first `skip` periods, which have too short a past, are left out.

    Returns:
        `state_r2`: the share of the true state of period t + 1 that they span.
        `current_r2`: that of period t's common factors, shocks included.
        `forecast_ratio`: the expected squared error of the forecast of the period after the sample, over that
            of the true model. A fit with no forecast of its own gets a VAR(1) in its factors.
    """
    require_int("skip", skip, 0)
    truth = simulation.truth
    if "next_state" not in truth or not hasattr(fit, "factors"):
        return {}
    known = fit.factors[:, :-1]
    if isinstance(fit, SubspaceFit):
        known = known.where(fit.equals_pca[:, None, None], fit.factors[:, 1:])
    if hasattr(fit, "forecast"):
        forecast = fit.forecast(1).mean[:, 0]
    else:
        transition = least_squares(fit.factors[:, :-1], fit.factors[:, 1:], fused=False)
        forecast = fit.sample.restore(fit.factors[:, -1:] @ (fit.loadings @ transition).mT)[:, 0]
    excess = (forecast - matvec(truth["loadings"], truth["next_state"])).square().mean(-1)
    return {
        "state_r2": trace_r2(truth["factors"][:, skip + 1 :], known[:, skip:], centre=True),
        "current_r2": trace_r2(truth["current"][:, skip:-1], known[:, skip:], centre=True),
        "forecast_ratio": 1 + excess / truth["innovation_var"],
    }


def inference(fit: Any, simulation: Simulation, level: float = 0.95) -> dict[str, Tensor]:
    """Score what a `Subspace` fit claims about the true system.

    Returns:
        Where a rule chose the number of factors, `order_correct`, `order_too_high` and `order_too_low`.
        Where the true number was given: `root_error`, the mean distance of A's eigenvalues from the true ones;
        `coverage`, the share of intervals that hold the true state in the fit's normalisation; and
        `coverage_rotated`, the same after the rotation that brings the true states closest to the estimates.
    """
    require_real("level", level, 0, 1, strict=True)
    truth = simulation.truth
    if "next_state" not in truth or not isinstance(fit, SubspaceFit):
        return {}
    count = truth["factors"].shape[-1]
    if isinstance(fit.model.n_factors, str):
        chosen = fit.n_factors
        return {"order_correct": chosen == count, "order_too_high": chosen > count, "order_too_low": chosen < count}
    if fit.model.n_factors != count:
        return {}
    rows = slice(fit.model.past, fit.factors.shape[1] - fit.model.future + 1)
    states = truth["factors"] - fit.model.standardize * truth["factors"].mean(1, keepdim=True)
    states, estimates = states[:, rows], fit.factors[:, rows]
    normalised = states @ _normalisation(fit, truth["transition"], truth["loadings"], states)
    targets = {
        "coverage": normalised * (normalised * estimates).sum(1, keepdim=True).sign(),
        "coverage_rotated": states @ least_squares(states, estimates, fused=False).mT,
    }
    half_width = critical_value(level) * fit.factor_errors[:, rows]
    scores = {name: ((estimates - t).abs() <= half_width).double().mean((1, 2)) for name, t in targets.items()}
    roots = fit.eigenvalues.gather(-1, fit.eigenvalues.real.argsort(-1))
    true_roots = truth["transition"].diagonal(dim1=1, dim2=2).sort(-1).values
    return scores | {"root_error": (roots - true_roots).abs().mean(-1)}


def _normalisation(fit: SubspaceFit, transition: Tensor, loadings: Tensor, states: Tensor) -> Tensor:
    """Return the map (batch, factors, factors) from the true states to the factors of the true regression."""
    responses = [loadings / fit.sample.scale[..., None]]
    for _ in range(fit.model.future - 1):
        responses.append(responses[-1] @ transition)
    weighted, n_rows = torch.cat(responses, 1).mT, states.shape[1]
    weight = weighted @ weighted.mT
    if fit.model.weighting == "cva":
        completed = (fit.imputed - fit.sample.mean[:, None]) / fit.sample.scale[:, None]
        _, future = Method(fit.model.past, fit.model.future).stack(completed, fit.sample.lengths)
        weighted = whiten(future, fit.ridge).apply(weighted)
        weight = (n_rows * weighted @ weighted.mT).where(fit.canonical[:, None, None], weight)
    lower = cholesky(states.mT @ states / n_rows)
    squares, directions = leading_eigen(lower.mT @ weight @ lower, lower.shape[-1])
    return torch.linalg.solve_triangular(lower.mT, directions, upper=True) * squares[:, None] ** 0.25
