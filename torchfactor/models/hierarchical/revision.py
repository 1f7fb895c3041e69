"""How every factor responds when the data change: a release that arrives, or a counterfactual."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.options import require_int, require_real
from torchfactor.core.slicing import slice_size
from torchfactor.core.status import Status
from torchfactor.core.trees import in_slices, tree_map
from torchfactor.models.common.inputs import Input, Labels
from torchfactor.models.common.panels import Sample
from torchfactor.models.common.summary import frame
from torchfactor.models.hierarchical.conditional import expected_values
from torchfactor.models.hierarchical.diagnostics import interval
from torchfactor.models.hierarchical.posterior import Posterior, params_of
from torchfactor.models.hierarchical.tree import Tree, node_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


def check_release(old: Sample, given: Input) -> None:
    """Refuse new data that do not continue a batch's samples."""
    infinite = given.data.isinf().any(1)
    if not given.batched and infinite.any():
        raise DataError(Status.INFINITE_VALUE.describe(given.labels.series[0][int(infinite.int().argmax())]))
    if (given.lengths < old.lengths).any():
        raise DataError("the new data have fewer periods than the fit's; give the whole updated panel")
    for member in range(max(len(old.labels.periods), len(given.labels.periods))):
        known, now = (labels.of([member]).periods[0] for labels in (old.labels, given.labels))
        if not any(isinstance(index, pd.RangeIndex) for index in (known, now)) and not now[: len(known)].equals(known):
            raise DataError(f"the new data must begin with the fit's periods, {known[0]} to {known[-1]}")


def perturbed(
    tree: Tree, sample: Sample, changes: Mapping[Any, float], periods: int | Sequence[Any], relative: bool
) -> tuple[Tensor, list[int]]:
    """Return a batch's data after a counterfactual's changes, and the nodes without a changed series."""
    if not isinstance(changes, Mapping) or not changes:
        raise OptionError(f"changes must map blocks or series to amounts, as in {{'housing': -0.01}}, not {changes!r}")
    names = [str(name) for name in sample.labels.series[0]]
    during = _chosen_periods(sample, periods)[..., None] & ~sample.data.isnan()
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
    return changed, [node for node, members in enumerate(tree.members) if touched.isdisjoint(members)]


def _chosen_periods(sample: Sample, periods: int | Sequence[Any]) -> Tensor:
    """Return flags (batch, time)."""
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


def revise(
    tree: Tree,
    posterior: Posterior,
    sample: Sample,
    changed: Input,
    draws: int,
    level: float,
    fused: bool,
    fixed: Collection[int] = (),
) -> Revision:
    """Compare the expected factors of a batch's samples and of changed data. The `fixed` nodes keep theirs."""
    require_int("draws", draws)
    require_real("level", level, 0, 1, strict=True)
    new, kept = changed.data, posterior["factor_var"].shape[1:3].numel()
    draws = min(draws, kept)
    chosen = (torch.arange(draws, device=new.device) * 2 + 1) * kept // (2 * draws)
    old = pad(sample.data, (0, 0, 0, new.shape[1] - sample.data.shape[1]), value=torch.nan)
    panels = (torch.stack([old, new], 1) - sample.mean[:, None, None]) / sample.scale[:, None, None]

    def compare(given: tuple[Posterior, Tensor, Tensor]) -> Tensor:
        params = tree_map(lambda table: table.flatten(1, 2)[:, chosen].flatten(0, 1), params_of(given[0]))
        (first, second), ends = given[1].unbind(1), given[2]

        def paths(data: Tensor, fixed: Collection[int] = ()) -> Tensor:
            values = expected_values(tree, params, data, ends, fused, fixed)
            return values[:, tree.n_series :, tree.origin :].mT.unflatten(0, (-1, draws))

        before = paths(first)
        # Expectations are linear in the data, so fixing a node means that its change is zero.
        change = paths(second - first, fixed) if fixed else paths(second) - before
        band = interval(change.movedim(1, -1), level).unbind(-1)
        return torch.stack([before.mean(1), (before + change).mean(1), change.mean(1), *band], 1)

    found = in_slices(compare, (posterior, panels, changed.lengths), slice_size(draws * new[0].numel(), new.device))
    before, after, change, lower, upper = (found if changed.batched else found[0]).to(new.dtype).unbind(-3)
    return Revision(before, after, change, lower, upper, level, tuple(tree.factor_names), changed.labels)
