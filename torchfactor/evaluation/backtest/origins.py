"""A batch of origins as forecasters see it, and the models fitted to it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.errors import DataError, OptionError, TorchfactorError, TorchfactorWarning
from torchfactor.core.rows import last_true
from torchfactor.core.status import Status
from torchfactor.data.panel import Panel
from torchfactor.data.source import listed
from torchfactor.data.transform import new_outliers
from torchfactor.evaluation.backtest.fits import can_apply, require_apply
from torchfactor.evaluation.backtest.history import Axes
from torchfactor.evaluation.backtest.windows import Windows
from torchfactor.models.common.fit import Fit

Prepare = Callable[[Tensor], Tensor]


class Cells(NamedTuple):
    """What to forecast."""

    columns: Tensor  # (targets,) positions among the series
    rows: Tensor  # (origins, targets, horizons) counted from each origin's first row
    wanted: Tensor  # (origins, targets, horizons) those that are not yet published


class Prediction(NamedTuple):
    """A forecaster's answer. Most give one forecast a cell; `variants` names them where there are several."""

    values: Tensor  # (origins, targets, horizons, variants, 3): the forecast and its interval
    reasons: np.ndarray  # (origins, targets or 1) why there is no forecast, or ""
    variants: tuple[str, ...] = ("",)


class Placed(NamedTuple):
    """A batch of fits, and where their panels lie in the windows."""

    fit: Any
    offset: Tensor  # (members,) the window's row in which each panel starts
    filled: Tensor  # (members, window rows) whether a row has any observation


class Group(NamedTuple):
    """Origins at which the same series could be used."""

    members: Tensor
    columns: np.ndarray
    estimated: Placed  # on the samples that the parameters come from
    current: Placed  # on the origins' own samples


class Fitted(NamedTuple):
    groups: list[Group]
    reasons: np.ndarray  # (origins,)
    used: np.ndarray  # (origins, all series) whether the model had a series


