"""Results: immutable trees of tensors that index like the batch they came from."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Self, TypeVar

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.devices import resolve_device
from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.loop import Callback
from torchfactor.core.options import require_choice
from torchfactor.core.status import Status
from torchfactor.core.trees import Shared, rebuilt, take, tree_map, unbatched
from torchfactor.data.spans import in_words
from torchfactor.models.common.exclusion import fit_excluding
from torchfactor.models.common.inputs import Data, Input, gather
from torchfactor.models.common.panels import Sample
from torchfactor.models.common.saving import save
from torchfactor.models.common.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

F = TypeVar("F", bound="Fit")

# The fields of fits that describe an estimation, and that `apply` works out anew.
_STATISTICS = (
    *("loglik", "n_observations", "coefficient_cov", "explained"),
    *("pic", "pic_table", "mean_squared_residual", "firmness"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The result of `fit`. Shapes are given for one panel; a batch puts its axis first in every tensor.

    Attributes:
        model: the options that were used.
        sample: the data, and their means and scales.
        n_iter: iterations that were run.
        status: a `Status` code.
        backend: "fused" or "tensor", the path that ran.
        excluded: (time,) the periods that the model's `exclude` left out of estimation; None without that option, and
            after `apply`. The likelihood and the criteria are those of the other periods.
    """

    model: Any
    sample: Sample
    n_iter: Tensor
    status: Tensor
    backend: str
    excluded: Tensor | None = dataclasses.field(default=None, metadata={"over_time": True})

    @property
    def batched(self) -> bool:
        return self.status.ndim == 1

    @property
    def converged(self) -> Tensor:
        return self.status == Status.OK

    @property
    def failed(self) -> Tensor:
        """Whether the panel has no results."""
        return self.status > Status.MAX_ITER

    @property
    def periods(self) -> pd.Index:
        """Row labels; in a batch, those of the first panel."""
        return self.sample.labels.periods[0]

    @property
    def series(self) -> pd.Index:
        """Column labels; in a batch, those of the first panel."""
        return self.sample.labels.series[0]

    @property
    def excluded_periods(self) -> pd.Index:
        """The labels of the `excluded` periods; in a batch, those of the first panel."""
        if self.excluded is None:
            return self.periods[:0]
        flags = self.excluded[0] if self.batched else self.excluded
        return self.periods[flags[: len(self.periods)].cpu().numpy()]

    def __len__(self) -> int:
        if not self.batched:
            raise TypeError("a fit of one panel has no batch axis")
        return len(self.status)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[member] for member in range(len(self)))

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Self:
        """Select one panel, cut to its own length, or a smaller batch."""
        positions = torch.arange(len(self), device=self.status.device)[index]
        part = take(self, positions.reshape(-1))
        labels = self.sample.labels.of(positions.reshape(-1).tolist())
        part = replace(part, sample=replace(part.sample, labels=labels))
        if positions.ndim:
            return part
        return _trimmed(unbatched(part), int(part.sample.lengths))._cut()

    def __repr__(self) -> str:
        size = f"{len(self)} panels of " if self.batched else ""
        periods, series = self.sample.data.shape[-2:]
        return f"<{type(self).__name__}: {size}{periods} periods x {series} series>"

    def as_batch(self) -> Self:
        """Return the fit with a batch axis, of length one if it had none."""
        return self if self.batched else tree_map(lambda tensor: tensor[None], self)

    def to(self, device: str | torch.device) -> Self:
        """Return the fit on another device."""
        target = resolve_device(device)
        return tree_map(lambda tensor: tensor.to(target), self)

    def problems(self) -> dict[int, str]:
        """Say why each failed panel failed, by its position in the batch."""
        codes, culprits = self.status.reshape(-1).tolist(), self.sample.culprit.reshape(-1).tolist()
        found = {}
        for member in self.failed.reshape(-1).nonzero()[:, 0].tolist():
            labels = self.sample.labels.of([member])
            name = labels.series[0].tolist()[culprits[member]] if culprits[member] >= 0 else None
            found[member] = Status(codes[member]).describe(name)
            if codes[member] == Status.TOO_SHORT:
                found[member] += f", which needs at least {self.model._min_periods(labels)} periods"
        return found

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Return the results as labelled tables. Those of a batch have the panel as their outer row label."""
        if not self.batched:
            return self._frames()
        tables = {member: fit._frames() for member, fit in enumerate(self) if not fit.failed}
        names = dict.fromkeys(name for frames in tables.values() for name in frames)
        return {
            name: pd.concat({key: frames[name] for key, frames in tables.items() if name in frames}, names=["panel"])
            for name in names
        }

    def summary(self) -> Summary:
        """Describe the fit in a screenful of text."""
        periods, series = self.sample.data.shape[-2:]
        facts: dict[str, object] = {"periods": periods, "series": series}
        facts["computed on"] = f"{self.status.device}, {self.backend} path"
        title = type(self.model).__name__
        if self.batched:
            codes, counts = self.status.unique(return_counts=True)
            facts = {"panels": len(self), **facts, "median iterations": int(self.n_iter.median())}
            facts |= {self._describe(Status(c)): n for c, n in zip(codes.tolist(), counts.tolist(), strict=True)}
            if self.excluded is not None:
                facts["panels with excluded periods"] = int(self.excluded.any(1).sum())
            return Summary(title, facts)
        if self.failed:
            return Summary(title, facts | {"status": self.problems()[0]})
        facts["periods"] = f"{periods} ({self.periods[0]} to {self.periods[-1]})"
        facts["missing cells"] = int(self.sample.data.isnan().sum())
        if self.excluded is not None:
            facts["excluded from estimation"] = in_words(self.periods, self.excluded.cpu().numpy())
        facts |= {"status": self._describe(Status(int(self.status))), "iterations": int(self.n_iter)}
        return Summary(title, facts | self._facts(), self._highlights())

    @property
    def plot_kinds(self) -> tuple[str, ...]:
        """The figures that `plot` can draw, the default first."""
        return tuple(self._figures())

    def plot(self, kind: str | None = None) -> "Figure":
        """Draw one of `plot_kinds` for a single panel."""
        if self.batched:
            raise OptionError("plot draws one panel; choose it first, as in fits[0].plot()")
        if self.failed:
            raise OptionError(f"there is nothing to plot: {self.problems()[0]}")
        figures = self._figures()
        kind = next(iter(figures)) if kind is None else kind
        require_choice("kind", kind, figures)
        return figures[kind]()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, which `torchfactor.load` reads."""
        save(self, path)

    def refit(self, data: Data, *, callback: Callback | None = None) -> Self:
        """Estimate the model on other data of the same series. An iterative method starts from these parameters.

        The fit of one panel serves a whole batch; a batch of fits needs as many panels.
        """
        new = self._lined_up(data)
        earlier = self._one_per_panel(len(new.data))._warm_start()
        return fit_excluding(self.model, replace(new, carried=earlier), self.backend, callback)

    def _applied(self, given: Input) -> Self:
        """Call `apply` on data that have been read."""
        return self.apply(given)  # type: ignore[attr-defined]

    def _with_statistics_of(self, estimated: Self) -> Self:
        """Take the likelihood and the criteria from the fit that was applied to give this one."""
        names = {field.name for field in dataclasses.fields(self)}.intersection(_STATISTICS)
        return replace(self, **{name: getattr(estimated, name) for name in names})

    def _estimation_sample(self) -> Sample:
        """Return a batch's sample as estimation saw it, with the excluded periods missing."""
        sample = self.sample
        if self.excluded is None:
            return sample
        given = Input(sample.data, sample.lengths, sample.labels, True)
        return replace(sample, data=self.model._without_periods(given, self.excluded))

    def _lined_up(self, data: Data | Input) -> Input:
        """Read new data with their columns in the fit's order. They are batched if either side has a batch axis."""
        if isinstance(data, Input):
            return data
        new, labels = gather(data, self.status.device, self.sample.data.dtype), self.sample.labels
        self._require_count(len(new.data))
        new = new.with_series(self.series, labels.ratios)
        return replace(new, labels=replace(new.labels, series=labels.series), batched=new.batched or self.batched)

    def _one_per_panel(self, count: int) -> Self:
        """Return a batch of `count` fits, to be used on other data."""
        self._require_count(count)
        fits = replace(self, excluded=None).as_batch()
        return take(fits, torch.arange(count, device=self.status.device) % len(fits))

    def _require_count(self, count: int) -> None:
        if self.batched and len(self) not in (1, count):
            raise DataError(f"{len(self)} fits need as many panels, not {count}")

    # Subclasses extend these. All but the first three see a single panel.

    def _warm_start(self) -> Any:
        """Return the tree from which `refit` starts, which the model finds in `Context.carried`."""
        return None

    def _describe(self, status: Status) -> str:
        """Say what a status means for this model."""
        return status.describe()

    def _finite(self) -> Tensor:
        """Say whether each panel's main results are finite."""
        return torch.ones_like(self.failed)

    def _cut(self) -> Self:
        """Drop any padding, other than in time, that only the batch needed."""
        return self

    def _frames(self) -> dict[str, pd.DataFrame]:
        return {}

    def _facts(self) -> dict[str, object]:
        """Return the lines that `summary` adds."""
        return {}

    def _highlights(self) -> dict[str, pd.DataFrame]:
        """Return the short tables that `summary` shows."""
        return {}

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        return {}


