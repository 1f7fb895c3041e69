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
from torchfactor.core.options import require_choice, require_flag, require_int, require_real
from torchfactor.core.slicing import slice_size
from torchfactor.core.status import Status
from torchfactor.core.trees import in_slices, tree_map
from torchfactor.models.common.apply import matched, with_data
from torchfactor.models.common.factor_fit import FactorFit, FactorPaths
from torchfactor.models.common.fit import delivered
from torchfactor.models.common.forecast import Forecast, check_forecast
from torchfactor.models.common.inputs import Data, Input
from torchfactor.models.common.panels import over_time
from torchfactor.models.common.summary import frame
from torchfactor.models.hierarchical import comparison, diagnostics, revision, tables
from torchfactor.models.hierarchical.posterior import AXES, COMMON, EQUATIONS, block_means, rhat_of
from torchfactor.models.hierarchical.predictive import predictive
from torchfactor.models.hierarchical.redraw import redrawn
from torchfactor.models.hierarchical.revision import Revision
from torchfactor.models.hierarchical.tree import Tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        max_rhat: the larger of `common_rhat` and `loading_rhat` in the run that drew the parameters.
        signal: (time, series) `fitted` on the model's scale.
        completed: (time, series) `imputed` on the model's scale.
        latest: (chains, draws, series, order) the last periods of the data, drawn where missing.
        leader_rows: (factors + block factors,) each one's leader, by its position among the series followed by all
            factors. None if the model's options alone name them; `leaders` serves both cases.
    """

    block_factors: Tensor = over_time()
    variance_shares: Tensor
    variance_shares_sd: Tensor
    posterior: dict[str, Tensor]
    max_rhat: Tensor
    signal: Tensor = over_time()
    completed: Tensor = over_time()
    latest: Tensor
    leader_rows: Tensor | None = None

    @property
    def leaders(self) -> dict[str, list[str]]:
        """Per node, the series or block factors that give its factors their sign and unit."""
        self._require_one("leaders")
        tree = self._tree
        rows = iter(tree.fixed_leaders if self.leader_rows is None else self.leader_rows.tolist())
        names = [*map(str, self.series), *tree.factor_names]
        return {
            node: [names[next(rows)] for _ in range(size)] for node, size in zip(tree.names, tree.sizes, strict=True)
        }

    @cached_property
    def common_rhat(self) -> Tensor:
        """The largest R-hat of the common factors' paths and the blocks' variance shares."""
        return self._largest_rhat(COMMON)

    @cached_property
    def loading_rhat(self) -> Tensor:
        """The largest R-hat of all factors' equations: their loadings, autoregressions and variances."""
        return self._largest_rhat(EQUATIONS)

    @property
    def block_names(self) -> list[str]:
        """Blocks before their sub-blocks, which are named by their path, as in "labour/hours"."""
        return list(self._tree.names[1:])

    @property
    def block_factor_names(self) -> list[str]:
        return self._tree.factor_names[self._tree.sizes[0] :]

    @property
    def factor_errors(self) -> Tensor:
        """(time, factors): the posterior standard deviations of `factors`."""
        return self.posterior["factors"].std((-4, -3))

    @property
    def block_factor_errors(self) -> Tensor:
        """(time, block factors): those of `block_factors`."""
        return self.posterior["block_factors"].std((-4, -3))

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
            return diagnostics.interval(torch.cat(paths, -1).flatten(1, 2).movedim(1, -1), level)

        paths = [self.as_batch().posterior[name] for name in ("factors", "block_factors")]
        found = in_slices(ends, paths, slice_size(sum(part[0].numel() for part in paths), self.status.device))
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
        chosen = [names] if isinstance(names, str) else list(names or (*EQUATIONS, "block_variance_shares"))
        for name in chosen:
            require_choice("each name", name, AXES)
        return tables.estimates(
            self.posterior, tables.coordinates(self._tree, self.periods, self.series), chosen, level
        )

    def inference_data(self) -> dict[str, Any]:
        """Return `posterior` as NumPy arrays with `coords` and `dims`, for `arviz.from_dict(**...)`."""
        self._require_one("inference_data")
        return {
            "posterior": {name: draws.cpu().numpy().copy() for name, draws in self.posterior.items()},
            "coords": {
                axis: (labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels).to_numpy()
                for axis, labels in tables.coordinates(self._tree, self.periods, self.series).items()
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
        count = max(count, self.factors.shape[-1])
        return comparison.compare(self._tree, self.imputed, self.factors, self.block_factors, self.periods, count)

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
        given, fits = matched(self, data)
        fits, short = with_data(fits, given), given.lengths < self.model._min_periods(given.labels)
        results = redrawn(self._tree, fits.posterior, fits.sample, self.model._schedule, self.model.seed, self._fused)
        fits = replace(fits, **results, status=fits.status.masked_fill(short, Status.TOO_SHORT))
        return delivered(fits, given.batched)

    def update(self, data: Data, *, draws: int = 100, level: float = 0.9) -> Revision:
        """Show how a release moves every factor, without estimating the parameters again.

        Args:
            data: the whole panel after the release, in the same units. It may have more periods.
            draws: how many of the parameters' draws to average over, evenly spaced.
            level: the probability of the change's interval.
        """
        given, fits = matched(self, data)
        revision.check_release(fits.sample, given)
        return revision.revise(self._tree, fits.posterior, fits.sample, given, draws, level, self._fused)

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
        require_flag("relative", relative)
        require_flag("hold_others", hold_others)
        fits = self.as_batch()
        data, unchanged = revision.perturbed(self._tree, fits.sample, changes, periods, relative)
        given = Input(data, fits.sample.lengths, fits.sample.labels, self.batched)
        fixed = unchanged if hold_others else []
        return revision.revise(self._tree, fits.posterior, fits.sample, given, draws, level, self._fused, fixed)

    @cached_property
    def _tree(self) -> Tree:
        return self.model._tree(self.sample.labels)

    @property
    def _fused(self) -> bool:
        return use_fused(self.backend, self.status.device)

    def _require_one(self, method: str) -> None:
        if self.batched:
            raise OptionError(f"{method} describes one panel; choose it first, as in fits[0].{method}()")
        if self.failed:
            raise OptionError(f"this panel has no results: {self.problems()[0]}")

    def _diagnosed(self, measure: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        first = int(self.batched)
        return {name: measure(draws.movedim((first, first + 1), (-2, -1))) for name, draws in self.posterior.items()}

    def _largest_rhat(self, names: tuple[str, ...]) -> Tensor:
        return rhat_of(self.as_batch().posterior, names).view_as(self.failed).masked_fill(self.failed, torch.nan)

    def _one_per_panel(self, count: int) -> Self:
        """Return views, since a copy of the draws for each panel may not fit into memory."""
        self._require_count(count)
        return tree_map(lambda tensor: tensor.expand(count, *tensor.shape[1:]), self.as_batch())

    def _factor_paths(self) -> FactorPaths:
        nodes = list(zip([None, *self.block_names], self._tree.sizes, self._tree.members, strict=True))
        return FactorPaths.in_blocks(torch.cat([self.factors, self.block_factors], -1), nodes, len(self.series))

    def _describe(self, status: Status) -> str:
        texts = {
            Status.OK: "the chains agree on the common factors and the shares",
            Status.MAX_ITER: "the chains disagree; do not trust the estimates",
        }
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

    def _moments(self) -> dict[str, pd.DataFrame]:
        return tables.moments(self._tree, self.posterior, self.series)

    def _leader_table(self) -> pd.DataFrame:
        names = [name for names in self.leaders.values() for name in names]
        return pd.DataFrame({"leader": names}, pd.Index(self._tree.factor_names, name="factor"))

    def _frames(self) -> dict[str, pd.DataFrame]:
        frames, names = super()._frames(), self._tree.factor_names
        homes = self._tree.owners[: self._tree.n_series]
        frames["series"].insert(0, "block", [self._tree.names[node] for node in homes])
        lower, upper = self.bands()
        return frames | {
            "block_factors": frame(self.block_factors, self.periods, self.block_factor_names),
            "factors_lower": frame(lower, self.periods, names),
            "factors_upper": frame(upper, self.periods, names),
            "leaders": self._leader_table(),
            **self._moments(),
            "estimates": self.estimates(),
            "chains": tables.by_chain(self.posterior, self.levels),
        }

    def _facts(self) -> dict[str, object]:
        model = self.model
        return super()._facts() | {
            "levels": len(self.levels),
            "blocks": len(self.block_names),
            "draws": f"{model.chains} x {model.draws}, one in {model.thin} sweeps after {model.burn_in}",
            "R-hat of the common factors and shares": f"{float(self.common_rhat):.3f}",
            "R-hat of the loadings and dynamics": f"{float(self.loading_rhat):.3f}",
            "smallest bulk ESS": f"{self.estimates()['ess_bulk'].min():.0f}",
        }

    def _highlights(self) -> dict[str, pd.DataFrame]:
        found = self._moments()
        return {
            "Leaders": self._leader_table(),
            "Dynamics of the factors": found["dynamics"],
            "Variance shares": found["block_variance_shares"],
        }

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        from torchfactor.plots.block import plot_shares
        from torchfactor.plots.factors import plot_factors, plot_loadings
        from torchfactor.plots.hierarchical import plot_paths, plot_traces

        def paths(means: Tensor, names: list[str]) -> "Figure":
            lower, upper = (frame(end, self.periods, self._tree.factor_names) for end in self.bands())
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
            "variance_shares": lambda: plot_shares(self._moments()["block_variance_shares"][self.levels]),
            "loadings": lambda: plot_loadings(frame(self.loadings, self.series, self.factor_names)),
            "components": lambda: plot_paths(self.compare_components()["paths"]),
            "traces": traces,
        }
