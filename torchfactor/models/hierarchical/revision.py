"""How every factor responds when the data change: a release that arrives, or a counterfactual."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.options import require_flag, require_int, require_real
from torchfactor.core.status import Status
from torchfactor.core.trees import tree_map
from torchfactor.models.common import apply
from torchfactor.models.common.inputs import Data, Input, Labels
from torchfactor.models.common.summary import frame
from torchfactor.models.hierarchical.conditional import expected_values
from torchfactor.models.hierarchical.diagnostics import quantiles
from torchfactor.models.hierarchical.dynamics import in_passes
from torchfactor.models.hierarchical.posterior import Posterior, laws_of
from torchfactor.models.hierarchical.tree import node_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchfactor.models.hierarchical.fit import HierarchicalFit


@dataclass(frozen=True, eq=False)
class Revision:
    """Expected factors before and after a change in the data, under the same draws of the parameters.

    Tensors are (time, factors), with the common factors first and then those of the blocks.

    Attributes:
        before: given the fit's data; forecasts in any periods that they lack.
        after: given the changed data.
        change: the difference.
        lower: the lower end of the change's interval over the parameters' draws.
        upper: its upper end.
        level: the interval's probability.
        names: the factors' names.
        labels: those of the changed data.
    """

    before: Tensor
    after: Tensor
    change: Tensor
    lower: Tensor
    upper: Tensor
    level: float
    names: tuple[str, ...]
    labels: Labels

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Return the five tensors of a single panel as labelled tables."""
        if self.change.ndim != 2:
            raise OptionError("to_frames labels one panel's revision; choose it first, as in fits[0].update(data)")
        parts = ("before", "after", "change", "lower", "upper")
        return {name: frame(getattr(self, name), self.labels.periods[0], self.names) for name in parts}

    def plot(self) -> "Figure":
        """Draw the change of every factor in the last period."""
        from torchfactor.plots.hierarchical import plot_revision

        return plot_revision(pd.DataFrame({name: table.iloc[-1] for name, table in self.to_frames().items()}))


def matched(fit: "HierarchicalFit", data: Data) -> tuple[Input, "HierarchicalFit"]:
    """Read new data with their columns in the fit's order, and return the fit as a batch with as many panels."""
    given = apply.matched(fit, data)[0]
    fits, count = fit.as_batch(), len(given.data)
    if len(fits) < count:  # Views, since a copy of the draws for each panel may not fit into memory.
        fits = tree_map(lambda tensor: tensor.expand(count, *tensor.shape[1:]), fits)
    return given, fits


def update(fit: "HierarchicalFit", data: Data, draws: int, level: float) -> Revision:
    """See `HierarchicalFit.update`."""
    given, fits = matched(fit, data)
    old, infinite = fits.sample, given.data.isinf().any(1)
    if not given.batched and infinite.any():
        raise DataError(Status.INFINITE_VALUE.describe(fit.series[int(infinite.int().argmax())]))
    if (given.lengths < old.lengths).any():
        raise DataError("the new data have fewer periods than the fit's; give the whole updated panel")
    for member in range(max(len(old.labels.periods), len(given.labels.periods))):
        known, now = (labels.of([member]).periods[0] for labels in (old.labels, given.labels))
        if not any(isinstance(index, pd.RangeIndex) for index in (known, now)) and not now[: len(known)].equals(known):
            raise DataError(f"the new data must begin with the fit's periods, {known[0]} to {known[-1]}")
    return _revise(fits, given.data, given.lengths, given.labels, draws, level, given.batched)


