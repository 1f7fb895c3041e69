"""The options of the coincident index, and its estimation by maximum likelihood."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchfactor.core.autoregression import bounded, partial_autocorrelations, unbounded
from torchfactor.core.errors import OptionError
from torchfactor.core.limits import MAX_HORIZON
from torchfactor.core.loop import Callback
from torchfactor.core.options import require_choice, require_int, require_real
from torchfactor.core.renamed import FormerName, Unchosen
from torchfactor.core.status import Status
from torchfactor.models.coincident import start
from torchfactor.models.coincident.evaluate import evaluate
from torchfactor.models.coincident.fit import CoincidentFit, Earlier, Internal
from torchfactor.models.coincident.search import search
from torchfactor.models.coincident.structure import VARIANCE_FLOOR, Free, Options, Structure
from torchfactor.models.coincident.system import Blueprint, Indexes
from torchfactor.models.common.base import Context
from torchfactor.models.common.dating import warn_if_dated_by_first_month, warn_if_periods_skipped
from torchfactor.models.common.factor_fit import factor_signs
from torchfactor.models.common.inputs import Input, Labels
from torchfactor.models.common.levels.aggregation import CONVERSIONS
from torchfactor.models.common.levels.changes import spliced
from torchfactor.models.common.levels.model import LevelsModel
from torchfactor.models.common.levels.problem import in_type
from torchfactor.models.common.levels.screening import warn

_LONGEST_LAG = 24
_MOST_STARTS = 1000


@dataclass(frozen=True)
class CoincidentIndex(LevelsModel[CoincidentFit]):
    """Series in levels, made of common indexes and idiosyncratic parts whose changes are autoregressions.

    An option "per series" is one value for all, a list in the series' order, or a mapping from some names.

    Attributes:
        indexes: for each index, its order p and the theta of its moving average (1 - theta L)^p, as a pair or
            as a mapping with the keys "order" and "theta". A bare order means theta = 0, a plain AR.
        aggregation: per series, how the rows make up a value of a lower frequency: "sum", "mean", "first" or
            "last".
        ratios: per series, the rows in one of its periods, where the panel does not say.
        cumulate: series that are stationary as given, such as survey balances. Their running sums enter the
            model, and their results stay in the units in which they were given.
        loading_lags: earlier values of the indexes on which the series load.
        idiosyncratic_lags: per series, the order of its idiosyncratic autoregression. Series of a lower
            frequency have order zero unless a list or a mapping says otherwise.
        regressors: columns of the data that are regressors, not series: a list, or a mapping from each to the
            series that it affects.
        n_starts: starting points of the search, whose best maximum is kept.
        seed: of the random ones among them.
        standardize: report parameters and likelihood for series whose changes have unit variance. The
            estimates themselves are the same either way.
    """

    indexes: Sequence[Any] = ((2, 0.0),)
    aggregation: str | Sequence[str] | Mapping[Any, str] = field(default="sum", kw_only=True)
    ratios: Sequence[int] | Mapping[Any, int] | None = field(default=None, kw_only=True)
    cumulate: Sequence[Hashable] = field(default=(), kw_only=True)
    loading_lags: int = field(default=0, kw_only=True)
    idiosyncratic_lags: int | Sequence[int] | Mapping[Any, int] = field(default=2, kw_only=True)
    regressors: Sequence[Hashable] | Mapping[Any, Sequence[Hashable] | None] = field(default=(), kw_only=True)
    n_starts: int = field(default=Unchosen(8), kw_only=True)
    starts: Any = field(default=FormerName("n_starts"), kw_only=True, repr=False, compare=False)
    seed: int = field(default=0, kw_only=True)
    max_iter: int = field(default=1000, kw_only=True)

    _per_series: ClassVar[tuple[str, ...]] = ("aggregation", "ratios", "idiosyncratic_lags")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_int("loading_lags", self.loading_lags, 0, _LONGEST_LAG)
        require_int("n_starts", self.n_starts, 1, _MOST_STARTS)
        require_int("seed", self.seed, 0)
        if not _is_list(self.indexes) or not self.indexes:
            raise OptionError(f"indexes must list each index's order, or (order, theta), not {self.indexes!r}")
        frozen: dict[str, Any] = {"indexes": tuple(map(_index, self.indexes)), "cumulate": _names(self.cumulate)}
        if isinstance(self.regressors, Mapping):
            frozen["regressors"] = {k: None if v is None else _names(v) for k, v in self.regressors.items()}
        else:
            frozen["regressors"] = _names(self.regressors)
        checks: dict[str, Callable[[str, Any], None]] = {
            "aggregation": lambda name, value: require_choice(name, value, CONVERSIONS),
            "idiosyncratic_lags": lambda name, value: require_int(name, value, 0, _LONGEST_LAG),
        }
        if self.ratios is not None:
            checks["ratios"] = lambda name, value: require_int(name, value, 1, MAX_HORIZON)
        frozen |= {name: _per_series(name, getattr(self, name), check) for name, check in checks.items()}
        for name, value in (frozen | {"n_starts": int(self.n_starts)}).items():
            object.__setattr__(self, name, value)

    def _structure(self, labels: Labels) -> Structure:
        return Structure(labels, Options(*(getattr(self, name) for name in Options._fields)))

    def _check(self, labels: Labels) -> None:
        if (count := self._structure(labels).n_series) <= len(self.indexes):
            raise OptionError(f"{len(self.indexes)} index(es) need more series than that, not {count}")

    def _fit(self, given: Input, backend: str, callback: Callback | None) -> CoincidentFit:
        self._check_dates(given)
        return super()._fit(given, backend, callback)

    def _fit_unscreened(self, given: Input, backend: str) -> CoincidentFit:
        self._check_dates(given)
        return super()._fit_unscreened(given, backend)

    def _check_dates(self, given: Input) -> None:
        warn_if_periods_skipped(given.labels)
        warn_if_dated_by_first_month(given, self._reach(given.labels))

    def _reach(self, labels: Labels) -> Sequence[int]:
        structure = self._structure(labels)
        ratios = dict(zip(structure.columns, structure.ratios, strict=True))
        return [ratios.get(column, 1) for column in range(len(labels.series[0]))]

    def _stationary_form(self, given: Input) -> Tensor:
        structure = self._structure(given.labels)
        cumulated = given.lengths.new_tensor(structure.cumulated, dtype=torch.bool)
        return given.data[..., structure.columns].where(
            cumulated, super()._stationary_form(given)[..., structure.columns]
        )

    def _without_periods(self, given: Input, excluded: Tensor) -> Tensor:
        structure, data = self._structure(given.labels), given.data.clone()
        cumulated = excluded.new_tensor(structure.cumulated)
        series = super()._without_periods(given, excluded)[..., structure.columns]
        data[..., structure.columns] = series.where(cumulated, spliced(series, excluded))
        return data

    def _solve(self, context: Context) -> CoincidentFit:
        sample, earlier = context.sample, in_type(context.carried, torch.float64)
        structure, data = self._structure(sample.labels), sample.data.double()
        problem = Indexes(structure, data, sample.lengths)
        moves, fixed = start.changes(problem), earlier is not None and earlier.fixed
        faults = start.screen(problem, moves, fixed)
        sound = faults.status == Status.OK
        self._warn(problem, data, sound)
        mean, unit = (earlier.mean, earlier.unit) if fixed else moves[:2]
        problem.build(mean, unit, self.likelihood == "diffuse", context.fused)
        if fixed:
            return evaluate(
                problem, earlier.point, earlier.effects, context, faults, (0 * faults.status, faults.status)
            )

        points = start.starting_points(structure, moves, self.n_starts, self.seed)
        if earlier is not None:
            points = _resumed(structure, points, earlier, unit)
        inverse = start.rough_covariance(structure, points[:, 0], (~problem.observed.isnan()).sum(1))
        if earlier is not None:
            inverse = earlier.cov.where(earlier.cov.isfinite().flatten(1).all(1)[:, None, None], inverse)
        points = points.masked_fill(~sound[:, None, None], torch.nan)
        best = search(problem, points, inverse, self.max_iter, self.tol, context.callback)
        point = self._identified(structure, best.point)
        return evaluate(problem, point, None, context, faults, (best.n_iter, best.status))

    def _at(self, given: Input, parameters: Mapping[str, Tensor], backend: str) -> CoincidentFit:
        """Smooth at a batch of parameters that are in the data's units, and named like the fields of a fit."""
        s = self._structure(given.labels)
        known = {name: value.to(given.data.device, torch.float64) for name, value in parameters.items()}
        loadings = known["loadings"][..., None]
        loadings = torch.cat([loadings, known.get("lagged_loadings", loadings[..., :0])], -1)
        ars = [known[name] for name in ("index_ar", "idiosyncratic_ar")]
        ars = [torch.nn.functional.pad(each, (0, s.longest - each.shape[2])) for each in ars]
        deviations = (known["idiosyncratic_var"] - VARIANCE_FLOOR).clamp_min(0).sqrt()
        point = s.pack(Free(loadings, unbounded(partial_autocorrelations(torch.cat(ars, 1))), deviations))
        growth = (known["drift"] / (1 - ars[1].sum(2)))[..., None]
        effects = torch.cat([0 * growth, growth, known.get("coefficients", growth[..., :0])], 2)
        internal = Internal(point, torch.zeros_like(deviations), torch.ones_like(deviations), effects, effects)
        earlier = Earlier(*internal[:3], internal.slopes(Blueprint(s)), None, True)
        return replace(self, standardize=False)._fit_unscreened(replace(given, carried=earlier), backend)

    def _identified(self, structure: Structure, point: Tensor) -> Tensor:
        """Choose among equivalent maxima: indexes of the same form go in falling order of what they explain."""
        loadings, angles, deviations = structure.unpack(point)
        loadings = loadings * factor_signs(loadings.sum(-1))[..., None]
        angles = unbounded(bounded(angles))
        explained = structure.change_variances(structure.params(point)).sum(1)
        for form in set(self.indexes):
            alike = point.new_tensor([k for k, each in enumerate(self.indexes) if each == form], dtype=torch.int64)
            order = alike[explained[:, alike].argsort(dim=1, descending=True, stable=True)]
            loadings[:, :, alike] = loadings.take_along_dim(order[:, None, :, None], 2)
            angles[:, alike] = angles.take_along_dim(order[..., None], 1)
        return structure.pack(Free(loadings, angles, deviations.abs()))

    def _warn(self, problem: Indexes, data: Tensor, sound: Tensor) -> None:
        s = problem.structure
        gaps = data[..., s.regressors].isnan().any(2) & (problem.rows < problem.lengths[:, None])
        warn("regressors have missing values, which count as zero", gaps.any(1) & sound)
        seen = ~problem.observed.isnan()
        sparse = ~(seen[:, 1:] & seen[:, :-1]).any(1) & (problem.rows.new_tensor(s.ratios) == 1) & sound[:, None]
        names = s.names[sparse.any(0).cpu().numpy()].tolist()
        warn(
            f"{names} never have values in adjacent rows, yet count as having the rows' frequency; "
            "if theirs is lower, give their ratios",
            sparse.any(1),
        )


