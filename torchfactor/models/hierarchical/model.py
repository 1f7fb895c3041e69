"""The options of the hierarchical factor model, and the steps from panels to a fit."""

import copy
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from os import PathLike, fspath
from typing import Any, ClassVar

import torch

from torchfactor.core.devices import resolve_device, resolve_dtype
from torchfactor.core.errors import OptionError, TorchfactorWarning
from torchfactor.core.limits import MAX_STATE_SIZE, check_state_size
from torchfactor.core.loop import Callback
from torchfactor.core.options import require_choice, require_flag, require_int, require_real
from torchfactor.core.random import Streams
from torchfactor.core.status import Status
from torchfactor.core.trees import repeat
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.blocks import Blocks, freeze_blocks, resolve_blocks
from torchfactor.models.common.dating import warn_if_periods_skipped
from torchfactor.models.common.exclusion import fit_excluding
from torchfactor.models.common.inputs import Data, Input, Labels, gather
from torchfactor.models.common.panels import Panels
from torchfactor.models.common.stationarity import warn_if_nonstationary
from torchfactor.models.hierarchical.checkpoint import Checkpoint
from torchfactor.models.hierarchical.fit import HierarchicalFit
from torchfactor.models.hierarchical.modes import dispersed
from torchfactor.models.hierarchical.posterior import COMMON, EQUATIONS, rhat_of, summarise
from torchfactor.models.hierarchical.sampler import MOST_KEPT, check_size, numbers_kept, run_chains
from torchfactor.models.hierarchical.start import component_paths, random_paths, start
from torchfactor.models.hierarchical.state import Schedule, lay_out
from torchfactor.models.hierarchical.sweeper import Sweeper
from torchfactor.models.hierarchical.tree import MOST_LAGS, PerNode, Tree, build_tree, node_name, per_node

# `loading_var`, `loading_dof` and `lag_decay` of the `Prior` that adapts to the data.
_ADAPTIVE = 0.5, 1.0, 2.0
# A shorter burn-in can neither compare modes nor separate the chains again.
_LEAST_FOR_SEARCH = 400
_MOST_SWEEPS = 2**31 - 1
# Each of the kernel's threads keeps matrices of this side.
_WIDEST_FUSED = 48


