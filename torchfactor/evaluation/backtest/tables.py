"""From forecasters' tensors to labelled tables.

A stored part is a table of numbers. Its `case` counts origins, targets and horizons, in that order of nesting.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.core.rows import last_true
from torchfactor.data.frequency import frequency_of
from torchfactor.evaluation.backtest.origins import Cells, Origins, Prediction
from torchfactor.evaluation.backtest.timetable import Timetable

_NO_REASON = "the forecast is not finite"


def tabulate(prediction: Prediction, origins: Origins, cells: Cells, first: int) -> pd.DataFrame:
    """List the wanted cells of a batch whose first origin has this position. A failed one has a reason."""
    reach = cells.rows - last_true(~origins.now.published[..., cells.columns].isnan())[..., None]
    wanted, count = cells.wanted.cpu().numpy(), len(prediction.variants)
    values = prediction.values[cells.wanted].flatten(0, 1).cpu().numpy()
    given = np.broadcast_to(prediction.reasons[..., None], wanted.shape)[wanted]
    codes, reasons = pd.factorize(np.where(given == "", _NO_REASON, given))
    failed = ~np.isfinite(values[:, 0])
    return pd.DataFrame(
        {
            "case": np.repeat(np.flatnonzero(wanted) + first * wanted[0].size, count),
            "variant": pd.Categorical.from_codes(np.tile(np.arange(count), len(given)), prediction.variants),
            "reach": np.repeat(reach.cpu().numpy()[wanted], count),
            **dict(zip(("forecast", "lower", "upper"), values.T, strict=True)),
            "reason": pd.Categorical.from_codes(np.where(failed, np.repeat(codes, count), -1), reasons.astype(str)),
        }
    )


def assemble(timetable: Timetable, parts: Mapping[str, Sequence[pd.DataFrame]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the forecasts, in the order of their cases, and the failures."""
    models: dict[str, int] = {}
    made, failed = [], []
    for name, tables in parts.items():
        known = set(models)
        for table in tables:
            variants = table["variant"].astype("category").cat
            labels = [f"{name}: {variant}" if variant else name for variant in variants.categories]
            if clash := known.intersection(labels):
                raise OptionError(f"two models are both named {clash.pop()!r}")
            codes = np.array([models.setdefault(label, len(models)) for label in labels], int)
            sound = table["reason"].isna().to_numpy()
            made.append(table.drop(columns=["variant", "reason"]).assign(model=codes[variants.codes])[sound])
            failed.append(table.loc[~sound, ["case", "reason"]].astype({"reason": str}).assign(model=name))
    table = pd.concat(made).sort_values("case", kind="stable", ignore_index=True)
    labels = _labels(timetable, table["case"].to_numpy())
    table = pd.concat([labels, table], axis=1).assign(model=pd.Categorical.from_codes(table["model"], list(models)))
    table["steps"] = -(-table["reach"] // table.pop("ratio"))

    failures = pd.concat(failed).drop_duplicates().sort_values("case", kind="stable", ignore_index=True)
    labels = _labels(timetable, failures["case"].to_numpy(int))
    labels = labels[[name for name in ("origin", "round", "vintage", "target") if name in labels]]
    return table, pd.concat([labels, failures[["model", "reason"]]], axis=1).drop_duplicates(ignore_index=True)


def _labels(timetable: Timetable, cases: np.ndarray) -> pd.DataFrame:
    origin, target, horizon = np.unravel_index(cases, timetable.rows.shape)
    history, schedule, axes = timetable.history, timetable.schedule, timetable.history.axes
    rows, row = timetable.rows.reshape(-1)[cases], schedule.row[origin]
    columns: dict[str, Any] = {
        "origin": axes.periods.take(row),
        "target": pd.Categorical.from_codes(target, axes.series[timetable.targets]),
        "horizon": timetable.horizons[horizon],
        "actual": timetable.actual_values(rows, target),
        "period": axes.labels(rows.clip(0)),
        "round": pd.Categorical.from_codes(schedule.round[origin], timetable.rounds),
        "row": row,
        "ratio": axes.ratios[timetable.targets][target],
    }
    if _is_monthly(axes.periods):
        columns["month"] = (axes.periods.month.to_numpy()[row] - 1) % 3 + 1
    if history.names:
        columns["vintage"] = np.array(history.names, object)[schedule.vintage[origin]]
    return pd.DataFrame(columns, copy=False)


def _is_monthly(periods: pd.Index) -> bool:
    if isinstance(periods, pd.DatetimeIndex):
        return bool((np.diff(12 * periods.year + periods.month) == 1).all())
    return frequency_of(periods) == "M"
