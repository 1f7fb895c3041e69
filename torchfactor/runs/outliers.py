"""The outlier rule of the `data` keys, for tasks that apply it after reading."""

from dataclasses import replace
from typing import Any

import torch

from torchfactor.data.panel import Panel
from torchfactor.data.read import read_panel
from torchfactor.data.source import counted
from torchfactor.data.transform import find_outliers
from torchfactor.models.common.base import Model
from torchfactor.models.common.exclusion import covering, excluded_rows
from torchfactor.models.common.inputs import gather
from torchfactor.runs.build import accepts


def outlier_ranges(data: dict[str, Any]) -> float | None:
    """Resolve data.outliers. Only the file as it was read shows whether it has codes."""
    if data["outliers"] != "auto":
        return None if data["outliers"] is False else data["outliers"]
    raw = read_panel(**{key: value for key, value in data.items() if value is not None and accepts(read_panel, key)})
    return 10.0 if any(panel.codes for panel in (raw if isinstance(raw, list) else [raw])) else None


def screened(panel: Panel, ranges: float | None, model: Any) -> Panel:
    """Make outliers missing, except in the periods that the model excludes: those keep their data."""
    if ranges is None:
        return panel
    given = gather(panel, torch.device("cpu"), torch.float64)
    outliers = find_outliers(given.data[0].numpy(), ranges)
    if isinstance(model, Model) and model.exclude:
        outliers &= ~covering(excluded_rows(model, given), model._reach(given.labels))[0].numpy()
    note = f"{counted(outliers.sum(), 'outlier')} made missing"
    return replace(panel, frame=panel.frame.mask(outliers), _source=panel._source.noting(note))