@dataclass(frozen=True)
class HierarchicalFactor(Model[HierarchicalFit]):
    """Series load on their block's factors, and those on the factors of the level above, up to the common ones.

    Every series and factor has an autoregressive error. The posterior is sampled by Gibbs sweeps, whose number is
    fixed, so `max_iter` and `tol` are refused. An option that can differ by node is a number, or a mapping
    from names to numbers: "common" is the root, "labour/hours" a sub-block, and "*" all nodes not named.

    Attributes:
        blocks: each series' label or path of labels, in any form that `BlockFactor` takes. A series without
            one loads on the common factors directly.
        n_factors: common factors.
        n_block_factors: factors of each block and sub-block.
        lags: the order of the common factors' autoregressions.
        loading_lags: the lags of a node's factors on which its children load. A key may also name a series.
        block_lags: the order of the errors of each block's factors.
        idiosyncratic_lags: the order of the errors of each block's series. A key may also name a series.
        leaders: per node, the series or blocks whose loadings are lower triangular with a unit diagonal.
        leader_rule: chooses the leaders that are not named. "components" takes, in each panel, the children that
            follow the node's principal components best; "first" its first blocks' factors, and then its first series.
        lagged_leaders: whether leaders load on lags too.
        draws: draws kept per chain.
        burn_in: sweeps discarded first.
        thin: sweeps per kept draw.
        chains: chains per panel.
        seed: selects the random numbers, which are the same for every panel of a batch.
        start: "modes" starts the chains from different principal components, and during the burn-in gives all
            of them each block's most likely state. "components" starts all from the first components, and
            "random" each from the leaders plus noise of its own; these two keep the chains independent.
        rhat_limit: chains with a larger R-hat disagree. A panel converges if its `common_rhat` is within it.
        prior_loading_mean: of the normal prior of loadings at lag 0. At other lags it is zero.
        prior_loading_var: its variance. "auto" estimates one for each factor and lag, and expects smaller ones at
            longer lags.
        prior_ar_mean: of the normal prior, truncated to stationarity, of the first autoregressive coefficient.
        prior_ar_var: its variance, for every coefficient.
        prior_dof: degrees of freedom of the scaled inverse chi-square prior of innovation variances.
        prior_scale: its scale, a variance.
    """

    blocks: Any
    n_factors: int = 1
    n_block_factors: PerNode = 1
    _: KW_ONLY
    lags: int = 1
    loading_lags: PerNode = 0
    block_lags: PerNode = 1
    idiosyncratic_lags: PerNode = 1
    leaders: Mapping[str, Sequence[str]] | None = None
    leader_rule: str = field(default="components", metadata={"earlier": "first"})
    lagged_leaders: bool = False
    draws: int = 500
    burn_in: int = 2000
    thin: int = 10
    chains: int = 4
    seed: int = 0
    start: str = "modes"
    rhat_limit: float = 1.1
    prior_loading_mean: float = 0.0
    prior_loading_var: float | str = "auto"
    prior_ar_mean: float = 0.0
    prior_ar_var: float = 1.0
    prior_dof: float = 1.0
    prior_scale: float = 0.04

    # The folder and the seconds between saves. `fit` sets them on a copy, since they are not options of the model.
    _saving: ClassVar[tuple[str, float] | None] = None
    _per_series: ClassVar[tuple[str, ...]] = ("blocks", "idiosyncratic_lags")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, instead in {"max_iter": "burn_in, draws and thin set the sweeps", "tol": "see rhat_limit"}.items():
            if getattr(self, name) != getattr(Model, name):
                raise OptionError(f"{name} would have no effect on a Gibbs sampler; {instead}")
        plain = {
            "blocks": freeze_blocks(self.blocks),
            "n_block_factors": per_node("n_block_factors", self.n_block_factors, 1),
            **{
                n: per_node(n, getattr(self, n), 0, MOST_LAGS)
                for n in ("loading_lags", "block_lags", "idiosyncratic_lags")
            },
            "leaders": _leaders(self.leaders),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        for name, least in {"draws": 4, "burn_in": 0, "thin": 1, "chains": 1, "seed": 0}.items():
            require_int(name, getattr(self, name), least)
        require_int("n_factors", self.n_factors, 1, MAX_STATE_SIZE)
        require_int("lags", self.lags, 0, MOST_LAGS)
        require_int("burn_in + draws * thin", self._schedule.sweeps, 1, _MOST_SWEEPS)
        require_flag("lagged_leaders", self.lagged_leaders)
        require_choice("start", self.start, ("modes", "components", "random"))
        require_real("rhat_limit", self.rhat_limit, 1)
        require_choice("leader_rule", self.leader_rule, ("components", "first"))
        for name in ("prior_loading_mean", "prior_ar_mean"):
            require_real(name, getattr(self, name), -math.inf, strict=True)
        for name in ("prior_ar_var", "prior_dof", "prior_scale"):
            require_real(name, getattr(self, name), 0, strict=True)
        if self.prior_loading_var != "auto":
            require_real('prior_loading_var, unless "auto",', self.prior_loading_var, 0, strict=True)

    def fit(
        self,
        data: Data,
        *,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = torch.float64,
        backend: str = "auto",
        callback: Callback | None = None,
        checkpoint: str | PathLike[str] | None = None,
        checkpoint_seconds: float = 10.0,
    ) -> HierarchicalFit:
        """Sample each panel's posterior, and warn if the chains disagree. See `Model.fit` for the other arguments.

        Args:
            checkpoint: a folder in which the run saves its progress. After a kill, the same call resumes and
                gives the same result. The run removes its file when it ends.
            checkpoint_seconds: the least time between saves.
        """
        require_real("checkpoint_seconds", checkpoint_seconds, 0)
        if not isinstance(checkpoint, str | PathLike | None):
            raise OptionError(f"checkpoint must be the path of a folder, not {checkpoint!r}")
        given = gather(data, resolve_device(device), resolve_dtype(dtype))
        warn_if_nonstationary(type(self).__name__, given)
        if checkpoint is None:
            return fit_excluding(self, given, backend, callback)
        saving = copy.copy(self)
        object.__setattr__(saving, "_saving", (fspath(checkpoint), checkpoint_seconds))
        return replace(fit_excluding(saving, given, backend, callback), model=self)

    @property
    def _schedule(self) -> Schedule:
        searching = self.start == "modes" and self.chains > 1 and self.burn_in >= _LEAST_FOR_SEARCH
        fifth = self.burn_in // 5
        search = range(fifth, 5 * fifth, fifth) if searching else range(0)
        return Schedule(self.chains, self.burn_in, self.draws, self.thin, search)

    @property
    def _fixed_iterations(self) -> int:
        """The length of a run's progress bar."""
        return self._schedule.sweeps

    def _tree(self, labels: Labels, warn: bool = False) -> Tree:
        blocks = resolve_blocks(self.blocks, labels.series[0], warn=warn)
        return build_tree(
            blocks.paths(),
            list(blocks.nodes()),
            [str(name) for name in labels.series[0]],
            n_factors=self.n_factors,
            n_block_factors=self.n_block_factors,
            lags=self.lags,
            loading_lags=self.loading_lags,
            block_lags=self.block_lags,
            idiosyncratic_lags=self.idiosyncratic_lags,
            leaders=self.leaders or {},
            leader_rule=self.leader_rule,
            lagged_leaders=self.lagged_leaders,
        )

    def _block_labels(self, blocks: Blocks) -> tuple[Any, ...]:
        return blocks.labels

    def _min_periods(self, labels: Labels) -> int:
        return sum(self._tree(labels).shape) + 2

    def _numbers_kept(self, labels: Labels, periods: int) -> tuple[int, int]:
        return numbers_kept(self._tree(labels), self._schedule, periods), MOST_KEPT

    def _fit(self, given: Input, backend: str, callback: Callback | None) -> HierarchicalFit:
        tree = self._tree(given.labels, warn=True)
        factors, lags, order = tree.shape
        width = (lags + order + 1) * factors
        check_state_size(width)
        check_size(tree, self._schedule, *given.data.shape[:2])
        if width > _WIDEST_FUSED and backend == "fused":
            raise OptionError(
                f"backend='fused' needs factors x (loading lags + order + 1) of at most {_WIDEST_FUSED}, not {width}"
            )
        warn_if_periods_skipped(given.labels)
        fit = super()._fit(given, "tensor" if width > _WIDEST_FUSED and backend == "auto" else backend, callback)
        self._warn_if_chains_disagree(fit)
        return fit

    def _warn_if_chains_disagree(self, fit: HierarchicalFit) -> None:
        fits = fit.as_batch()
        statuses, rhats = torch.stack([fits.status.to(fits.max_rhat.dtype), fits.max_rhat]).cpu()
        for status, subject, remedy in (
            (Status.MAX_ITER, "", "Raise burn_in and thin, name other leaders, or use fewer factors and lags"),
            (
                Status.OK,
                " on the factors' equations",
                "They agree on the common factors and the shares; do not rely on the loadings and dynamics that "
                "estimates() shows at fault, or raise thin, or use fewer factors and lags",
            ),
        ):
            found = rhats[(statuses == status) & (rhats > self.rhat_limit)]
            if len(found):
                where = f" in {len(found)} of {len(fit)} panels" if fit.batched else ""
                reach = f"R-hat reaches {float(found.max()):.2f}, above {self.rhat_limit:g}"
                warnings.warn(
                    f"the chains disagree{subject}{where}: {reach}. {remedy}", TorchfactorWarning, stacklevel=4
                )

    @property
    def _prior(self) -> list[float]:
        """The entries of a `Prior`."""
        variance, dof, decay = _ADAPTIVE if self.prior_loading_var == "auto" else (float(self.prior_loading_var), 0, 0)
        others = self.prior_ar_mean, self.prior_ar_var, self.prior_dof, self.prior_scale
        return [self.prior_loading_mean, variance, *others, dof, decay]

    def _sweeper(self, tree: Tree, panels: Panels, fused: bool) -> Sweeper:
        """Set up every chain of every panel at its start."""
        data = panels.values.where(panels.observed > 0, torch.nan)
        keys = Streams.seeded(self.seed, self.chains, data.device).fork("hierarchical").keys.repeat(len(data))
        paths, leaders = component_paths(tree, panels)
        problem, values = lay_out(tree, data, panels.lengths, keys, data.new_tensor(self._prior), leaders)
        if self.start == "random":
            paths = random_paths(tree, problem, values)
        elif self._schedule.search:
            paths = dispersed(tree, panels, paths, leaders, self.chains)
        else:
            paths = repeat(paths, self.chains)
        return Sweeper(problem, start(tree, problem, values, paths, fused), fused)

    def _estimate(self, panels: Panels, context: Context) -> HierarchicalFit:
        tree, checkpoint = self._tree(context.sample.labels), None
        sweeper = self._sweeper(tree, panels, context.fused)
        if self._saving:
            options = (tree, self._schedule, self.start, context.fused)
            checkpoint = Checkpoint(*self._saving, options, (panels.values, sweeper.problem))
        record = run_chains(tree, sweeper, self._schedule, context.callback, checkpoint)
        results = summarise(tree, record, self.chains)
        common_rhat, loading_rhat = (rhat_of(results["posterior"], names) for names in (COMMON, EQUATIONS))
        status = (common_rhat > self.rhat_limit) * int(Status.MAX_ITER)
        leaders = sweeper.problem.leaders[:: self.chains, tree.n_series : -1]
        common = context.common(torch.full_like(status, self._schedule.sweeps), status)
        fit = HierarchicalFit(**common, **results, max_rhat=common_rhat.maximum(loading_rhat), leader_rows=leaders)
        if checkpoint:
            checkpoint.discard()
        return fit


def _leaders(leaders: Any) -> dict[str, tuple[str, ...]] | None:
    if leaders is None:
        return None
    if not isinstance(leaders, Mapping):
        raise OptionError(f"leaders must map blocks to the names of their leading series, not {leaders!r}")
    return {
        node_name(node): tuple(map(str, names))
        if isinstance(names, Iterable) and not isinstance(names, str)
        else (str(names),)
        for node, names in leaders.items()
    }
