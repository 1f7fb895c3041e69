"""The options of principal components, and their estimation from start to finish."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.linalg import narrow_product
from torchfactor.core.loop import Callback, iterate
from torchfactor.core.options import require_choice, require_flag, require_int
from torchfactor.core.status import Status
from torchfactor.core.trees import put, take, where
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.components import normalised, principal_directions
from torchfactor.models.common.criteria import CRITERIA, choose_count
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.common.inputs import Labels
from torchfactor.models.common.panels import Panels
from torchfactor.models.pca.fit import PCAFit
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

    def _decompose(self, values: Tensor, panels: Panels) -> tuple[Tensor, Tensor, Tensor]:
        """Return the components' sums of squares, their directions, and which of them are in use."""
        if not isinstance(self.n_factors, str):
            squares, basis = principal_directions(values, self.n_factors, panels.fused)
            return squares, basis, torch.ones_like(squares)[:, None]
        most = min(self.max_factors, values.shape[1] - 3, values.shape[2] - 2)
        squares, basis = principal_directions(values, most + 1, panels.fused)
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
            problem = Problem(panels, active, self.standardize and self.restandardize)
            if context.carried is not None:
                state, _, active, _ = self._extract(problem, self._carried_state(problem, context))
                problem = problem._replace(active=active)
            results = take(results, torch.arange(len(zero), device=zero.device))  # Own the memory.
            put(results, gapped, self._impute(*take((problem, state), gapped), context.callback))
        state, squares, active, total, n_iter, status = results
        factors, loadings = normalised(state.scores, state.basis * active, squares, panels.lengths)
        signs, sample = factor_signs(loadings), context.sample
        sample = replace(
            sample, mean=sample.mean + sample.scale * state.mean[:, 0], scale=sample.scale * state.scale[:, 0]
        )
        return PCAFit(
            **replace(context, sample=sample).common(n_iter, status),
            factors=factors * signs,
            loadings=loadings * signs,
            explained=squares.clamp_min(0) * active[:, 0] / total[:, None],
            n_factors=active.sum((1, 2)).long(),
        )

    @staticmethod
    def _carried_state(problem: Problem, context: Context) -> State:
        """Return the common component at an earlier fit's loadings; it is zero where that fit failed."""
        (loadings, mean, scale), sample = context.carried, context.sample
        mean, scale = ((mean - sample.mean) / sample.scale).nan_to_num(0), (scale / sample.scale).nan_to_num(1)
        if not problem.restandardize:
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
