import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from torchfactor import PCA, TorchfactorWarning, read_panel
from torchfactor.models.common.stationarity import looks_nonstationary


def autoregressions(rho, periods=200, series=30, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(periods + 100, series))
    return lfilter([1], [1, -rho], shocks, axis=0)[100:]


def fit_quietly(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", TorchfactorWarning)
        return PCA(1).fit(data)


def test_random_walks_are_warned_about_at_the_callers_line():
    with pytest.warns(TorchfactorWarning, match="non-stationary.*codes") as caught:
        PCA(1).fit(autoregressions(1.0))
    assert caught[0].filename == __file__


def test_one_trending_series_is_named_even_if_it_is_quarterly():
    frame = pd.DataFrame(autoregressions(0.5))
    frame["gdp"] = np.where(np.arange(200) % 3 == 2, np.cumsum(1 + frame[0] / 2), np.nan)
    with pytest.warns(TorchfactorWarning, match=r"1 of 31 .*'gdp'"):
        PCA(1).fit(frame)


@pytest.mark.parametrize(("rho", "periods"), [(0.0, 35), (0.9, 60), (0.95, 200), (0.98, 700)])
def test_persistent_stationary_panels_pass(rho, periods):
    assert sum(looks_nonstationary(autoregressions(rho, periods, seed=s)).any() for s in range(40)) <= 1


def test_simulated_batches_are_not_checked_but_dated_ones_are():
    walks = autoregressions(1.0)
    assert len(fit_quietly(np.stack([walks, walks]))) == 2
    dated = pd.DataFrame(walks, pd.period_range("2000-01", periods=200, freq="M"))
    with pytest.warns(TorchfactorWarning):
        PCA(1).fit([dated.diff(), dated])


def test_empty_constant_and_infinite_series_are_left_to_the_screening():
    values = autoregressions(0.2, series=4)
    values[:, 0], values[:, 1], values[5, 2] = np.nan, 0.1, np.inf
    assert not looks_nonstationary(values).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["md_2022M03.csv", "qd_2020Q3.csv"])
def test_fred_levels_are_marked_and_their_transformations_are_not(data_dir, name):
    panel = read_panel(data_dir / "fred" / name)
    assert looks_nonstationary(panel.frame.to_numpy()).mean() > 0.5
    assert not looks_nonstationary(panel.transformed().frame.to_numpy()).any()
