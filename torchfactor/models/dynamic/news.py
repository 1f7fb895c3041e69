"""News: why a nowcast moved between two vintages (Banbura and Modugno 2014).

At fixed parameters an estimate is linear in the data, so each cell's weight is a derivative, and one backward
pass through the smoother gives them all.
"""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.errors import DataError, OptionError, TorchfactorWarning
from torchfactor.core.normal import critical_value
from torchfactor.core.options import require_real
from torchfactor.core.status import Status
from torchfactor.data.panel import Panel
from torchfactor.data.source import listed
from torchfactor.models.common.inputs import Input
from torchfactor.models.common.panels import Sample
from torchfactor.models.common.summary import Summary
from torchfactor.models.dynamic.precision import solve_path
from torchfactor.models.dynamic.predict import expected_cells, predict_rows, problem_of
from torchfactor.models.dynamic.problem import Params, flag_off_grid
from torchfactor.models.dynamic.structure import GLOBAL, Structure
from torchfactor.models.dynamic.target import locate, longest_index

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class News:
    """The change in one estimate, in the data's units: `new - old` is the sum of both kinds of impact.

    Attributes:
        old: the estimate from the old vintage.
        new: the estimate from the new one.
        standard_error: of the new estimate.
        lower: its interval's lower end.
        upper: its upper end.
        release_impacts: (time, series) of the cells that the new vintage adds, and zero elsewhere.
        revision_impacts: (time, series) of the cells that it changes or withdraws.
        weights: (time, series) impact per unit of surprise or revision.
        expected: (time, series) each cell's estimate from the old vintage, once revised.
        old_data: (time, series).
        new_data: (time, series).
        target: the series.
        period: the row.
        level: the interval's probability.
        periods: row labels.
        series: column labels.
        blocks: per series, the names of its blocks, joined.
    """

    old: Tensor
    new: Tensor
    standard_error: Tensor
    lower: Tensor
    upper: Tensor
    release_impacts: Tensor
    revision_impacts: Tensor
    weights: Tensor
    expected: Tensor
    old_data: Tensor
    new_data: Tensor
    target: Hashable
    period: Hashable
    level: float
    periods: pd.Index
    series: pd.Index
    blocks: tuple[str, ...]

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Return a single panel's nowcast, releases and revisions, and the impacts by series and by block."""
        if self.old.ndim:
            raise OptionError("tables describe one panel; choose it first, as in fits[0].news(...)")
        before, after = ~self.old_data.isnan(), ~self.new_data.isnan()
        releases = {"actual": self.new_data, "expected": self.expected, "surprise": self.new_data - self.expected}
        revisions = {"old": self.old_data, "new": self.new_data}
        totals = torch.stack([self.release_impacts.sum(0), self.revision_impacts.sum(0)], -1).cpu().numpy()
        by_series = pd.DataFrame(totals, self.series.rename("series"), ["releases", "revisions"])
        by_series["total"] = by_series.sum(axis=1)
        nowcast = {"old": float(self.old), **by_series[["revisions", "releases"]].sum()}
        nowcast |= {name: float(getattr(self, name)) for name in ("new", "standard_error", "lower", "upper")}
        return {
            "nowcast": pd.DataFrame(nowcast, pd.Index([f"{self.target} {self.period}"], name="target")),
            "releases": self._cells(after & ~before, releases, self.release_impacts),
            "revisions": self._cells(before & (self.old_data != self.new_data), revisions, self.revision_impacts),
            "by_series": by_series,
            "by_block": by_series.groupby(pd.Index(self.blocks, name="block"), sort=False).sum(),
        }

    def summary(self) -> Summary:
        """Describe the change in a screenful of text."""
        frames = self.to_frames()
        facts = {name.replace("_", " "): float(value) for name, value in frames["nowcast"].iloc[0].items()}
        tables = {"Releases": frames["releases"], "By block": frames["by_block"]}
        return Summary(f"News on {self.target} in {self.period}", facts, tables)

    def plot(self) -> "Figure":
        """Draw the way from the old estimate to the new one."""
        from torchfactor.plots.news import plot_news

        blocks = pd.Series(self.blocks, self.series)
        return plot_news(self.to_frames()["by_series"], blocks, float(self.old), f"{self.target} in {self.period}")

    def _cells(self, chosen: Tensor, columns: dict[str, Tensor], impacts: Tensor) -> pd.DataFrame:
        series, rows = chosen.mT.nonzero().cpu().unbind(1)
        labels = [self.series[series.numpy()], self.periods[rows.numpy()]]
        columns = columns | {"weight": self.weights, "impact": impacts}
        values = {name: cells.cpu()[rows, series].numpy() for name, cells in columns.items()}
        return pd.DataFrame(values, pd.MultiIndex.from_arrays(labels, names=["series", "period"]))


