"""What every estimator shares: reading input, setting bad panels aside, and assembling the result."""

import warnings
from abc import ABC
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, compress
from typing import Any, ClassVar, Generic, Self, TypeVar, get_type_hints

import pandas as pd
import torch
from torch import Tensor

from torchfactor.core.devices import allocate, choose_device, resolve_dtype
from torchfactor.core.errors import DataError, KernelError, TorchfactorWarning
from torchfactor.core.kernels.backend import use_fused
from torchfactor.core.loop import Callback
from torchfactor.core.memory import in_batches
from torchfactor.core.options import require_flag, require_int, require_real
from torchfactor.core.random import Streams
from torchfactor.core.slicing import slice_size
from torchfactor.core.status import Status
from torchfactor.core.trees import Shared, concatenate, take, where
from torchfactor.data.spans import as_spans
from torchfactor.models.common.block_tables import BlockTable
from torchfactor.models.common.blocks import Blocks, resolve_blocks
from torchfactor.models.common.exclusion import covering, fit_excluding
from torchfactor.models.common.fit import Fit, delivered
from torchfactor.models.common.inputs import Data, Input, Labels, gather
from torchfactor.models.common.panels import Moments, Panels, Sample, screen, standardized_panels
from torchfactor.models.common.stationarity import warn_if_nonstationary

F = TypeVar("F", bound=Fit)


@dataclass(frozen=True, eq=False)
class Context:
    """What an estimator gets besides its panels."""

    model: "Model[Any]"
    sample: Sample
    fused: bool
    callback: Callback | None
    carried: Any = None

    def common(self, n_iter: Tensor, status: Tensor) -> dict[str, Any]:
        """Return the fields of `Fit`, for the constructor of a subclass."""
        backend = "fused" if self.fused else "tensor"
        return {
            "model": self.model,
            "sample": self.sample,
            "n_iter": n_iter,
            "status": status,
            "backend": backend,
        }


