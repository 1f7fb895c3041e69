"""Scores of a table of forecasts, on the cases that the models share."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfactor.evaluation.forecast_tests import zero_mean_test

SCORES = ("n", "mean_error", "mae", "smape", "rmsfe", "relative_msfe", "mrae", "coverage", "dm_statistic", "dm_p_value")


class Cases(NamedTuple):
    """Forecasts of one target that all the models present made, in the order of their origins."""

    present: np.ndarray  # (models,) whether a model made any forecast of this kind
    forecast: np.ndarray  # (models, cases), NaN for the other models
    lower: np.ndarray
    upper: np.ndarray
    actual: np.ndarray  # (cases,)
    row: np.ndarray  # (cases,) the origin's position among the periods
    lead: np.ndarray  # (cases,) rows from the target's last published value to the one forecast


def shared_cases(table: pd.DataFrame, by: Sequence[str]) -> Iterator[tuple[tuple[Any, ...], Cases]]:
    """Split forecasts by target and by other columns. `case` tells cases apart, and rises with time."""
    count = len(table["model"].cat.categories)
    for key, part in table[table["actual"].notna()].groupby(["target", *by], observed=True, sort=True):
        _, first, case = np.unique(part["case"], return_index=True, return_inverse=True)
        cube = np.full((3, count, len(first)), np.nan)
        cube[:, part["model"].cat.codes, case] = part[["forecast", "lower", "upper"]].to_numpy().T
        made = ~np.isnan(cube[0])
        present = made.any(1)
        shared = made[present].all(0)
        facts = (part[name].to_numpy()[first[shared]] for name in ("actual", "row", "reach"))
        yield key, Cases(present, *cube[..., shared], *facts)


def score(cases: Cases, benchmark: int) -> np.ndarray:
    """Return (models, scores) in the order of `SCORES`. An error is the forecast less the actual value."""
    found = np.full((len(cases.present), len(SCORES)), np.nan)
    found[:, 0] = cases.present * len(cases.actual)
    if not len(cases.actual):
        return found
    errors = cases.forecast - cases.actual
    size, squares = np.abs(errors), np.square(errors)
    covered = (cases.lower <= cases.actual) & (cases.actual <= cases.upper)
    with np.errstate(divide="ignore", invalid="ignore"):
        found[:, 1:] = np.column_stack(
            [
                errors.mean(1),
                size.mean(1),
                np.where(size == 0, 0, 200 * size / (np.abs(cases.forecast) + np.abs(cases.actual))).mean(1),
                np.sqrt(squares.mean(1)),
                squares.mean(1) / squares[benchmark].mean(),
                np.median(np.where(size == size[benchmark], 1, size / size[benchmark]), 1),
                np.where(np.isnan(cases.lower), np.nan, covered).mean(1),
                *zero_mean_test(*_by_origin(squares - squares[benchmark], cases)),
            ]
        )
    return found


def _by_origin(gaps: np.ndarray, cases: Cases) -> tuple[np.ndarray, int]:
    """Average the gaps (models, cases) of each origin, and count the origins over which errors overlap."""
    rows, first, counts = np.unique(cases.row, return_index=True, return_counts=True)
    spacing = int(np.diff(rows).min()) if len(rows) > 1 else 1
    return np.add.reduceat(gaps, first, 1) / counts, -(-int(cases.lead.max()) // spacing)


def summarise(table: pd.DataFrame, by: Sequence[str], benchmark: int) -> pd.DataFrame:
    """Score each model for each target and each combination of the columns `by`."""
    models, keys, blocks = table["model"].cat.categories, [], [np.empty((0, len(SCORES)))]
    for key, cases in shared_cases(table, by):
        keys.append(key)
        blocks.append(score(cases, benchmark))
    labels = pd.DataFrame(keys, columns=["target", *by])
    labels = labels.loc[labels.index.repeat(len(models))].reset_index(drop=True)
    scores = pd.DataFrame(np.concatenate(blocks), columns=SCORES).astype({"n": int})
    return pd.concat([labels.assign(model=np.tile(models, len(keys))), scores], axis=1)