def with_same_series(vintage: Any, series: pd.Index) -> Any:
    """Give a vintage, or each of a list, a fit's series: one that has gone is withdrawn, and a new one is left out."""
    if isinstance(vintage, list | tuple):
        return [with_same_series(member, series) for member in vintage]
    frame = vintage.frame if isinstance(vintage, Panel) else vintage
    if not isinstance(frame, pd.DataFrame) or frame.columns.has_duplicates:
        return vintage
    if (
        any(isinstance(names, pd.RangeIndex) for names in (series, frame.columns))
        or not series.isin(frame.columns).any()
    ):
        return vintage
    gone, added = series.difference(frame.columns, sort=False), frame.columns.difference(series, sort=False)
    if len(gone):
        text = f"the new vintage lacks {listed(gone)}, whose values count as withdrawn"
        warnings.warn(text, TorchfactorWarning, stacklevel=3)
    if len(added):
        text = f"the model was not fitted to {listed(added)} of the new vintage; fit it again to use such series"
        warnings.warn(text, TorchfactorWarning, stacklevel=3)
    frame = frame.reindex(columns=series)
    return replace(vintage, frame=frame) if isinstance(vintage, Panel) else frame


def decompose(
    sample: Sample, vintage: Input, params: Params, structure: Structure, target: Hashable, period: Any, level: float
) -> News:
    """Go from the sample to the vintage in three steps: withdrawals, revisions, then releases."""
    require_real("level", level, 0, 1, strict=True)
    series = sample.labels.series[0]
    if target not in series:
        raise OptionError(f"the target {target!r} is not among the series")
    if vintage.data.isinf().any() and not vintage.batched:
        raise DataError(f"series {series[int(vintage.data.isinf().any(1).nonzero()[0, 1])]!r} has an infinite value")
    flagged, status = flag_off_grid(replace(sample, data=vintage.data), torch.zeros_like(sample.lengths), structure)
    if not vintage.batched and status.any():
        raise DataError(Status.OFF_GRID.describe(series[int(flagged.culprit)]))
    periods, row = locate(longest_index(*sample.labels.periods, *vintage.labels.periods), period)
    column = series.get_loc(target)
    old, new = (pad(x, (0, 0, 0, len(periods) - x.shape[1]), value=torch.nan) for x in (sample.data, vintage.data))
    mean, scale = sample.mean[:, None], sample.scale[:, None]

    def smooth(data: Tensor) -> tuple[Tensor, Tensor]:
        """Return all cells' estimates, and their weights in the target's."""
        with torch.enable_grad():
            data = data.detach().requires_grad_()
            seen = (data - mean) / scale
            path = solve_path(problem_of(seen, structure, False), params.reordered(structure.order)).means
            cells = expected_cells(seen, params, path.to(data.dtype), structure) * scale + mean
            return cells.detach(), torch.autograd.grad(cells[:, row, column].sum(), data)[0]

    released, withdrawn = old.isnan() & ~new.isnan(), new.isnan() & ~old.isnan()
    old_cells, old_weights = smooth(old)
    kept_cells = smooth(old.masked_fill(withdrawn, torch.nan))[0] if withdrawn.any() else old_cells
    expected, revised_weights = smooth(new.masked_fill(released, torch.nan))
    new_cells, new_weights = smooth(new)
    weights = new_weights.where(released, old_weights.where(withdrawn, revised_weights))
    revisions = (kept_cells.where(withdrawn, new) - old).masked_fill(old.isnan(), 0)

    first = torch.full_like(sample.lengths, row)
    variance = predict_rows((new - mean) / scale, params, structure, first, 1, False)[1][:, 0, column]
    estimate, error = new_cells[:, row, column], variance.clamp_min(0).sqrt() * sample.scale[:, column]
    margin = critical_value(level) * error
    return News(
        old=old_cells[:, row, column],
        new=estimate,
        standard_error=error,
        lower=estimate - margin,
        upper=estimate + margin,
        release_impacts=weights * (new - expected).where(released, 0),
        revision_impacts=weights * revisions,
        weights=weights,
        expected=expected,
        old_data=old,
        new_data=new,
        target=target,
        period=periods[row],
        level=level,
        periods=periods,
        series=series,
        blocks=_block_names(structure),
    )


def _block_names(structure: Structure) -> tuple[str, ...]:
    """Name each series' blocks, apart from those that hold every series."""
    count = len(structure.ratios)
    partial = {block.name: set(block.members) for block in structure.blocks if len(block.members) < count}
    joined = (" + ".join(name for name, members in partial.items() if n in members) for n in range(count))
    return tuple(name or GLOBAL for name in joined)
