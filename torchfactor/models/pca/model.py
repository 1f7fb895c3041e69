"""The options of principal components, and their estimation from start to finish."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import OptionError
from torchfactor.core.linalg import narrow_product
from torchfactor.core.loop import Callback, iterate
from torchfactor.core.options import require_choice, require_flag, require_int
from torchfactor.core.status import Status
from torchfactor.core.trees import put, take, tree_map, where
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.components import normalised, principal_directions, sample_components, suits_kernel
from torchfactor.models.common.criteria import CRITERIA, choose_count
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.common.inputs import Labels
from torchfactor.models.common.panels import Moments, Panels
from torchfactor.models.pca.fit import PCAFit
from torchfactor.models.pca.fused import Components, impute
from torchfactor.models.pca.imputation import Problem, State, complete, movement, project, step


@dataclass(frozen=True)
class PCA(Model[PCAFit]):
    """Principal components. Missing cells are filled by EM, until the common component settles.

    Attributes:
        n_factors: a number, or a criterion: "icp1", "icp2", "icp3", "pcp1", "pcp2", "pcp3" or "bic3" (Bai and
            Ng 2002), or "er" or "gr", the eigenvalue and growth ratios (Ahn and Horenstein 2013).
        max_factors: the most that a criterion may choose; small panels lower it.
        restandardize: with `standardize`, recompute means and scales from the completed panel in each
            iteration, as McCracken and Ng (2016) do. The residual sum of squares may then rise.
    """

    n_factors: int | str = 1
    max_factors: int = 8
    restandardize: bool = True

    _numbers_per_cell: ClassVar[float | None] = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.n_factors, str):
            require_choice("n_factors, if not a number,", self.n_factors, CRITERIA)
        else:
            require_int("n_factors", self.n_factors)
        require_int("max_factors", self.max_factors)
        require_flag("restandardize", self.restandardize)

    def _check(self, labels: Labels) -> None:
        series = len(labels.series[0])
        if isinstance(self.n_factors, str) and series < 3:
            raise OptionError(f"n_factors={self.n_factors!r} needs at least 3 series, not {series}")
        if not isinstance(self.n_factors, str) and self.n_factors > series:
            raise OptionError(f"n_factors={self.n_factors} must not exceed the {series} series")

    def _min_periods(self, labels: Labels) -> int:
        return 4 if isinstance(self.n_factors, str) else self.n_factors + 1

    def _most(self, data: Tensor) -> int:
        """Return the columns of the results."""
        given = self.n_factors
        return min(self.max_factors, data.shape[1] - 3, data.shape[2] - 2) if isinstance(given, str) else given

    def _decompose(self, values: Tensor, panels: Panels) -> tuple[Tensor, Tensor, Tensor]:
        """Return the components' sums of squares, their directions, and which of them are in use."""
        most = self._most(values)
        squares, basis = principal_directions(values, most + isinstance(self.n_factors, str), panels.fused)
        if not isinstance(self.n_factors, str):
            return squares, basis, torch.ones_like(squares)[:, None]
        total = torch.linalg.vector_norm(values, dim=(1, 2)).square()
        count = choose_count(self.n_factors, squares, total, panels.lengths, values.shape[2])
        active = torch.arange(most, device=values.device) < count[:, None, None]
        return squares[:, :most], basis[..., :most], active.to(values.dtype)

    def _estimate(self, panels: Panels, context: Context) -> PCAFit:
        squares, basis, active = self._decompose(panels.values, panels)
        zero = torch.zeros_like(panels.counts)[:, None]
        state = State(narrow_product(panels.values, basis) * active, basis, zero, zero + 1)
        n_iter, status = torch.zeros_like(panels.lengths), torch.zeros_like(panels.lengths)
        results = (state, squares, active, panels.squares.sum(-1), n_iter, status)
        gapped = (panels.counts < panels.lengths[:, None]).any(-1).nonzero()[:, 0]
        if len(gapped):
            problem = Problem(panels, active, self._restandardized)
            if context.carried is not None:
                state, _, active, _ = self._extract(problem, self._carried_state(context))
                problem = problem._replace(active=active)
            results = take(results, torch.arange(len(zero), device=zero.device))  # Own the memory.
            put(results, gapped, self._impute(*take((problem, state), gapped), context.callback))
        state, squares, active, total, n_iter, status = results
        factors, loadings = normalised(state.scores, state.basis * active, squares, panels.lengths)
        found = Components(factors, loadings, squares, total, state.mean[:, 0], state.scale[:, 0])
        return self._result(found, active.sum((1, 2)).long(), n_iter, status, context)

    def _estimate_screened(self, moments: Moments, context: Context) -> PCAFit:
        sample, lengths = context.sample, context.sample.lengths
        width = self._most(sample.data) + isinstance(self.n_factors, str)
        if not (context.fused and suits_kernel(sample.data, width)):
            return super()._estimate_screened(moments, context)
        centre, spread = torch.zeros_like(moments.counts), torch.ones_like(moments.counts)
        found = Components(*sample_components(sample, width), moments.squares.sum(-1), centre, spread)

        def chosen() -> Tensor:
            if isinstance(self.n_factors, str):
                return choose_count(self.n_factors, found.squares, found.total, lengths, sample.data.shape[2])
            return torch.full_like(lengths, width)

        count, n_iter, status = chosen(), torch.zeros_like(lengths), torch.zeros_like(lengths)
        if moments.balanced:
            return self._result(found, count, n_iter, status, context)
        pending = (moments.counts < lengths[:, None]).any(-1)
        run = partial(impute, sample, moments.counts, tol=self.tol, restandardize=self._restandardized)
        if context.carried is not None:
            state = self._carried_state(context)
            factors, loadings = (pad(part, (0, width - part.shape[-1])) for part in state[:2])
            warm = found._replace(factors=factors, loadings=loadings, centre=state.mean[:, 0], spread=state.scale[:, 0])
            found = tree_map(Tensor.contiguous, where(pending, warm, found))
            run(found, torch.where(pending, width, -1), max_iter=0, callback=None)
            count = chosen()
        for _ in range(self._most(sample.data)):  # As in `_impute`.
            steps, outcome = run(found, count.where(pending, -1), max_iter=self.max_iter, callback=context.callback)
            before, count, n_iter = count, chosen(), n_iter + steps
            outcome = outcome.masked_fill((count != before) & (outcome == Status.OK), Status.MAX_ITER)
            status, pending = outcome.where(pending, status), count != before
            if not isinstance(self.n_factors, str) or not pending.any():
                break
        return self._result(found, count, n_iter, status, context)

    def _result(self, found: Components, count: Tensor, n_iter: Tensor, status: Tensor, context: Context) -> PCAFit:
        sample, most = context.sample, self._most(context.sample.data)
        active = torch.arange(most, device=count.device) < count[:, None]
        signs = factor_signs(found.loadings[..., :most]) * active[:, None]
        sample = replace(sample, mean=sample.mean + sample.scale * found.centre, scale=sample.scale * found.spread)
        return PCAFit(
            **replace(context, sample=sample).common(n_iter, status),
            factors=found.factors[..., :most] * signs,
            loadings=found.loadings[..., :most] * signs,
            explained=found.squares[:, :most].clamp_min(0) * active / found.total[:, None],
            n_factors=count,
        )

    @property
    def _restandardized(self) -> bool:
        return self.standardize and self.restandardize

    def _carried_state(self, context: Context) -> State:
        """Return the common component at an earlier fit's loadings; it is zero where that fit failed."""
        (loadings, mean, scale), sample = context.carried, context.sample
        mean, scale = ((mean - sample.mean) / sample.scale).nan_to_num(0), (scale / sample.scale).nan_to_num(1)
        if not self._restandardized:
            mean, scale = torch.zeros_like(mean), torch.ones_like(scale)
        loadings, mean, scale = loadings.nan_to_num(0), mean[:, None], scale[:, None]
        return State(project((sample.standardized() - mean) / scale, loadings), loadings, mean, scale)

    def _extract(self, problem: Problem, state: State) -> tuple[State, Tensor, Tensor, Tensor]:
        """Decompose the completed panels; return the state, its sums of squares, those in use, and the total."""
        filled, mean, scale, _ = complete(problem, state)
        squares, basis, active = self._decompose(filled, problem.panels)
        total = torch.linalg.vector_norm(filled, dim=(1, 2)).square()
        return State(filled @ basis * active, basis, mean, scale), squares, active, total

    def _impute(self, problem: Problem, state: State, callback: Callback | None) -> tuple[State, *tuple[Tensor, ...]]:
        """Run EM. A criterion chooses again on the completed panel, and EM goes on where its choice moved."""
        panels = problem.panels
        n_iter, pending = torch.zeros_like(panels.lengths), torch.ones_like(panels.lengths, dtype=torch.bool)
        results = None
        for _ in range(state.basis.shape[-1]):
            outcome = iterate(
                step, problem, state, max_iter=self.max_iter, tol=self.tol, callback=callback, distance=movement
            )
            state, squares, active, total = self._extract(problem, outcome.state)
            n_iter = n_iter + outcome.n_iter
            moved = (active != problem.active).any(-1)[:, 0]
            status = outcome.status.masked_fill(moved & (outcome.status == Status.OK), Status.MAX_ITER)
            latest = (state, squares, active, total, n_iter, status)
            results = latest if results is None else where(pending, latest, results)
            pending, problem = pending & moved, problem._replace(active=active)
            if not pending.any():
                break
        assert results is not None
        return results