@dataclass(frozen=True, kw_only=True)
class Model(Shared, ABC, Generic[F]):
    """An estimator's options.

    Attributes:
        standardize: centre each series and scale it to unit variance. Otherwise the data are used as they are.
        max_iter: the most iterations.
        tol: a panel stops when its change falls below this; 0 runs every iteration.
        exclude: periods that stay out of means, scales and parameters, but still get factors and fitted values:
            spans such as `[("2020-03", "2020-09")]`, or "auto" for those in which many series are extreme together.
    """

    standardize: bool = True
    max_iter: int = 500
    tol: float = 1e-6
    exclude: Any = None

    # The working memory of a fit, in numbers per cell, by which a CPU takes as many panels at a time as stay in cache.
    # None fits the batch whole, which an estimator needs if the shapes of its results depend on the data.
    _numbers_per_cell: ClassVar[float | None] = None
    # Whether the model assumes stationary series.
    _stationary: ClassVar[bool] = True
    # The options that may have an entry for each series.
    _per_series: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        require_flag("standardize", self.standardize)
        require_int("max_iter", self.max_iter, 0)
        require_real("tol", self.tol, 0)
        if self.exclude is not None and not (isinstance(self.exclude, str) and self.exclude == "auto"):
            object.__setattr__(self, "exclude", as_spans(self.exclude))

    def fit(
        self,
        data: Data,
        *,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = torch.float64,
        backend: str = "auto",
        callback: Callback | None = None,
    ) -> F:
        """Estimate the model on each panel.

        Args:
            data: (time, series) or (batch, time, series) with NaN where missing, a DataFrame, a `Panel`, or
                a list of panels whose lengths may differ.
            device: "auto", "cpu", "cuda" or "cuda:N".
            dtype: float64 or float32.
            backend: "auto", "fused" or "tensor".
            callback: called with a `Progress` after each iteration.

        Returns:
            The fit, with a batch axis only if the data had one. In a batch, a panel that cannot be fitted
            has NaN results and a `status` that says why.

        Raises:
            ValueError: an option is impossible, or a single panel cannot be fitted.
        """
        given = gather(data, choose_device(device, data), resolve_dtype(dtype))
        if self._stationary:
            warn_if_nonstationary(type(self).__name__, given)
        return fit_excluding(self, given, backend, callback)

    def restricted_to(self, series: pd.Index, kept: Sequence[bool]) -> Self:
        """Return the model for a panel that keeps only some of these series: options with an entry for each shrink."""
        listed = {name: getattr(self, name) for name in self._per_series}
        if isinstance(listed.get("blocks"), dict | BlockTable):
            listed["blocks"] = self._block_labels(resolve_blocks(listed["blocks"], series))
        sized = {name: value for name, value in listed.items() if isinstance(value, tuple) and len(value) == len(kept)}
        shorter: dict[str, Any] = {name: tuple(compress(entries, kept)) for name, entries in sized.items()}
        return replace(self, **shorter)

    def _block_labels(self, blocks: Blocks) -> tuple[Any, ...]:
        """Return the option `blocks`, with an entry per series. A node of a tree is named by its path."""
        if not blocks.nested:
            return blocks.labels
        return tuple(tuple(accumulate(path, "{}/{}".format)) for path in blocks.paths())

    def _estimate(self, panels: Panels, context: Context) -> F:
        """Fit sound panels. Mark any that fail by their status; their results are then masked."""
        raise NotImplementedError(f"{type(self).__name__} defines neither _estimate nor _estimate_screened")

    def _check(self, labels: Labels) -> None:
        """Raise an `OptionError` if the options do not suit these series."""

    def _min_periods(self, labels: Labels) -> int:
        """Return the length of the shortest panel that can be fitted."""
        return 2

    def _numbers_kept(self, labels: Labels, periods: int) -> tuple[int, int] | None:
        """Where a fit far outgrows its data, return the numbers kept for one panel and the most that a call allows."""
        return None

    @property
    def _has_dynamics(self) -> bool:
        """Whether the spacing of the rows matters, as it does to every model whose fit forecasts."""
        results = (get_type_hints(hook).get("return") for hook in (self._estimate, self._estimate_screened))
        return any(hasattr(result, "forecast") for result in results)

    def _reach(self, labels: Labels) -> Sequence[int]:
        """Return the rows on which a value of each series depends. A quarter's growth involves five months."""
        return [2 * ratio - 1 for ratio in labels.ratios] or [1] * len(labels.series[0])

    def _stationary_form(self, given: Input) -> Tensor:
        """Return the data (batch, time, series) in the form in which an upheaval stands out."""
        return given.data

    def _without_periods(self, given: Input, excluded: Tensor) -> Tensor:
        """Return the data (batch, time, series) with no trace of the excluded periods (batch, time)."""
        return given.data.masked_fill(covering(excluded, self._reach(given.labels)), torch.nan)

    def _kernels_win(self, data: Tensor) -> bool:
        """Say whether the fused path is the faster one for data (batch, time, series)."""
        return True

    def _estimate_screened(self, moments: Moments, context: Context) -> F:
        """Fit sound panels. A model whose kernels read `context.sample` themselves need not standardise it first."""
        return self._estimate(standardized_panels(context.sample, moments, context.fused), context)

    def _fit(self, given: Input, backend: str, callback: Callback | None) -> F:
        self._check(given.labels)
        fused = use_fused(backend, given.data.device, faster=self._kernels_win(given.data))
        batch, periods, series = given.data.shape
        needed = self._min_periods(given.labels)
        if periods < needed:
            raise DataError(f"{type(self).__name__} needs at least {needed} periods here, but has {periods}")
        size = batch
        if self._numbers_per_cell and given.data.device.type == "cpu" and callback is None:
            size = slice_size(int(self._numbers_per_cell * periods * series), given.data.device, multiple=16)
        data = allocate(given.data, batch, periods, series)

        def fit_part(members: range) -> F:
            span, labels = slice(members.start, members.stop), given.labels.of(members)
            own = data[span].copy_(given.data[span])  # The fit must outlive the user's edits.
            part = Input(own, given.lengths[span], labels, True, take(given.carried, span))
            fit = self._fit_part(part, needed, fused, callback)
            return replace(fit, sample=replace(fit.sample, data=None, labels=None))  # type: ignore[arg-type]

        try:
            with torch.no_grad():
                fits = self._joined(in_batches(fit_part, range(batch), size))
        except KernelError as error:
            if backend != "auto":
                raise
            warnings.warn(f"{error}. Until then the slower tensor path takes over", TorchfactorWarning, stacklevel=2)
            return Model._fit(self, given, "tensor", callback)
        fits = replace(fits, sample=replace(fits.sample, data=data, labels=given.labels))
        return self._delivered(fits, given.batched)

    def _joined(self, parts: list[F]) -> F:
        """Join the fits of a batch's parts. A model whose results' shapes depend on the data pads them here."""
        return concatenate(parts)

    def _delivered(self, fits: F, batched: bool) -> F:
        return delivered(fits, batched, f"{type(self).__name__} cannot fit this panel")

    def _fit_part(self, given: Input, needed: int, fused: bool, callback: Callback | None) -> F:
        options: dict[str, Any] = {"standardize": self.standardize, "min_periods": needed, "fused": fused}
        sample, moments, status, all_sound = screen(given.data, given.lengths, given.labels, **options)
        if all_sound:
            return self._estimate_screened(moments, Context(self, sample, fused, callback, given.carried))
        sound = (status == Status.OK).nonzero()[:, 0]
        if len(sound):
            moments, kept, carried = take((moments, sample, given.carried), sound)
            kept = replace(kept, labels=given.labels.of(sound.tolist()))
        else:  # Only a fit knows the shapes of its results, so noise stands in for the data.
            noise = Streams.seeded(0, 1, status.device, given.data.dtype).normal(*given.data.shape[1:])
            lengths = torch.full_like(given.lengths[:1], noise.shape[1])
            kept, moments, _, _ = screen(noise, lengths, given.labels.of([0]), **options)
            callback, carried = None, take(given.carried, slice(1))
        fit = self._estimate_screened(moments, Context(self, kept, fused, callback, carried))
        spread = take(fit, ((status == Status.OK).cumsum(0) - 1).clamp_min(0))
        screened = status != Status.OK
        return replace(
            spread,
            sample=where(screened, sample, spread.sample),
            status=status.where(screened, spread.status),
            n_iter=spread.n_iter.masked_fill(screened, 0),
        )
