"""Results: immutable trees of tensors that index like the batch they came from."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.cells import fill_gaps
from torchfactor.core.devices import resolve_device
from torchfactor.core.errors import OptionError
from torchfactor.core.options import require_choice
from torchfactor.core.status import Status
from torchfactor.core.trees import Shared, rebuilt, take, tree_map, unbatched
from torchfactor.models.panels import Sample, over_time
from torchfactor.models.summary import Summary, frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The result of `fit`. Shapes are given for one panel; a batch puts its axis first in every tensor.

    Attributes:
        model: the options that were used.
        sample: the data, and their means and scales.
        n_iter: iterations that were run.
        status: a `Status` code.
        backend: "fused" or "tensor", the path that ran.
    """

    model: Any
    sample: Sample
    n_iter: Tensor
    status: Tensor
    backend: str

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
            return Summary(title, facts)
        if self.failed:
            return Summary(title, facts | {"status": self.problems()[0]})
        facts["periods"] = f"{periods} ({self.periods[0]} to {self.periods[-1]})"
        facts["missing cells"] = int(self.sample.data.isnan().sum())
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
        from torchfactor.models.storage import save

        save(self, path)

    # Subclasses extend these. All but `_describe` and `_finite` see a single panel.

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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FactorFit(Fit):
    """The result of a factor model. Each factor has the sign that makes its loadings sum to a positive number.

    Attributes:
        factors: (time, factors).
        loadings: (series, factors), on the scale on which the model saw the data.
    """

    factors: Tensor = over_time()
    loadings: Tensor

    @cached_property
    def fitted(self) -> Tensor:
        """(time, series): what the factors explain, in the data's units."""
        return self._within_sample(self.sample.restore(self._common_component()))

    @cached_property
    def imputed(self) -> Tensor:
        """(time, series): the data, with the model's estimates in their missing cells."""
        return fill_gaps(self.sample.data, self._expected(), self.backend == "fused")

    @cached_property
    def r_squared(self) -> Tensor:
        """(series,): the share of each series' variation, over its observed cells, that the factors explain."""
        data = self.sample.data
        total = (data - self.sample.mean[..., None, :]).square().nansum(-2)
        return (1 - (data - self.fitted).square().nansum(-2) / total).masked_fill(self.failed[..., None], torch.nan)

    @property
    def factor_names(self) -> list[str]:
        return [f"factor {number + 1}" for number in range(self.factors.shape[-1])]

    def _within_sample(self, values: Tensor) -> Tensor:
        """Blank (..., time, columns) past each panel's length, in place."""
        if (self.sample.lengths >= values.shape[-2]).all():
            return values
        periods = torch.arange(values.shape[-2], device=values.device)
        return values.masked_fill_((periods >= self.sample.lengths[..., None])[..., None], torch.nan)

    def _common_component(self) -> Tensor:
        """Return (..., time, series) on the model's scale."""
        return self.factors @ self.loadings.mT

    def _expected(self) -> Tensor:
        """Return the estimates (..., time, series) of missing cells, in the data's units."""
        return self.fitted

    def _finite(self) -> Tensor:
        return (self.factors.sum((-2, -1)) + self.loadings.sum((-2, -1))).isfinite()

    def _frames(self) -> dict[str, pd.DataFrame]:
        return {
            "factors": frame(self.factors, self.periods, self.factor_names),
            "loadings": frame(self.loadings, self.series, self.factor_names),
            "fitted": frame(self.fitted, self.periods, self.series),
            "imputed": frame(self.imputed, self.periods, self.series),
            "series": frame(self.r_squared[:, None], self.series, ["r_squared"]),
        }

    def _facts(self) -> dict[str, object]:
        return {"factors": self.factors.shape[-1], "mean R²": float(self.r_squared.mean())}

    def _figures(self) -> dict[str, Callable[[], "Figure"]]:
        from torchfactor.plots.factors import plot_factors, plot_loadings

        return {
            "factors": lambda: plot_factors(self._frames()["factors"]),
            "loadings": lambda: plot_loadings(self._frames()["loadings"]),
        }


def factor_signs(loadings: Tensor) -> Tensor:
    """Return the signs (..., 1, factors) that make loadings (..., series, factors) sum to positive numbers.

    Where they sum to zero, as in the second component of two series, earlier series weigh a little more.
    """
    tilt = torch.linspace(1, 0, loadings.shape[-2], dtype=loadings.dtype, device=loadings.device)
    totals = (loadings * (1 + torch.finfo(loadings.dtype).eps ** 0.5 * tilt[:, None])).sum(-2, keepdim=True)
    return 1 - 2 * (totals < 0).to(loadings.dtype)
