"""The predictors of forecasting equations: observed series, and the factors of models."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfactor.core.errors import OptionError
from torchfactor.core.rows import pick_rows
from torchfactor.data.source import listed, quoted
from torchfactor.evaluation.backtest.fits import factor_paths
from torchfactor.evaluation.backtest.origins import Origins, Placed, Prepare, require_model
from torchfactor.models.common.exclusion import covering
from torchfactor.models.common.factor_fit import FactorPaths

Sources = tuple[tuple[str | None, Any], ...]


class Predictors(NamedTuple):
    """Candidate columns in the rows of the windows, and those that each target uses."""

    training: Tensor  # (origins, time, columns) on the samples that the parameters come from
    now: Tensor  # (origins, time, columns)
    spacing: Tensor  # (columns,) the rows between a value and its lag
    choice: Tensor  # (origins, targets, slots) columns, or -1 for none
    names: list[str]  # of the slots
    reasons: np.ndarray  # (origins,)
    excluded: Tensor | None = None  # (origins, time) the training periods that a model left out of estimation


@dataclass(frozen=True)
class Factors:
    """A model's factors, estimated at each origin, as predictors.

    Attributes:
        model: a model, or the fit of one panel, whose parameters then stay fixed.
        series: names or patterns of the series to fit it to; None for all.
        blocks: the factors to add to the common ones: those of the target's "own" group or blocks, those of
            "all", or those of a list of blocks. A target outside the model has no blocks of its own; it gets
            them all if there are no common factors.
        prepare: changes the samples before the model sees them. It maps a tensor (origins, time, series), NaN
            where missing, to another, and must treat each origin on its own.
    """

    model: Any
    series: Any = None
    _: KW_ONLY
    blocks: str | Sequence[str] = "own"
    prepare: Prepare | None = None

    def __post_init__(self) -> None:
        require_model("Factors", self.model)
        if isinstance(self.blocks, Sequence) and not isinstance(self.blocks, str):
            object.__setattr__(self, "blocks", tuple(map(str, self.blocks)))
        elif self.blocks not in ("own", "all"):
            raise OptionError(f"blocks must be 'own', 'all' or a list of names, not {self.blocks!r}")
        if not (self.prepare is None or callable(self.prepare)):
            raise OptionError(f"prepare must be a function, not {self.prepare!r}")

    def _predictors(self, origins: Origins, targets: Tensor, label: str) -> Predictors:
        groups, reasons, _ = origins.fit(self.model, self.series, self.prepare)
        found = [(group, factor_paths(group.estimated.fit), factor_paths(group.current.fit)) for group in groups]
        width = max((paths.values.shape[-1] for _, paths, _ in found), default=0)
        training, now = (
            windows.values.new_full((len(origins), windows.values.shape[1], width), torch.nan)
            for windows in (origins.training, origins.now)
        )
        used = torch.zeros(len(origins), len(targets), width, dtype=torch.bool, device=now.device)
        excluded = torch.zeros(training.shape[:2], dtype=torch.bool, device=now.device)
        for group, estimated, current in found:
            if (flags := getattr(group.estimated.fit, "excluded", None)) is not None:
                everywhere = group.estimated._replace(filled=torch.ones_like(group.estimated.filled))
                excluded[group.members] = _in_window(flags[..., None], everywhere)[..., 0] == 1
            count = estimated.values.shape[-1]
            training[group.members, :, :count] = _in_window(estimated.values, group.estimated)
            now[group.members, :, :count] = _in_window(current.values, group.current)
            used[group.members, :, :count] = self._used(estimated, group.columns, targets)
        slots = int(used.sum(-1).max())
        order = used.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[..., :slots]
        choice = order.masked_fill(~used.gather(-1, order), -1)
        names = [f"{label} {slot + 1}" for slot in range(slots)]
        return Predictors(training, now, choice.new_ones(width), choice, names, reasons, excluded)

    def _used(self, paths: FactorPaths, columns: np.ndarray, targets: Tensor) -> Tensor:
        """Flag the factors (origins, targets, factors) that enter each target's equation."""
        real = (paths.values.nan_to_num(0.0) != 0).any(1)[:, None].expand(-1, len(targets), -1)
        if self.blocks == "all":
            return real
        named = () if self.blocks == "own" else self.blocks
        if unknown := [name for name in named if name not in paths.blocks]:
            known = listed(dict.fromkeys(block for block in paths.blocks if block is not None)) or "none"
            raise OptionError(f"the model has no block {unknown[0]!r} with factors; it has {known}")
        chosen = real & real.new_tensor([block is None or block in named for block in paths.blocks])
        if self.blocks != "own" or paths.loads is None:
            return chosen
        inside, position = (targets[:, None] == targets.new_tensor(columns)).max(1)
        outside = torch.where(chosen.any(-1, keepdim=True), chosen, real)
        return torch.where(inside[:, None], real & paths.loads[:, position], outside)