@dataclass(eq=False)
class Origins:
    """Samples, and what is needed to fit models to them.

    Attributes:
        now: each origin's sample.
        training: the samples on which parameters are estimated: `now` itself, if `refit_every` is 1 and the
            outlier rule treats both alike.
        anchors: (origins,) each one's position in `training`.
        axes: the labels of all periods and series.
        min_observed: the observations that a series needs to enter a model.
        level: the probability of intervals.
        options: `device`, `dtype` and `backend`, for `fit`.
    """

    now: Windows
    training: Windows
    anchors: Tensor
    axes: Axes
    min_observed: int
    level: float
    options: dict[str, Any]
    _fitted: list[tuple[Any, Fitted]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.anchors)

    def no_reasons(self, *shape: int) -> np.ndarray:
        return np.full((len(self), *shape), "", object)

    def fit(self, model: Any, series: Any = None, prepare: Prepare | None = None) -> Fitted:
        """Fit a model at every origin, or apply a fit. Forecasters that share a model share the work."""
        given = model.sample.labels.series[0] if isinstance(model, Fit) else series
        columns = self.axes.find(given, "series")
        if not len(columns):
            raise OptionError("series must name at least one series")
        key = (model, columns.tolist(), prepare)
        if not any(key == known for known, _ in self._fitted):
            self._fitted.append((key, self._fit(model, columns, prepare)))
        return next(fitted for known, fitted in self._fitted if known == key)

    def _fit(self, model: Any, columns: np.ndarray, prepare: Prepare | None) -> Fitted:
        training = _prepared(self.training, columns, prepare)
        now = training if self.now is self.training else _prepared(self.now, columns, prepare)
        usable = self._usable(training) | isinstance(model, Fit)
        patterns, kinds = np.unique(usable, axis=0, return_inverse=True)
        anchors = self.anchors.cpu().numpy()
        fitted = Fitted([], self.no_reasons(), np.zeros((len(self), len(self.axes.series)), bool))
        fitted.used[:, columns] = usable[anchors]
        for kind, kept in enumerate(patterns):
            members, reduced = np.flatnonzero(kinds[anchors] == kind), _without(model, self.axes.series[columns], kept)
            try:
                if not kept.any():
                    raise DataError(f"no series has {self.min_observed} observations that differ")
                group = self._fit_group(reduced, training, now, members, columns, kept)
            except TorchfactorError as error:
                # An option that suits all the series may still fail where some are left out.
                if kept.all() and not isinstance(error, DataError):
                    raise
                fitted.reasons[members] = str(error)
                continue
            fitted.groups.append(group)
            for placed in (group.current, group.estimated)[: 1 + (group.current is not group.estimated)]:
                for member, problem in getattr(placed.fit, "problems", dict)().items():
                    fitted.reasons[members[member]] = problem
        _warn_if_unfinished(model, fitted.groups)
        return fitted

    def _usable(self, values: Tensor) -> np.ndarray:
        """Flag the series (samples, series) that have enough observations, not all equal."""
        missing = values.isnan()
        varies = values.masked_fill(missing, -torch.inf).amax(1) > values.masked_fill(missing, torch.inf).amin(1)
        return (varies & (values.shape[1] - missing.sum(1) >= self.min_observed)).cpu().numpy()

    def _fit_group(
        self, model: Any, training: Tensor, now: Tensor, members: np.ndarray, columns: np.ndarray, kept: np.ndarray
    ) -> Group:
        index = torch.as_tensor(members, device=now.device)
        anchors, spread = self.anchors[index].unique(return_inverse=True)

        def panels(values: Tensor, windows: Windows, chosen: Tensor) -> tuple[list[Panel], Tensor, Tensor]:
            values = values if len(chosen) == len(values) else values[chosen]
            values = values if kept.all() else values[..., kept.nonzero()[0].tolist()]
            return self._panels(values, windows.first[chosen], columns[kept])

        samples, offset, filled = panels(training, self.training, anchors)
        given: Any = model.to(now.device) if isinstance(model, Fit) else None
        if given:
            require_apply(given)
        fit = given.apply(samples) if given else model.fit(samples, **self.options)
        stuck = self.now.published is self.training.published and not can_apply(fit)
        if stuck and self.now is not self.training:
            self._warn_of_screened_releases(model, index, columns[kept])
        if stuck or self.now is self.training:
            placed = Placed(fit, offset, filled)
            return Group(index, columns[kept], placed, placed)
        require_apply(fit)
        estimated = Placed(fit[spread], offset[spread], filled[spread])
        samples, offset, filled = panels(now, self.now, index)
        return Group(index, columns[kept], estimated, Placed((given or estimated.fit).apply(samples), offset, filled))

    def _warn_of_screened_releases(self, model: Any, members: Tensor, columns: np.ndarray) -> None:
        published, seen = (w.values[members].cpu().numpy()[..., columns] for w in (self.now, self.training))
        lost = new_outliers(published, np.isnan(seen) & ~np.isnan(published))
        if lost.any():
            warnings.warn(
                f"the outlier rule hides new releases of {listed(self.axes.series[columns[lost.any(0)]])} from "
                f"{type(model).__name__}, whose fit has no apply; set outliers=None to keep them",
                TorchfactorWarning,
                stacklevel=2,
            )

    def _panels(self, values: Tensor, first: Tensor, columns: np.ndarray) -> tuple[list[Panel], Tensor, Tensor]:
        """Label each sample, less the empty rows at its ends."""
        filled = ~values.isnan().all(2)
        begin = filled.to(torch.uint8).argmax(1)
        stop = torch.maximum(last_true(filled), begin) + 1
        names, periods = self.axes.series[columns], self.axes.periods
        ratios = {name: int(ratio) for name, ratio in zip(names, self.axes.ratios[columns], strict=True) if ratio > 1}
        spans = zip(values.cpu().numpy(), first.tolist(), begin.tolist(), stop.tolist(), strict=True)
        frames = (pd.DataFrame(cells[a:b], periods[row + a : row + b], names, copy=False) for cells, row, a, b in spans)
        return [Panel(frame, ratios=ratios, differences=self.axes.differences) for frame in frames], begin, filled


def _prepared(windows: Windows, columns: np.ndarray, prepare: Prepare | None) -> Tensor:
    values = windows.values
    values = values if np.array_equal(columns, np.arange(values.shape[2])) else values[..., columns.tolist()]
    if prepare is None:
        return values
    changed = prepare(values.clone())
    if not isinstance(changed, Tensor) or changed.shape != values.shape:
        raise OptionError("prepare must return a tensor of the shape that it is given, (origins, time, series)")
    return changed.to(values)


def _without(model: Any, names: pd.Index, kept: np.ndarray) -> Any:
    """Take the series that are left out from the options that have an entry for each."""
    return model if kept.all() or not hasattr(model, "restricted_to") else model.restricted_to(names, kept.tolist())


def _warn_if_unfinished(model: Any, groups: list[Group]) -> None:
    statuses = [group.estimated.fit.status for group in groups if isinstance(group.estimated.fit, Fit)]
    count = sum(int((status == Status.MAX_ITER).sum()) for status in statuses)
    if count and getattr(model, "tol", 0):
        warnings.warn(
            f"{type(model).__name__} did not converge at {count} of {sum(map(len, statuses))} origins; "
            "its last estimates are used",
            TorchfactorWarning,
            stacklevel=2,
        )


def require_model(name: str, model: Any) -> None:
    """Refuse anything but a model, or the fit of one panel."""
    if isinstance(model, Fit):
        if model.batched or model.failed:
            raise OptionError(f"{name} can apply the parameters of one fitted panel, not of a batch or a failed fit")
    elif isinstance(model, type) or not callable(getattr(model, "fit", None)):
        raise OptionError(f"{name} needs a model, such as PCA(n_factors=2), not {model!r}")
