"""Tables of a single panel's parameters, laid out like Tables 2 and 3 of Frale (2008)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from torch import Tensor

from torchfactor.models.coincident.structure import Structure
from torchfactor.models.common.summary import frame


def parameter_table(s: Structure, values: Mapping[str, Tensor]) -> pd.DataFrame:
    """Lay out estimates or their errors with a column per series; NaN where a series has no such parameter."""
    indexes, regressors = s.index_names, s.regressor_names
    lagged = [f"{name}, lag {lag + 1}" for name in indexes for lag in range(s.loading_lags)]
    affected = np.array([[k in numbers for k in range(len(regressors))] for numbers in s.affected], bool)
    parts = [
        frame(values["loadings"], s.names, indexes),
        frame(values["lagged_loadings"].flatten(1), s.names, lagged),
        frame(values["drift"][:, None], s.names, ["drift"]),
        _autoregressions(values["idiosyncratic_ar"], s.names, s.orders[s.n_indexes :]),
        frame(values["idiosyncratic_var"][:, None], s.names, ["variance"]),
        frame(values["coefficients"], s.names, regressors).where(affected),
    ]
    return pd.concat(parts, axis=1).T


def index_table(s: Structure, values: Mapping[str, Tensor]) -> pd.DataFrame:
    """Lay out the indexes' autoregressions, or their errors, with a column per index."""
    return _autoregressions(values["index_ar"], pd.Index(s.index_names), s.orders[: s.n_indexes]).T


def with_errors(estimates: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    """Write each estimate with its standard error in parentheses."""
    shown = estimates.map(lambda value: "" if np.isnan(value) else f"{value:.3g}").to_numpy(object)
    beside = errors.map(lambda value: "" if np.isnan(value) else f" ({value:.2g})").to_numpy(object)
    return pd.DataFrame(shown + beside, estimates.index, estimates.columns)


def _autoregressions(values: Tensor, names: pd.Index, orders: list[int]) -> pd.DataFrame:
    lags = np.arange(1, values.shape[1] + 1)
    return frame(values, names, [f"ar {lag}" for lag in lags]).where(lags <= np.array(orders)[:, None])