def counterfactual(
    fit: "HierarchicalFit",
    changes: Mapping[Any, float],
    periods: int | Sequence[Any],
    relative: bool,
    hold_others: bool,
    draws: int,
    level: float,
) -> Revision:
    """See `HierarchicalFit.counterfactual`."""
    require_flag("relative", relative)
    require_flag("hold_others", hold_others)
    if not isinstance(changes, Mapping) or not changes:
        raise OptionError(f"changes must map blocks or series to amounts, as in {{'housing': -0.01}}, not {changes!r}")
    tree, sample, names = fit._tree, fit.as_batch().sample, [str(name) for name in fit.series]
    during = _chosen_periods(fit, periods)[..., None] & ~sample.data.isnan()
    amounts, touched = sample.data.new_zeros(len(names)), set()
    for key, amount in changes.items():
        require_real(f"the change of {key!r}", amount)
        single = str(key) in names and str(key) not in tree.names
        members = [names.index(str(key))] if single else tree.members[tree.node(node_name(key), "changes")]
        if not during[..., members].any():
            raise OptionError(f"{key!r} has no observation to change in these periods; choose earlier ones")
        amounts[members] += amount
        touched.update(members)
    changed = sample.data + during * amounts * (sample.data if relative else 1)
    held = [node for node, members in enumerate(tree.members) if hold_others and touched.isdisjoint(members)]
    return _revise(fit.as_batch(), changed, sample.lengths, sample.labels, draws, level, fit.batched, held)


def _chosen_periods(fit: "HierarchicalFit", periods: int | Sequence[Any]) -> Tensor:
    """Return flags (batch, time)."""
    sample = fit.as_batch().sample
    time = torch.arange(sample.data.shape[1], device=sample.data.device)
    if isinstance(periods, str | pd.Period | pd.Timestamp):
        periods = [periods]
    if not isinstance(periods, list | tuple | range | pd.Index):
        require_int("periods", periods, 1, len(time))
        return time >= sample.lengths[:, None] - periods  # type: ignore[operator]
    chosen = torch.zeros(len(sample.labels.periods), len(time), dtype=torch.bool)
    for flags, index in zip(chosen, sample.labels.periods, strict=True):
        for label in periods:
            if label not in index:
                raise OptionError(f"periods lists {label!r}, which is not within {index[0]} to {index[-1]}")
            flags[: len(index)][index.get_loc(label)] = True
    return chosen.to(time.device)


def _revise(
    fit: "HierarchicalFit",
    new: Tensor,
    lengths: Tensor,
    labels: Labels,
    draws: int,
    level: float,
    batched: bool,
    held: Collection[int] = (),
) -> Revision:
    require_int("draws", draws)
    require_real("level", level, 0, 1, strict=True)
    tree, fused = fit._tree, fit._fused
    sample, kept = fit.sample, fit.model.chains * fit.model.draws
    draws = min(draws, kept)
    chosen = (torch.arange(draws, device=new.device) * 2 + 1) * kept // (2 * draws)
    old = pad(sample.data, (0, 0, 0, new.shape[1] - sample.data.shape[1]), value=torch.nan)
    panels = (torch.stack([old, new], 1) - sample.mean[:, None, None]) / sample.scale[:, None, None]

    def compare(given: tuple[Posterior, Tensor, Tensor]) -> Tensor:
        laws = tree_map(lambda table: table.flatten(1, 2)[:, chosen].flatten(0, 1), laws_of(given[0]))
        (first, second), ends = given[1].unbind(1), given[2]

        def paths(data: Tensor, held: Collection[int] = ()) -> Tensor:
            values = expected_values(tree, laws, data, ends, fused, held)
            return values[:, tree.n_series :, tree.origin :].mT.unflatten(0, (-1, draws))

        before = paths(first)
        # Expectations are linear in the data, so holding a block means that its change is zero.
        change = paths(second - first, held) if held else paths(second) - before
        band = quantiles(change.movedim(1, -1), [0.5 - level / 2, 0.5 + level / 2]).unbind(-1)
        return torch.stack([before.mean(1), (before + change).mean(1), change.mean(1), *band], 1)

    found = in_passes(compare, (fit.posterior, panels, lengths), draws * new[0].numel()).to(new.dtype)
    before, after, change, lower, upper = (found if batched else found[0]).unbind(-3)
    return Revision(before, after, change, lower, upper, level, (*fit.factor_names, *fit.block_factor_names), labels)
