"""One interface to the ways of running EM: the tensor path, and a kernel for each kind of model."""

from typing import Any

import torch
from torch import Tensor

from torchfactor.core.loop import Callback, Outcome, iterate
from torchfactor.core.status import Status
from torchfactor.models.common.components import variance_floor
from torchfactor.models.common.panels import Panels, Sample
from torchfactor.models.dynamic import banded, em, fused
from torchfactor.models.dynamic.banded import Banded
from torchfactor.models.dynamic.fused import Screened
from torchfactor.models.dynamic.infer import infer
from torchfactor.models.dynamic.predict import problem_of
from torchfactor.models.dynamic.problem import Estimate, Params, Problem, arrange
from torchfactor.models.dynamic.structure import Structure

Arranged = Problem | Screened | Banded


def arrange_for_em(sample: Sample, panels: Panels, structure: Structure) -> Arranged:
    """Arrange the data for the route that suits them."""
    if panels.fused and structure.plain:
        return fused.arrange(sample, structure, floor=True)
    if panels.fused:
        return banded.arrange(sample, variance_floor(panels), structure)
    return arrange(panels, variance_floor(panels), structure)


def smooth(sample: Sample, params: Params, structure: Structure, kernels: bool) -> Estimate:
    """Condition on data at known parameters."""
    problem: Arranged
    if kernels and structure.plain:
        problem = fused.arrange(sample, structure, floor=False)
    elif kernels:
        problem = banded.arrange(sample, torch.zeros_like(sample.mean), structure)
    else:
        problem = problem_of(sample.standardized(), structure, False, sample.lengths)
    return estimate(problem, None, params, max_iter=0, tol=0.0, accelerate=False)


def estimate(
    problem: Arranged,
    panels: Panels | None,
    start: Tensor | Params,
    *,
    max_iter: int,
    tol: float,
    accelerate: bool,
    callback: Callback | None = None,
) -> Estimate:
    """Run EM, and smooth at its end.

    Args:
        problem: the data.
        panels: all their series, which the tensor path needs for a start from factors.
        start: factors (batch, time, r) to regress on, or parameters with the series in the user's order.
        max_iter: the most iterations.
        tol: as in `core.loop.iterate`.
        accelerate: use SQUAREM.
        callback: called for each iteration.
    """
    limits: dict[str, Any] = {"max_iter": max_iter, "tol": tol, "callback": callback}
    if isinstance(problem, Screened):
        return fused.estimate(problem, start, accelerate=accelerate, **limits)
    if isinstance(problem, Banded):
        params = _above(start, problem.floor) if isinstance(start, Params) else banded.start(problem, start)
        n_iter = torch.zeros_like(problem.panel["lengths"])
        end = Outcome(params, n_iter, n_iter + Status.MAX_ITER)
        end = banded.iterate(problem, params, accelerate=accelerate, **limits) if max_iter else end
        floored = end.state.noise <= problem.floor
        return Estimate(end.state, floored, *banded.smooth(problem, end.state), end.n_iter, end.status)
    structure = problem.structure
    if isinstance(start, Params):
        params = _above(start.reordered(structure.order), problem.floor)
    else:
        assert panels is not None
        params = em.start(problem, panels, start)
    if accelerate:
        squarem = em.ACCELERATED
        cycles = iterate(squarem.step, problem, squarem.start(params), distance=squarem.distance, **limits)
        params, ending = cycles.state.best, (cycles.n_iter, cycles.status)
    else:
        steps = iterate(em.step, problem, params, **limits)
        params, ending = steps.state, (steps.n_iter, steps.status)
    loglik, means, second, _, path = infer(problem, params)
    floored, means = (params.noise <= problem.floor)[:, structure.user_order], means if path is None else path.means
    return Estimate(params.reordered(structure.user_order), floored, loglik, means, second, *ending)


def _above(params: Params, floor: Tensor) -> Params:
    return params._replace(noise=torch.maximum(params.noise, floor))
