from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.stats.stattools import jarque_bera
from torch.testing import assert_close

from torchfactor import CoincidentIndex, Disaggregation, load
from torchfactor.core.encoding import Decoder, Encoder
from torchfactor.data.panel import Panel
from torchfactor.models.common.stored_names import class_of, name_of

INDEX = CoincidentIndex([1], idiosyncratic_lags=0, n_starts=1, max_iter=3)


def panel(rows, columns=("gdp", "a", "b")):
    rng = np.random.default_rng(0)
    levels = 100 + (rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 3))).cumsum(0)
    table = pd.DataFrame(levels, pd.period_range("2000-01", periods=rows, freq="M"), ["gdp", "a", "b"])
    table["gdp"] = table["gdp"].rolling(3).sum().where(table.index.month % 3 == 0)
    table.iloc[-3:, 0] = table.iloc[-1, 1] = np.nan
    return Panel(table[list(columns)], ratios={"gdp": 3})


@pytest.mark.parametrize("aggregated", [False, True])
@pytest.mark.parametrize("model", [Disaggregation(rho=0.5), INDEX], ids=type)
def test_backcasts_are_each_panels_own_last_rows(model, aggregated):
    fits = model.fit([panel(48), panel(39)])
    both = fits.forecast(3, 0.9, aggregated=aggregated, backcasts=42)
    for member, fit in enumerate(fits):
        mean, errors = (fit.aggregates, fit.aggregate_errors) if aggregated else (fit.values, fit.standard_errors)
        count = min(42, len(mean))
        upper = (mean + 1.6448536269514722 * errors)[-count:].reshape(count, -1)
        assert_close(both.upper[member, 42 - count : 42], upper, equal_nan=True)
    assert both.mean[1, :3].isnan().all()
    assert_close(both.mean[:, 42:], fits.forecast(3, aggregated=aggregated).mean, equal_nan=True)
    table = fits[1].forecast(0, aggregated=aggregated, backcasts=4).to_frames()["mean"]
    pd.testing.assert_frame_equal(table, fits[1].to_frames()["aggregates" if aggregated else "values"].iloc[-4:])
    with pytest.raises(ValueError, match="backcasts"):
        fits[1].forecast(1, backcasts=40)


@pytest.mark.parametrize("model", [Disaggregation("denton"), INDEX], ids=type)
def test_a_panel_with_an_empty_series_fails_alone(model):
    sound, empty = panel(48, ("gdp", "a")), panel(48, ("gdp", "a"))
    empty.frame["gdp"] = np.nan
    alone = model.fit(sound)
    for fits in (model.fit([sound, empty]), alone.apply([sound, empty])):
        assert fits.failed.tolist() == [False, True]
        assert_close(fits.values[0], alone.values)
        assert torch.isnan(fits.forecast(1, backcasts=1).mean[1]).all()


def test_innovation_tests_are_labelled_by_panel_and_series():
    fits = INDEX.fit([panel(48), panel(39)])
    table = fits.innovation_tests(4).to_frames()["innovation_tests"]
    innovations = fits[1].to_frames()["innovations"]["b"].dropna()
    assert table.loc[(1, "b"), "jarque_bera"] == pytest.approx(jarque_bera(innovations)[0])
    pd.testing.assert_frame_equal(table.loc[1], fits[1].innovation_tests(4).to_frames()["innovation_tests"])
    assert_close(fits.factor_paths().values, fits.factors, equal_nan=True)


def test_starts_is_the_former_name_of_n_starts(tmp_path):
    model = CoincidentIndex(starts=3)
    assert model == CoincidentIndex(n_starts=3) == CoincidentIndex(n_starts=8, starts=3)
    assert model == CoincidentIndex(starts=model.starts) == CoincidentIndex(n_starts=3, starts=None)
    assert [replace(model, **change).starts for change in ({}, {"starts": 5}, {"n_starts": 8})] == [3, 5, 8]
    with pytest.raises(ValueError, match="n_starts"):
        CoincidentIndex(starts=0)
    INDEX.fit(panel(48)).save(tmp_path / "fit.safetensors")
    assert load(tmp_path / "fit.safetensors").model == INDEX
    stored = Encoder(name_of).encode(model)
    del stored["fields"]["n_starts"], stored["fields"]["seed"]  # Earlier files have `starts` alone.
    assert Decoder(class_of, {}).decode(stored) == model


def test_the_seed_moves_the_random_starts():
    def tried(seed):
        return replace(INDEX, n_starts=12, seed=seed).fit(panel(48)).loglik

    assert tried(1) == tried(1) != tried(2)
