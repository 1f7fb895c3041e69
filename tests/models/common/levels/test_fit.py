import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from torchfactor import CoincidentIndex, Disaggregation
from torchfactor.data.panel import Panel

INDEX = CoincidentIndex([1], idiosyncratic_lags=0, starts=1, max_iter=3)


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
