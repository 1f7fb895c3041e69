"""The result of a hierarchical factor model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.kernels.backend import use_fused
from torchfactor.core.options import require_choice, require_int, require_real
from torchfactor.core.status import Status
from torchfactor.models.common.apply import with_data
from torchfactor.models.common.factor_fit import FactorFit
from torchfactor.models.common.fit import delivered
from torchfactor.models.common.forecast import Forecast, check_forecast
from torchfactor.models.common.inputs import Data
from torchfactor.models.common.panels import over_time
from torchfactor.models.common.summary import frame
from torchfactor.models.hierarchical import comparison, diagnostics, revision, tables
from torchfactor.models.hierarchical.dynamics import in_passes
from torchfactor.models.hierarchical.posterior import AXES, block_means, by_quantity
from torchfactor.models.hierarchical.predictive import predictive
from torchfactor.models.hierarchical.redraw import redrawn
from torchfactor.models.hierarchical.revision import Revision
from torchfactor.models.hierarchical.tree import Tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FACTOR_LAWS = ["factor_ar", "factor_var", "block_loadings", "block_ar", "block_var", "block_variance_shares"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HierarchicalFit(FactorFit):
    """A fitted `HierarchicalFactor`. Estimates are posterior means. Each factor has the sign of its leader.

    Attributes:
        factors: (time, factors) the common factors.
        loadings: (series, factors) each series' response to them within the period, through its blocks.
        block_factors: (time, block factors), in the order of `block_factor_names`.
        variance_shares: (series, levels), in the order of `levels`.
        variance_shares_sd: their posterior standard deviations.
        posterior: the kept draws by name, each (chains, draws, ...).
        max_rhat: the largest R-hat of the common factors, all factors' equations and the blocks' shares.
        signal: (time, series) `fitted` on the model's scale.
        completed: (time, series) `imputed` on the model's scale.
        latest: (chains, draws, series, order) the last periods of the data, drawn where missing.
    """

    block_factors: Tensor = over_time()
    variance_shares: Tensor
    variance_shares_sd: Tensor
    posterior: dict[str, Tensor]
    max_rhat: Tensor
    signal: Tensor = over_time()
    completed: Tensor = over_time()
    latest: Tensor

    @property
    def block_names(self) -> list[str]:
        """Blocks before their sub-blocks, which are named by their path, as in "labour/hours"."""
        return list(self._tree.names[1:])

    @property
    def block_factor_names(self) -> list[str]:
        return [
            name if size == 1 else f"{name} ({number + 1})"
            for name, size in zip(self.block_names, self._tree.sizes[1:], strict=True)
            for number in range(size)
        ]

    @property
    def block_variance_shares(self) -> Tensor:
        """(blocks, levels): the means of `variance_shares` over each block, in the order of `block_names`."""
        return block_means(self._tree, self.variance_shares)

    @property
    def levels(self) -> list[str]:
        """The sources of variance: "common", "block", "sub-block" and so on, and "idiosyncratic"."""
        return self._tree.levels

    @cached_property
    def rhat(self) -> dict[str, Tensor]:
        """Rank-normalised split R-hat of each entry of `posterior`; NaN where it is fixed."""
        return self._diagnosed(diagnostics.rhat)

    @cached_property
    def ess_bulk(self) -> dict[str, Tensor]:
        """The effective sample size for the centre of each entry's distribution."""
        return self._diagnosed(diagnostics.bulk_ess)

    @cached_property
    def ess_tail(self) -> dict[str, Tensor]:
        """The effective sample size for its 5% and 95% points."""
        return self._diagnosed(diagnostics.tail_ess)

    def bands(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends (time, factors + block factors) of pointwise credible bands."""
        require_real("level", level, 0, 1, strict=True)

        def ends(paths: list[Tensor]) -> Tensor:
            pooled = torch.cat(paths, -1).flatten(1, 2).movedim(1, -1)
            return diagnostics.quantiles(pooled, [0.5 - level / 2, 0.5 + level / 2])

        paths = [self.as_batch().posterior[name] for name in ("factors", "block_factors")]
        found = in_passes(ends, paths, sum(part[0].numel() for part in paths))
        found = found if self.batched else found[0]
        return found[..., 0], found[..., 1]

    def estimates(self, names: str | Sequence[str] | None = None, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the mean, sd, interval, R-hat and effective sample sizes of entries of `posterior`.

        Args:
            names: keys of `posterior`; by default the factors' equations and the blocks' variance shares.
            level: the intervals' probability.
        """
        self._require_one("estimates")
        require_real("level", level, 0, 1, strict=True)
        chosen = [names] if isinstance(names, str) else list(names or _FACTOR_LAWS)
        for name in chosen:
            require_choice("each name", name, AXES)
        return tables.estimates(self, chosen, level)

    def inference_data(self) -> dict[str, Any]:
        """Return `posterior` as NumPy arrays with `coords` and `dims`, for `arviz.from_dict(**...)`."""
        self._require_one("inference_data")
        return {
            "posterior": {name: draws.cpu().numpy().copy() for name, draws in self.posterior.items()},
            "coords": {
                axis: (labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels).to_numpy()
                for axis, labels in tables.coordinates(self).items()
            },
            "dims": {name: list(axes) for name, axes in AXES.items()},
        }

    def compare_components(self, count: int = 8) -> dict[str, pd.DataFrame]:
        """Set the factors against principal components of the standardised `imputed` data.

        Args:
            count: how many pooled components to examine.

        Returns:
            "blocks": each block's own components (the paper's Table 2). "pooled": the components of all series
            (one-step) and of the blocks' components (two-step). "residuals": the R² of each one-step
            component's residual from the common factors on each block factor (Table 5). "paths": the first
            factor by each method, standardised.
        """
        self._require_one("compare_components")
        require_int("count", count)
        return comparison.compare(self, max(count, self.factors.shape[-1]))

    def forecast(self, steps: int, level: float = 0.95) -> Forecast:
        """Forecast every series, with the uncertainty of the shocks, the factors and the parameters."""
        check_forecast(steps, level)
        fits = self.as_batch()
        found = predictive(self._tree, fits.posterior, fits.latest, fits.sample.lengths, steps, level)
        mean, spread, lower, upper = (found if self.batched else found[0]).unbind(-3)
        restore, errors = self.sample.restore, spread * self.sample.scale[..., None, :]
        return Forecast(restore(mean), errors, restore(lower), restore(upper), level, self.sample.labels)

    def apply(self, data: Data) -> Self:
        """Draw the factors of other data of the same series, at these draws of the parameters, means and scales.

        The fit of one panel serves a whole batch; a batch of fits needs as many panels.
        """
        given, fits = revision.matched(self, data)
        fits, short = with_data(fits, given), given.lengths < self.model._min_periods(given.labels)
        fits = replace(fits, **redrawn(fits), status=fits.status.masked_fill(short, Status.TOO_SHORT))
        return delivered(fits, given.batched)  # type: ignore[return-value]

    def update(self, data: Data, *, draws: int = 100, level: float = 0.9) -> Revision:
        """Show how a release moves every factor, without estimating the parameters again.

        Args:
            data: the whole panel after the release, in the same units. It may have more periods.
            draws: how many of the parameters' draws to average over, evenly spaced.
            level: the probability of the change's interval.
        """
        return revision.update(self, data, draws, level)

    def counterfactual(
        self,
        changes: Mapping[Any, float],
        periods: int | Sequence[Any] = 1,
        *,
        relative: bool = False,
        hold_others: bool = True,
        draws: int = 100,
        level: float = 0.9,
    ) -> Revision:
        """Trace a change in the data up the tree.

        Args:
            changes: the amount, in the data's units, to add to a series, to each series of a block, or to all
                ("common"). In log growth rates, a block that falls by 1% is `{"housing": -0.01}`.
            periods: how many of the last periods change, or their labels. Missing cells stay so.
            relative: the amounts are fractions of the values instead.
            hold_others: blocks without a changed series keep their factors, as in the paper. Otherwise every
                factor is inferred again from the changed data.
            draws: how many of the parameters' draws to average over, evenly spaced.
            level: the probability of the change's interval.
        """
        return revision.counterfactual(self, changes, periods, relative, hold_others, draws, level)

    @cached_property
    def _tree(self) -> Tree:
        return self.model._tree(self.sample.labels)

    @property
    def _fused(self) -> bool:
        return use_fused(self.backend, self.status.device, self.model._kernels_agree)

    def _require_one(self, method: str) -> None:
        if self.batched:
            raise OptionError(f"{method} describes one panel; choose it first, as in fits[0].{method}()")
        if self.failed:
            raise OptionError(f"this panel has no results: {self.problems()[0]}")

    def _diagnosed(self, measure: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        found = {name: measure(by_quantity(draws)) for name, draws in self.as_batch().posterior.items()}
        return found if self.batched else {name: values[0] for name, values in found.items()}

    def _describe(self, status: Status) -> str:
        texts = {Status.OK: "the chains agree", Status.MAX_ITER: "the chains disagree; do not trust the estimates"}
        return texts.get(status) or status.describe()

    def _common_component(self) -> Tensor:
        return self.signal

    def _expected(self) -> Tensor:
        return self._within_sample(self.sample.restore(self.completed))

    def _finite(self) -> Tensor:
        return super()._finite() & (self.signal.sum((-2, -1)) + self.variance_shares.sum((-2, -1))).isfinite()

    def _cut(self) -> Self:
        paths = {name: self.posterior[name][:, :, : len(self.factors)] for name in ("factors", "block_factors")}
        return replace(self, posterior=self.posterior | paths)

    def _frames(self) -> dict[str, pd.DataFrame]:
        frames, names = super()._frames(), [*self.factor_names, *self.block_factor_names]
        homes = self._tree.owners[: self._tree.n_series]
        frames["series"].insert(0, "block", [self._tree.names[node] for node in homes])
        lower, upper = self.bands()
        return frames | {
            "block_factors": frame(self.block_factors, self.periods, self.block_factor_names),
            "factors_lower": frame(lower, self.periods, names),
            "factors_upper": frame(upper, self.periods, names),
            "dynamics": tables.dynamics(self),
            "block_loadings": tables.block_loadings(self),
            "series_equations": tables.series_equations(self),
            "variance_shares": tables.shares(self, by_block=False),
            "block_variance_shares": tables.shares(self, by_block=True),
            "estimates": self.estimates(),
            "chains": tables.by_chain(self),
        }

    def _facts(self) -> dict[str, object]:
        model = self.model
        return super()._facts() | {
            "levels": len(self.levels),
            "blocks": len(self.block_names),
            "draws": f"{model.chains} x {model.draws}, one in {model.thin} sweeps after {model.burn_in}",
            "largest R-hat": f"{float(self.max_rhat):.3f}",
            "smallest bulk ESS": f"{self.estimates()['ess_bulk'].min():.0f}",
        }

    def _highlights(self) -> dict[str, pd.DataFrame]:
        return {"Dynamics of the factors": tables.dynamics(self), "Variance shares": tables.shares(self, True)}

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        from torchfactor.plots.block import plot_shares
        from torchfactor.plots.factors import plot_factors, plot_loadings
        from torchfactor.plots.hierarchical import plot_paths, plot_traces

        def paths(means: Tensor, names: list[str]) -> "Figure":
            every = [*self.factor_names, *self.block_factor_names]
            lower, upper = (frame(end, self.periods, every) for end in self.bands())
            return plot_factors(frame(means, self.periods, names), lower, upper)

        def traces() -> "Figure":
            named = {
                "autoregression of factor 1": self.posterior["factor_ar"][..., 0, :].sum(-1),
                "innovation variance of factor 1": self.posterior["factor_var"][..., 0],
            }
            means = self.posterior["variance_shares"].mean(2).unbind(-1)
            named |= {f"mean {level} share": mean for level, mean in zip(self.levels[:-1], means, strict=False)}
            return plot_traces({name: pd.DataFrame(draws.T.cpu().numpy()) for name, draws in named.items()})

        return {
            "factors": lambda: paths(self.factors, self.factor_names),
            "block_factors": lambda: paths(self.block_factors, self.block_factor_names),
            "variance_shares": lambda: plot_shares(tables.shares(self, by_block=True)[self.levels]),
            "loadings": lambda: plot_loadings(frame(self.loadings, self.series, self.factor_names)),
            "components": lambda: plot_paths(self.compare_components()["paths"]),
            "traces": traces,
        }
