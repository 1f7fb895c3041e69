"""EM for unbalanced panels: estimate on the completed panel, then fill its gaps again.

The factors know only the past, so alone they would fill a gap with its forecast. The period's observed series
also say something about its innovations, and a static factor model of the innovations adds that. This goes
beyond Kapetanios (2002). `errors` are the one-step prediction errors, x[t] - C f[t].
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.eigen import refine_basis
from torchfactor.core.linalg import orthonormalise
from torchfactor.core.loop import Callback, iterate
from torchfactor.models.common.components import floor_share, principal_components
from torchfactor.models.common.panels import Panels
from torchfactor.models.static import em as static
from torchfactor.models.subspace import fused as kernels
from torchfactor.models.subspace.regression import Method, regress, states
from torchfactor.models.subspace.system import estimate_system, in_window
from torchfactor.models.subspace.weights import Weights

_REFINEMENTS = 3


class Problem(NamedTuple):
    panels: Panels
    method: Method
    ridge: Tensor  # (batch,)
    canonical: Tensor  # (batch,) whether canonical weights are used
    active: Tensor  # (batch, 1, factors): one for the factors in use


class State(NamedTuple):
    completed: Tensor  # (batch, time, series)
    variates: Tensor  # (batch, rows, factors): the combinations of the future that the factors predict
    innovations: static.Params


def start(problem: Problem, weights: Weights, completed: Tensor | None = None) -> State:
    """Start from the estimate on the `completed` panel, which by default has zeros in its gaps."""
    panels, method = problem.panels, problem.method
    completed = panels.values if completed is None else completed
    factors = states(completed, weights.matrix)[:, :-1] * problem.active
    _, errors = _explain(problem, completed, factors)
    # A period's own principal components leave nothing to add.
    wanted = ~(weights.equals_pca & (method.future == 1))
    variates = in_window(factors, method.window(panels.values, panels.lengths), method)
    return State(completed, variates, start_innovations(errors, problem.active * wanted[:, None, None]))


def start_innovations(errors: Panels, active: Tensor) -> static.Params:
    """Give the innovations a factor for each `active` state (batch, 1, factors), as far as the series allow."""
    count = max(1, min(active.shape[-1], (errors.values.shape[-1] - 1) // 2))
    _, loadings = principal_components(errors, count)
    # Loadings of zero stay zero under EM.
    return static.Params(loadings * active[..., :count], errors.squares / errors.counts)


def complete(
    problem: Problem, first: State, max_iter: int, tol: float, callback: Callback | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Run EM; return the completed panels (batch, time, series), the iterations and the status."""
    panels, method = problem.panels, problem.method
    limits: dict[str, Any] = {"max_iter": max_iter, "tol": tol, "callback": callback}
    if not (panels.fused and kernels.suits(panels.values, method)):
        outcome = iterate(step, problem, first, distance=movement, **limits)
        return outcome.state.completed, outcome.n_iter, outcome.status
    # Loadings of zero stay zero, so an even number of factors serves the odd one below it, and saves a compilation.
    even = pad(first.innovations.loadings, (0, first.innovations.loadings.shape[-1] % 2))
    completed, variates, loadings, noise = (
        tensor.clone(memory_format=torch.contiguous_format)
        for tensor in (first.completed, first.variates.mT, even.mT, first.innovations.noise)
    )
    constants, sizes = kernels.layout(completed, method, variates.shape[1])
    n_iter, status = kernels.EM.iterate(
        constants | {"R": loadings.shape[1]},
        data=panels.values.masked_fill(panels.observed == 0, torch.nan),
        counts=panels.counts,
        squares=panels.squares,
        lengths=panels.lengths,
        ridge=problem.ridge,
        canonical=problem.canonical,
        completed=completed,
        variates=variates,
        loadings=loadings,
        noise=noise,
        refinements=_REFINEMENTS,
        floor=floor_share(noise.dtype),
        work=kernels.work(completed, method) + 2 * completed[0].numel() * (loadings.shape[1] + 3) ** 2,
        **sizes,
        **limits,
    )
    return completed, n_iter, status


def step(problem: Problem, state: State) -> tuple[State, Tensor]:
    """Improve the factors, then the gaps; return the new state and the mean squared residual."""
    panels = problem.panels
    regression = regress(state.completed, panels.lengths, problem.ridge, problem.method, problem.canonical)
    coefficients = regression.coefficients()
    directions = orthonormalise(regression.past.scores.mT @ state.variates)
    for _ in range(_REFINEMENTS):
        directions = refine_basis(coefficients.mT, directions)
    factors = states(state.completed, regression.past.expand(directions))[:, :-1]
    common, errors = _explain(problem, state.completed, factors)
    innovations, _ = static.step(errors, state.innovations)
    expected = common.baddbmm(static.infer(errors, innovations).means, innovations.loadings.mT)
    completed = panels.values.addcmul(expected, panels.in_sample() - panels.observed)
    variates = regression.targets @ (coefficients.mT @ directions)
    return State(completed, variates, innovations), errors.squares.sum(-1) / panels.counts.sum(-1)


def movement(old: State, new: State) -> Tensor:
    """Return the squared change of the completed panel over its squared size."""
    change = torch.linalg.vector_norm(new.completed - old.completed, dim=(1, 2))
    return (change / torch.linalg.vector_norm(new.completed, dim=(1, 2))).square()


def _explain(problem: Problem, completed: Tensor, factors: Tensor) -> tuple[Tensor, Panels]:
    """Return the common component (batch, time, series), and what it leaves of the observed cells."""
    panels = problem.panels
    system = estimate_system(completed, panels.lengths, factors, problem.method, panels.fused)
    common = factors @ system.loadings.mT
    errors = (panels.values - common) * panels.observed
    squares = torch.linalg.vecdot(errors, errors, dim=1) + torch.finfo(common.dtype).eps * panels.squares
    return common, replace(panels, values=errors, squares=squares)