def _trimmed(instance: Any, length: int) -> Any:
    """Cut the fields marked `over_time`, at any depth."""
    values = {}
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if field.metadata.get("over_time"):
            value = tree_map(lambda tensor: tensor[:length], value)
        elif dataclasses.is_dataclass(value) and not isinstance(value, type | Shared):
            value = _trimmed(value, length)
        values[field.name] = value
    return rebuilt(instance, values)


def mask_failed(fit: F) -> F:
    """Replace failed panels' results by NaN, -1 or False, according to their type."""
    broken = ~fit._finite() & ~fit.failed
    fit = replace(fit, status=fit.status.masked_fill(broken, Status.NUMERICAL_FAILURE))
    failed = fit.failed
    if not failed.any():
        return fit

    def masked(tensor: Tensor) -> Tensor:
        filler = torch.nan if tensor.is_floating_point() else False if tensor.dtype == torch.bool else -1
        return tensor.masked_fill(failed.view(-1, *[1] * (tensor.ndim - 1)), filler)

    return replace(tree_map(masked, fit), model=fit.model, sample=fit.sample, status=fit.status, n_iter=fit.n_iter)


def delivered(fits: F, batched: bool, refusal: str = "the fit cannot be applied to this panel") -> F:
    """Return a batch with its failed panels masked. A single panel loses its batch axis, or raises."""
    fits = mask_failed(fits)
    if batched:
        return fits
    if fits.failed[0]:
        raise DataError(f"{refusal}: {fits.problems()[0]}")
    return fits[0]
