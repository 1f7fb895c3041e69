"""The options of the hierarchical factor model, and the steps from panels to a fit."""

import copy
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from os import PathLike, fspath
from typing import Any, ClassVar

import pandas as pd
import torch

from torchfactor.core.devices import resolve_device, resolve_dtype
from torchfactor.core.errors import OptionError, TorchfactorWarning
from torchfactor.core.limits import MAX_STATE_SIZE, check_state_size
from torchfactor.core.loop import Callback
from torchfactor.core.options import require_choice, require_flag, require_int, require_real
from torchfactor.core.random import Streams
from torchfactor.core.status import Status
from torchfactor.core.trees import all_close, repeat
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.blocks import Blocks, freeze_blocks, resolve_blocks
from torchfactor.models.common.dating import warn_if_periods_skipped
from torchfactor.models.common.inputs import Data, Input, Labels, gather
from torchfactor.models.common.panels import Panels
from torchfactor.models.common.stationarity import warn_if_nonstationary
from torchfactor.models.hierarchical.checkpoint import Checkpoint
from torchfactor.models.hierarchical.diagnostics import largest_rhat
from torchfactor.models.hierarchical.fit import HierarchicalFit
from torchfactor.models.hierarchical.posterior import MONITORED, summarise
from torchfactor.models.hierarchical.sampler import Schedule, check_size, run_chains
from torchfactor.models.hierarchical.start import component_paths, random_paths, start
from torchfactor.models.hierarchical.state import Prior, lay_out
from torchfactor.models.hierarchical.sweeper import Sweeper
from torchfactor.models.hierarchical.tree import MOST_LAGS, PerNode, Tree, build_tree, node_name, per_node

_PRIORS = [f"prior_{name}" for name in Prior._fields]
_MOST_SWEEPS = 2**31 - 1
# The kernel keeps matrices of this side on the stack.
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
        leaders: per node, the series or blocks whose loadings are lower triangular with a unit diagonal. By
            default they are the first of its blocks' factors, and then of its series.
        lagged_leaders: whether leaders load on lags too.
        draws: draws kept per chain.
        burn_in: sweeps discarded first.
        thin: sweeps per kept draw.
        chains: chains per panel.
        seed: selects the random numbers, which are the same for every panel of a batch.
        start: "components" starts all chains from principal components, and "random" each from the leaders plus
            noise of its own.
        rhat_limit: chains whose `max_rhat` is larger disagree; the panel then counts as not converged.
        prior_loading_mean: of the normal prior of loadings at lag 0. At other lags it is zero.
        prior_loading_var: its variance, at every lag.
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
    lagged_leaders: bool = False
    draws: int = 500
    burn_in: int = 2000
    thin: int = 10
    chains: int = 4
    seed: int = 0
    start: str = "components"
    rhat_limit: float = 1.1
    prior_loading_mean: float = 0.0
    prior_loading_var: float = 1.0
    prior_ar_mean: float = 0.0
    prior_ar_var: float = 1.0
    prior_dof: float = 4.0
    prior_scale: float = 0.01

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
        require_choice("start", self.start, ("components", "random"))
        require_real("rhat_limit", self.rhat_limit, 1)
        for name in _PRIORS:
            require_real(name, getattr(self, name), -math.inf if name.endswith("mean") else 0, strict=True)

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
            return self._fit(given, backend, callback)
        saving = copy.copy(self)
        object.__setattr__(saving, "_saving", (fspath(checkpoint), checkpoint_seconds))
        return replace(saving._fit(given, backend, callback), model=self)

    @property
    def _schedule(self) -> Schedule:
        return Schedule(self.chains, self.burn_in, self.draws, self.thin)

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
            lagged_leaders=self.lagged_leaders,
        )

    def _block_labels(self, blocks: Blocks) -> tuple[Any, ...]:
        return blocks.labels

    def _min_periods(self, labels: Labels) -> int:
        return sum(self._tree(labels).shape) + 2

    @staticmethod
    def _kernels_agree(device: torch.device) -> bool:
        data = Streams.seeded(0, 1, device).normal(24, 6)
        data[0, [3, -1], 2] = torch.nan
        model = HierarchicalFactor(list("aaabbb"), 1, 2, lags=2, loading_lags=1, draws=4, burn_in=0, thin=1)
        panels, labels = Panels.of(data), Labels((pd.RangeIndex(24),), (pd.RangeIndex(6),))
        tree = model._tree(labels)
        fused, tensor = (
            run_chains(tree, model._sweeper(tree, panels, path), model._schedule, None, None) for path in (True, False)
        )
        return all_close(fused, tensor, 1e-7)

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
        disagreeing = fit.status == Status.MAX_ITER
        if disagreeing.any():
            where = f" in {int(disagreeing.sum())} of {len(fit)} panels" if fit.batched else ""
            warnings.warn(
                f"the chains disagree{where}: R-hat reaches {float(fit.max_rhat[disagreeing].max()):.2f}, above "
                f"{self.rhat_limit:g}. Raise burn_in and thin, name leaders that follow their blocks closely, or "
                "use fewer factors and lags",
                TorchfactorWarning,
                stacklevel=3,
            )
        return fit

    def _sweeper(self, tree: Tree, panels: Panels, fused: bool) -> Sweeper:
        """Set up every chain of every panel at its start."""
        data = panels.values.where(panels.observed > 0, torch.nan)
        keys = Streams.seeded(self.seed, self.chains, data.device).fork("hierarchical").keys.repeat(len(data))
        prior = data.new_tensor([getattr(self, name) for name in _PRIORS])
        problem, values = lay_out(tree, data, panels.lengths, keys, prior)
        if self.start == "random":
            paths = random_paths(tree, problem, values)
        else:
            paths = repeat(component_paths(tree, panels), self.chains)
        return Sweeper(problem, start(tree, problem, values, paths, fused), fused)

    def _estimate(self, panels: Panels, context: Context) -> HierarchicalFit:
        tree, checkpoint = self._tree(context.sample.labels), None
        sweeper = self._sweeper(tree, panels, context.fused)
        if self._saving:
            options = (tree, self._schedule, self.start, context.fused)
            checkpoint = Checkpoint(*self._saving, options, (panels.values, sweeper.problem))
        record = run_chains(tree, sweeper, self._schedule, context.callback, checkpoint)
        results = summarise(tree, record, self.chains)
        max_rhat = largest_rhat(
            torch.cat([results["posterior"][name].flatten(3) for name in ("factors", *MONITORED)], 3)
        )
        status = (max_rhat > self.rhat_limit) * int(Status.MAX_ITER)
        common = context.common(torch.full_like(status, self._schedule.sweeps), status)
        fit = HierarchicalFit(**common, **results, max_rhat=max_rhat)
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