def _resumed(structure: Structure, points: Tensor, earlier: Earlier, unit: Tensor) -> Tensor:
    """Replace the starts by the earlier estimates, where there are any."""
    loadings, angles, deviations = structure.unpack(earlier.point)
    rescale = earlier.unit / unit
    # On a bound the gradient is zero whatever the data, so the search could never leave it.
    free = Free(loadings * rescale[..., None, None], angles.clamp(-1.55, 1.55), (deviations * rescale).clamp_min(0.01))
    resumed = torch.full_like(points, torch.nan)
    resumed[:, 0] = structure.pack(free)
    return resumed.where(resumed[:, :1].isfinite().all(2, keepdim=True), points)


def _is_list(value: object) -> bool:
    return not isinstance(value, str | Mapping) and hasattr(value, "__len__")


def _names(value: Any) -> tuple[Hashable, ...]:
    return tuple(dict.fromkeys(value)) if _is_list(value) else (value,)


def _index(given: Any) -> tuple[int, float]:
    if isinstance(given, Mapping) and "order" in given and set(given) <= {"order", "theta"}:
        given = (given["order"], given.get("theta", 0.0))
    pair = tuple(given) if _is_list(given) else (given, 0.0)
    if len(pair) != 2:
        raise OptionError(f"an index is an order, or a pair (order, theta), not {given!r}")
    require_int("an index's order", pair[0], 0, _LONGEST_LAG)
    require_real("an index's theta", pair[1], -1, 1, strict=True)
    return int(pair[0]), float(pair[1])


def _per_series(name: str, value: Any, check: Callable[[str, Any], None]) -> Any:
    """Check every entry, and return plain data that later edits by the caller do not reach."""
    frozen = dict(value) if isinstance(value, Mapping) else tuple(value) if _is_list(value) else value
    for each in frozen.values() if isinstance(frozen, dict) else frozen if _is_list(frozen) else [frozen]:
        check(name, each)
    return frozen
