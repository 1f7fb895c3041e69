"""Random restarts, and the warning about the peaks that they tend to find."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from tests.models.contract import assert_same_fit, factor_panels
from torchfactor import BlockFactor, StaticFactor, TorchfactorError, TorchfactorWarning, read_panel
from torchfactor.core.random import Streams
from torchfactor.designs.block import BlockDesign

NAMES = [f"copy {i}" for i in range(4)] + [f"other {i}" for i in range(26)]
MODELS = [StaticFactor(), BlockFactor([None] * 24 + [0, 1] * 3)]


def with_copies(seed=0):
    """A factor explains 35% of 26 series. Four more are near-duplicates, which have nothing to do with it."""
    draws = np.random.default_rng(seed).normal(size=(150, 32))
    values = np.hstack([draws[:, :1] + 0.05 * draws[:, 2:6], 0.75 * draws[:, 1:2] + draws[:, 6:]])
    return pd.DataFrame(values, columns=NAMES)


def messages(model, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(data)
    return [str(warning.message) for warning in caught if "near-duplicate" in str(warning.message)]


@pytest.mark.parametrize("model", MODELS, ids=["static", "block"])
def test_restarts_find_the_higher_peak_and_the_warning_names_its_series(model):
    data = with_copies()
    assert not messages(model, data)
    usual = model.fit(data)
    with pytest.warns(TorchfactorWarning, match=r"factor 1 \('copy \d', 'copy \d', 'copy \d', 'copy \d'\). Keep one"):
        best = dataclasses.replace(model, n_starts=32).fit(data)
    assert best.converged and best.loglik > usual.loglik + 100
    assert (usual.loadings[:4].abs() < 0.3).all() and (best.loadings[:4] > 0.98).all()


@pytest.mark.parametrize("model", [StaticFactor(2), BlockFactor([0, 1, 2] * 4, max_iter=40)], ids=["static", "block"])
@pytest.mark.parametrize("n_starts", [2, 6])
def test_restarts_never_lose_and_ignore_the_rest_of_the_batch(model, n_starts):
    data, searching = factor_panels(5, factors=4), dataclasses.replace(model, n_starts=n_starts, seed=3)
    data[0, 0, 0] = torch.inf
    fits = searching.fit(data)
    assert fits.failed.tolist() == [True] + [False] * 4
    gains = (fits.loglik - model.fit(data).loglik)[1:]
    assert (gains > -1e-9).all() and (gains > 0).any()
    for member in range(1, 5):
        assert_same_fit(fits[member], searching.fit(data[member]))


@pytest.mark.parametrize("options", [{"n_starts": 0}, {"n_starts": 10**6}, {"seed": -1}, {"seed": "a"}])
def test_impossible_options_are_named(options):
    for model in MODELS:
        with pytest.raises(TorchfactorError, match=next(iter(options))):
            dataclasses.replace(model, **options)


def test_a_block_for_the_copies_is_a_remedy():
    assert not messages(BlockFactor(["copies"] * 4 + [None] * 26, n_starts=8), with_copies())


def test_a_batch_is_checked_only_if_it_has_dates():
    frames, model = [with_copies(seed) for seed in range(2)], StaticFactor(2)
    assert not messages(model, frames)
    assert len(messages(model, [f.set_axis(pd.period_range("2000", periods=150, freq="M")) for f in frames])) == 1


def test_simulated_panels_with_strong_factors_pass_quietly():
    for panel in [*BlockDesign(n_series=20).simulate(Streams.seeded(0, 5)).data, *factor_panels(5, factors=1)]:
        assert not messages(StaticFactor(), panel)


@pytest.mark.slow
def test_housing_in_fred_md_is_named_and_real_activity_is_not(data_dir):
    panel = read_panel(data_dir / "fred/md_2022M01.csv").transformed(start="1985-01", end="2019-12")
    assert not messages(StaticFactor(), panel)
    (message,) = messages(StaticFactor(n_starts=16), panel)
    assert "'PERMIT'" in message and "'HOUST'" in message
