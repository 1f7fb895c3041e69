"""The linear Gaussian model with its series axis summed out, and what the recursions return.

With loadings Z and inverse noise variances W_t (zero where a cell is missing), a period's data enter only
through C_t = Z' W_t Z and d_t = Z' W_t x_t (Jungbacker and Koopman 2015). `tensor.py` and `fused.py` run the
same functions on this form.
"""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
from torch import Tensor


class Collapsed(NamedTuple):
    """A batch of models with their data. The state has m entries, and the series load on the first r.

    Attributes:
        information: (batch, time or 1, r (r + 1) / 2) the C_t, packed by `pack`. They may be singular.
        signal: (batch, time, r) the d_t.
        transition: (batch, k, m) the transition's first k rows. The others shift the state down by k.
        state_cov: (batch, k, k) covariance of the shocks to those rows.
        initial_mean: (batch, m) of the first period's state.
        initial_cov: (batch, m, m).
        intercept: (batch, time or 1, m) added to the state that follows each period.
    """

    information: Tensor
    signal: Tensor
    transition: Tensor
    state_cov: Tensor
    initial_mean: Tensor
    initial_cov: Tensor
    intercept: Tensor | None = None


class _Moments:
    means: Tensor

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Return each path as a table. Rows are labelled by panel in a batch, by period, and by a matrix's row."""
        outer = ["panel", "period"][3 - self.means.ndim :]
        tables = {}
        for name, values in vars(self).items():
            if values.ndim > len(outer):
                names = [*outer, "state"][: values.ndim - 1]
                index = pd.MultiIndex.from_product([range(size) for size in values.shape[:-1]], names=names)
                rows = index if len(names) > 1 else index.get_level_values(0)
                tables[name] = pd.DataFrame(values.detach().flatten(0, -2).cpu().numpy(), rows)
        return tables


@dataclass(frozen=True, eq=False)
class Filtered(_Moments):
    """The state given the data up to each period. A batch puts its axis first.

    Attributes:
        loglik: the log likelihood.
        means: (time, states) given the period's own data too.
        covariances: (time, states, states).
        predicted_means: (time, states) given earlier periods alone.
        predicted_covariances: (time, states, states).
    """

    loglik: Tensor
    means: Tensor
    covariances: Tensor
    predicted_means: Tensor
    predicted_covariances: Tensor


@dataclass(frozen=True, eq=False)
class Smoothed(_Moments):
    """The state given all the data. A batch puts its axis first.

    Attributes:
        loglik: the log likelihood.
        means: (time, states).
        covariances: (time, states, states).
        lag_covariances: (time - 1, states, states); entry t is Cov(state at t + 1, state at t).
    """

    loglik: Tensor
    means: Tensor
    covariances: Tensor
    lag_covariances: Tensor


@dataclass(frozen=True, eq=False)
class Prediction(_Moments):
    """The periods after the data. A batch puts its axis first.

    Attributes:
        means: (steps, series).
        variances: (steps, series), noise included.
        state_means: (steps, states).
        state_covariances: (steps, states, states).
    """

    means: Tensor
    variances: Tensor
    state_means: Tensor
    state_covariances: Tensor


class TransitionSums(NamedTuple):
    """Expected products summed over a panel's transitions, from a state s to the next one's leading rows f."""

    previous: Tensor  # (batch, m, m): s s'
    cross: Tensor  # (batch, k, m): f s'
    current: Tensor  # (batch, k, k): f f'


class Expectations(NamedTuple):
    """What EM needs. As everywhere in this form, `loglik` leaves out the likelihood of the data as pure noise."""

    loglik: Tensor  # (batch,)
    means: Tensor  # (batch, time, r)
    second: Tensor  # (batch, time, r (r + 1) / 2) packed expected outer products
    sums: TransitionSums
