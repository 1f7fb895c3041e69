"""The estimator's options, and the order of its steps."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfactor.core.errors import OptionError, TorchfactorWarning
from torchfactor.core.limits import check_cells
from torchfactor.core.loop import Callback
from torchfactor.core.options import require_choice, require_flag, require_int, require_real
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import concatenate, put, take
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.dating import warn_if_periods_skipped
from torchfactor.models.common.explosive import warn_if_explosive
from torchfactor.models.common.inputs import Input, Labels
from torchfactor.models.common.panels import Moments, Panels
from torchfactor.models.subspace import fused as kernels
from torchfactor.models.subspace import missing
from torchfactor.models.subspace.apply import fill_gaps
from torchfactor.models.subspace.fit import SubspaceFit
from torchfactor.models.subspace.order import RULES, by_criterion, by_rank_test
from torchfactor.models.subspace.regression import Method, choose_ridge, states
from torchfactor.models.subspace.system import Estimates, System, complete_estimates
from torchfactor.models.subspace.weights import Weights, estimate_weights

_PLAIN_PCA = (
    "the stacked past has as many columns as there are periods, so the factors are plain principal "
    "components (PCA) of the stacked future; ridge='auto' keeps the dynamics"
)
_NO_CVA = (
    "past and future together have more columns than there are periods, so identity weights replace the "
    "canonical ones; ridge='auto' keeps them"
)
_OVERFITTED = (
    "the stacked past has over half as many columns as there are periods, so the factors are largely noise "
    "and forecast intervals far too narrow; use ridge='auto'"
)


@dataclass(frozen=True)
class Subspace(Model[SubspaceFit]):
    """Factors as the combinations of the past that best predict the future (Kapetanios 2002).

    Only missing cells need iteration: `max_iter` and `tol` govern the EM that fills them.

    Attributes:
        n_factors: a number; an information criterion, "aic", "hq" or "bic"; or "rank", for tests of the rank
            of the Hankel matrix.
        past: the periods in the stacked past.
        future: the periods in the stacked future.
        weighting: "identity" decomposes the fitted future as it is, "cva" with Larimore's canonical weights.
        ridge: added to the diagonal of the past's covariance, as a multiple of that diagonal's mean; "auto"
            chooses it by generalised cross-validation. With 0 the projection is by the pseudo-inverse.
        gls: fit the future by generalised least squares, which differs only for `future` above 1.
        max_factors: the most that a rule may choose; few series and short horizons lower it.
        significance: the level of each rank test.
    """

    n_factors: int | str = 1
    past: int = 1
    future: int = 1
    weighting: str = "identity"
    ridge: float | str = 0.0
    gls: bool = False
    max_factors: int = 8
    significance: float = 0.05

    # The kernels keep one panel in cache, so this only bounds a launch. Work in tensors is sliced further.
    _numbers_per_cell = 0.125

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.n_factors, str):
            require_choice("n_factors, if not a number,", self.n_factors, RULES)
        else:
            require_int("n_factors", self.n_factors)
        for name in ("past", "future", "max_factors"):
            require_int(name, getattr(self, name))
        require_choice("weighting", self.weighting, ("identity", "cva"))
        if self.ridge != "auto":
            require_real("ridge, if not 'auto',", self.ridge, 0)
        require_flag("gls", self.gls)
        require_real("significance", self.significance, 0, 1, strict=True)
        if self.gls and self.ridge != 0:
            raise OptionError(f"gls refines the unpenalised regression: it needs ridge=0, not {self.ridge!r}")

    @property
    def _method(self) -> Method:
        return Method(int(self.past), int(self.future), self.weighting == "cva", self.gls and self.future > 1)

    def _most_factors(self, series: int) -> int:
        if isinstance(self.n_factors, str):
            return min(self.max_factors, series * min(self.past, self.future))
        return self.n_factors

    def _check(self, labels: Labels) -> None:
        series = len(labels.series[0])
        if self._most_factors(series) > series * min(self.past, self.future):
            raise OptionError(
                f"n_factors={self.n_factors} with {series} series needs past and future of at least "
                f"{-(-self._most_factors(series) // series)}, not {self.past} and {self.future}"
            )

    def _min_periods(self, labels: Labels) -> int:
        series, blocks = len(labels.series[0]), self.past + self.future
        # The rank test needs more rows than past and future have columns.
        return blocks + (series * blocks if self.n_factors == "rank" else self._most_factors(series))

    def _fit(self, given: Input, backend: str, callback: Callback | None) -> SubspaceFit:
        _, periods, series = given.data.shape
        blocks = self.past + self.future
        check_cells(1, max(0, periods - blocks + 1), series * blocks)
        warn_if_periods_skipped(given.labels)
        fit = super()._fit(given, backend, callback)
        crowded = 2 * series * self.past > self._method.n_rows(fit.sample.lengths)
        notices = {
            _PLAIN_PCA: fit.equals_pca,
            _OVERFITTED: crowded & (fit.ridge == 0) & ~fit.equals_pca,
            _NO_CVA: ~fit.canonical & self._method.cva,
        }
        *counts, unstable = (torch.stack([*notices.values(), ~fit.stable]) & ~fit.failed).view(4, -1).sum(1).tolist()
        for text, count in zip(notices, counts, strict=True):
            if count:
                place = f" in {count} of {len(fit)} panels" if fit.batched else ""
                warnings.warn(f"Subspace{place}: {text}", TorchfactorWarning, stacklevel=3)
        if unstable:
            warn_if_explosive(fit, fit.transition)
        return fit

    def _joined(self, parts: list[SubspaceFit]) -> SubspaceFit:
        """Joining copies, so leave out the fills where all are a view of one zero."""
        if len(parts) == 1 or any(part._fills.stride(1) for part in parts):
            return concatenate(parts)
        emptied: dict[str, Any] = {"_fills": None}
        fit = concatenate([replace(part, **emptied) for part in parts])
        return replace(fit, _fills=parts[0]._fills[:1].expand(len(fit.status), -1, -1))

    def _estimate_screened(self, moments: Moments, context: Context) -> SubspaceFit:
        """Fit complete panels in one launch from their raw data, unless something is to be chosen."""
        sample, method = context.sample, self._method
        data, lengths = sample.data, sample.lengths
        if (
            isinstance(self.n_factors, str)
            or isinstance(self.ridge, str)
            or not (context.fused and kernels.suits(data, method))
            or not (moments.balanced or (moments.counts == lengths[:, None]).all())
        ):
            return self._estimate_in_slices(moments, context)
        ridge, count = data.new_full((len(data),), self.ridge), int(self.n_factors)
        given = {"mean": sample.mean, "scale": sample.scale, "lengths": lengths, "ridge": ridge}
        return self._assembled(
            Estimates.of_kernel(kernels.estimate(data, method, count, system=True, **given)),
            **context.common(torch.zeros_like(lengths), torch.zeros_like(lengths)),
            n_factors=torch.full_like(lengths, count),
            order_scores=data.new_empty(len(data), 0),
            ridge=ridge,
            _fills=data.new_zeros(()).expand_as(data),
        )

    def _estimate_in_slices(self, moments: Moments, context: Context) -> SubspaceFit:
        """On a CPU, take as many panels at a time as stay in cache when stacked."""
        data, parts = context.sample.data, []
        size = len(data)
        if data.device.type == "cpu" and context.callback is None:
            size = slice_size(data[0].numel() * (self.past + self.future), data.device, multiple=16)
        emptied: dict[str, Any] = {"sample": None}
        for first in range(0, len(data), size):
            own, sample, carried = take((moments, context.sample, context.carried), slice(first, first + size))
            fit = super()._estimate_screened(own, replace(context, sample=sample, carried=carried))
            parts.append(replace(fit, **emptied))
        return replace(self._joined(parts), sample=context.sample)

    def _estimate(self, panels: Panels, context: Context) -> SubspaceFit:
        values, lengths, method = panels.values, panels.lengths, self._method
        most = self._most_factors(values.shape[-1])
        # Both choices see zeros in the gaps: cells filled by the model would vouch for it.
        if isinstance(self.ridge, str):
            ridge = choose_ridge(values, lengths, self.past)
        else:
            ridge = values.new_full((len(values),), self.ridge)
        weights = estimate_weights(values, lengths, ridge, method, most, panels.fused)
        count, scores = self._choose_order(panels, weights)
        active = (torch.arange(most, device=values.device) < count[:, None, None]).to(values.dtype)

        n_iter, status = torch.zeros_like(lengths), torch.zeros_like(lengths)
        fills = values.new_zeros(()).expand_as(values)
        gapped = (panels.counts < lengths[:, None]).any(-1).nonzero()[:, 0]
        if len(gapped):
            problem, completed = missing.Problem(panels, method, ridge, weights.canonical, active), values.clone()
            found = self._impute(*take((problem, weights, context.carried), gapped), context.callback)
            put((completed, weights, n_iter, status), gapped, found)
            panels, fills = replace(panels, values=completed), completed - values

        weights = weights._replace(
            matrix=weights.matrix * active, singular_values=weights.singular_values * active[:, 0]
        )
        return self._assembled(
            complete_estimates(panels, weights, method),
            **context.common(n_iter, status),
            n_factors=count,
            order_scores=scores,
            ridge=ridge,
            _fills=fills,
        )

    def _assembled(self, estimates: Estimates, **others: Any) -> SubspaceFit:
        weights = estimates.weights
        return SubspaceFit(
            factors=estimates.factors,
            loadings=estimates.loadings,
            transition=estimates.transition,
            next_state=estimates.next_state,
            state_weights=weights.matrix.mT.unflatten(-1, (self.past, -1)).flip(-2).flatten(-2),
            singular_values=weights.singular_values,
            canonical=weights.canonical,
            equals_pca=weights.equals_pca,
            stable=estimates.stable,
            _kept_impacts=estimates.impacts,
            **others,
        )

    def _choose_order(self, panels: Panels, weights: Weights) -> tuple[Tensor, Tensor]:
        """Return each panel's number of factors, and the scores behind it."""
        values, lengths, most = panels.values, panels.lengths, weights.matrix.shape[-1]
        if not isinstance(self.n_factors, str):
            return torch.full_like(lengths, most), values.new_empty(len(values), 0)
        if self.n_factors == "rank":
            return by_rank_test(values, lengths, self._method, most, self.significance)
        return by_criterion(self.n_factors, values, lengths, states(values, weights.matrix), self._method)

    def _impute(
        self,
        problem: missing.Problem,
        weights: Weights,
        earlier: tuple[System, Weights] | None,
        callback: Callback | None,
    ) -> tuple[Tensor, Weights, Tensor, Tensor]:
        """Run EM; return the completed panels, the exact estimate on them, the iterations and the status."""
        panels, method, most = problem.panels, problem.method, weights.matrix.shape[-1]

        def estimate(completed: Tensor) -> Weights:
            return estimate_weights(completed, panels.lengths, problem.ridge, method, most, panels.fused)

        if earlier is None:
            first = missing.start(problem, weights)
        else:
            filled = fill_gaps(panels, *earlier, method)
            filled = filled.where(filled.isfinite(), panels.values)  # The earlier fit may have failed.
            first = missing.start(problem, estimate(filled), filled)
        completed, n_iter, status = missing.complete(problem, first, self.max_iter, self.tol, callback)
        return completed, estimate(completed), n_iter, status