def _in_window(paths: Tensor, placed: Placed) -> Tensor:
    """Move paths to their windows' rows. A row without data says nothing about its factors."""
    rows = torch.arange(placed.filled.shape[1], device=paths.device) - placed.offset[:, None]
    return pick_rows(paths.double(), rows.masked_fill(~placed.filled, -1)[..., None])


def freeze_sources(given: Any) -> Sources:
    """Accept a model, `Factors`, a name or a pattern of series, or a list of those, or a mapping from labels."""
    if isinstance(given, Mapping):
        pairs: list[tuple[str | None, Any]] = [(str(label), item) for label, item in given.items()]
    elif isinstance(given, Sequence) and not isinstance(given, str):
        pairs = [item if isinstance(item, tuple) and len(item) == 2 else (None, item) for item in given]
    else:
        pairs = [(None, given)]
    if not pairs:
        raise OptionError("predictors must name at least one series or model")
    return tuple((label, item if isinstance(item, Factors | str | int) else Factors(item)) for label, item in pairs)


def gather_predictors(sources: Sources, origins: Origins, targets: Tensor) -> Predictors:
    """Put the sources side by side, after a first block that holds the targets themselves."""
    parts = [_observed(origins, targets.tolist(), 0, len(targets))]
    unnamed = sum(label is None and isinstance(source, Factors) for label, source in sources)
    for number, (label, source) in enumerate(sources):
        if isinstance(source, Factors):
            parts.append(
                source._predictors(origins, targets, label or f"model {number + 1} " * (unnamed > 1) + "factor")
            )
        else:
            columns = origins.axes.find(source, "predictors").tolist()
            parts.append(_observed(origins, columns, len(columns), len(targets)))
    starts = np.cumsum([0, *(len(part.spacing) for part in parts)]).tolist()
    choices = [
        (part.choice + start).masked_fill(part.choice < 0, -1) for part, start in zip(parts, starts, strict=False)
    ]
    reasons = origins.no_reasons()
    for part in parts:
        reasons = np.where(reasons == "", part.reasons, reasons)
    training, spacing = torch.cat([part.training for part in parts], -1), torch.cat([part.spacing for part in parts])
    # The equation's coefficients are parameters too.
    for part in parts:
        if part.excluded is not None and part.excluded.any():
            training.masked_fill_(covering(part.excluded, (2 * spacing - 1).tolist()), torch.nan)
    return Predictors(
        training,
        torch.cat([part.now for part in parts], -1),
        spacing,
        torch.cat(choices, -1),
        _distinct([name for part in parts for name in part.names]),
        reasons,
    )


def _observed(origins: Origins, columns: list[int], slots: int, targets: int) -> Predictors:
    now = origins.now.values[..., columns]
    training = now if origins.training is origins.now else origins.training.values[..., columns][origins.anchors]
    spacing = torch.as_tensor(origins.axes.ratios[columns], device=now.device)
    choice = torch.arange(slots, device=now.device).expand(len(origins), targets, -1)
    names = [str(name) for name in origins.axes.series[columns[:slots]]]
    reasons = origins.no_reasons()
    if slots:
        empty = (now.isnan().all(1) | training.isnan().all(1)).cpu().numpy()
        texts = np.array([f"the predictor {quoted(name)} has no observations" for name in names], object)
        reasons = np.where(empty.any(1), texts[empty.argmax(1)], reasons)
    return Predictors(training, now, spacing, choice, names, reasons)


def _distinct(names: Sequence[Hashable]) -> list[str]:
    return [f"{name} ({n + 1})" if names.count(name) > 1 else str(name) for n, name in enumerate(names)]
