"""Uneven dates, lists of panels, and data at the edge of the model."""

import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from tests.models.contract import assert_same_fit, factor_panels
from tests.models.dynamic.cases import model_for, monthly_frame
from torchfactor import DynamicFactor, Status, Subspace, TorchfactorWarning
from torchfactor.models.dynamic import fit as fit_module
from torchfactor.models.dynamic import precision

QUICK = DynamicFactor(2, 2, max_iter=3)
MONTHS = pd.period_range("2000-01", periods=72, freq="M")
EVEN_ROWS = {
    "weekdays": pd.bdate_range("2020-01-01", periods=72).to_period("D"),
    "weekday dates": pd.bdate_range("2020-01-01", periods=72),
    "weeks": pd.period_range("2020-01-01", periods=72, freq="W"),
    "weeks as days": pd.date_range("2020-01-01", periods=72, freq="7D").to_period("D"),
    "two months": pd.period_range("2000-01", periods=72, freq="2M"),
    "quarters as months": pd.period_range("2000-03", periods=216, freq="M")[::3],
    "quarter dates": pd.date_range("2005", periods=72, freq="QS", unit="ns"),
    "every fifth year": pd.Index(np.arange(1600, 1960, 5)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:the dates jump")
@pytest.mark.parametrize("rows", EVEN_ROWS.values(), ids=EVEN_ROWS)
@pytest.mark.parametrize("row", [58, 61, 67])
def test_news_and_forecasts_find_their_rows_by_label(rows, row):
    frame = monthly_frame().set_axis(rows)
    fit = QUICK.fit(frame.iloc[:60])
    news, cells = fit.news(frame.iloc[:62], "m2", rows[row]), fit.apply(frame.iloc[:62]).forecast(10, backcasts=62)
    assert news.period == rows[row]
    assert_close(news.new, cells.mean[row, 3])
    assert list(cells.to_frames()["mean"].index) == list(rows)


@pytest.mark.parametrize("rows", [MONTHS, MONTHS.to_timestamp()], ids=["periods", "dates"])
def test_skipped_periods_are_reported_and_do_not_shift_the_news(rows):
    frame = monthly_frame().set_axis(rows).drop(rows[20:26])
    with pytest.warns(TorchfactorWarning, match="jump from 2001-08.* to 2002-03"):
        Subspace().fit(frame)
    with pytest.warns(TorchfactorWarning, match="jump from"):
        fit = QUICK.fit(frame.iloc[:-6])
    with pytest.warns(TorchfactorWarning, match="jump from"):
        assert fit.news(frame, "m2", "2005Q3").period == rows[68]
        with pytest.raises(ValueError, match="period '2001Q4'"):
            fit.news(frame, "m2", "2001Q4")


def test_a_quarterly_series_dated_by_its_first_month_is_reported():
    frame, model = monthly_frame(("gdp",)), dataclasses.replace(QUICK, ratios={"gdp": 3})
    early = frame.assign(gdp=frame["gdp"].shift(-2))
    with pytest.warns(TorchfactorWarning, match=r"'gdp' has its values in the first.*shift\(2\)"):
        model.fit(early.to_timestamp())
    with warnings.catch_warnings(action="error", category=TorchfactorWarning):
        model.fit(early.assign(gdp=early["gdp"].shift(2)))


@pytest.mark.slow
def test_news_of_a_list_equals_that_of_each_vintage():
    frame = monthly_frame()
    olds, news = [frame.iloc[:55], frame.iloc[:68]], [frame.iloc[:58], frame]
    fits = QUICK.fit(olds)
    together = fits.news(news, "m2", "2006-02")
    for member, new in enumerate(news):
        alone = fits[member].news(new, "m2", "2006-02")
        for name in ("old", "new", "upper", "release_impacts"):
            assert_close(getattr(together, name)[member], getattr(alone, name))
    assert_close(fits[0].news(news, "m2", "2004-12").new[1], fits[0].news(frame, "m2", "2004-12").new)
    with pytest.raises(ValueError, match="rows do not match"):
        fits[0].news([frame, frame.iloc[5:]], "m2", "2006-02")


def test_monthly_values_in_a_quarterly_series_are_refused_in_new_data_too():
    frame = monthly_frame(("gdp",))
    fit = model_for("white", False, ("gdp",), max_iter=1).fit(frame)
    assert fit.apply([frame, monthly_frame()]).status[1] == Status.OFF_GRID
    with pytest.raises(ValueError, match="'gdp' has values that are not a whole number"):
        fit.news(monthly_frame(), "gdp", "2006Q1")


def test_applying_a_batch_keeps_each_panel_s_names():
    frames = [monthly_frame(), monthly_frame(seed=1).add_prefix("uk ")]
    assert QUICK.fit(frames).apply(frames)[1].series.equals(frames[1].columns)


@pytest.mark.parametrize("errors", ["white", "ar1"])
def test_more_factors_than_the_data_have_still_forecast(errors):
    data = factor_panels(1, 60, 1, missing=0)[0] * torch.arange(1.0, 9)
    spare, exact = (DynamicFactor(count, 2, errors, max_iter=9, tol=0).fit(data).forecast(3) for count in (2, 1))
    assert_close(spare.upper, exact.upper, rtol=1e-2, atol=0)


@pytest.mark.slow
def test_a_long_gap_widens_only_its_own_panel_s_band(monkeypatch):
    data = factor_panels(5, 80)
    data[1, 10:60, 0], data[3, :, 2] = torch.nan, 1
    model, shapes, solve = dataclasses.replace(QUICK, idiosyncratic="ar1", start="pca"), set(), precision.solve_banded
    whole = model.fit(data, backend="tensor", callback=lambda _: None)

    def watched(band, *arguments, **options):
        shapes.add((len(band), band.shape[2] > 50))
        return solve(band, *arguments, **options)

    monkeypatch.setattr(precision, "solve_banded", watched)
    assert_same_fit(model.fit(data, backend="tensor"), whole)
    assert shapes == {(3, False), (1, True)}
    warm = whole.refit(data)
    monkeypatch.setattr(precision, "slice_size", lambda *_: 1)
    shapes.clear()
    assert_same_fit(whole.refit(data), warm)
    assert shapes == {(1, False), (1, True)}


def test_a_moved_fit_asks_whether_its_device_may_run_kernels(monkeypatch):
    frame = monthly_frame()
    fit = QUICK.fit(frame, device="cpu", backend="fused")
    monkeypatch.setattr(fit_module, "use_fused", lambda *_: False)
    assert fit.apply(frame).backend == "tensor"


def test_models_with_mappings_serve_as_keys():
    model = model_for("ar1", True, ("gdp",), aggregation={"gdp": "stock"})
    assert {model: 1}[pickle.loads(pickle.dumps(model))] == 1
    assert dataclasses.replace(model, ratios={"jobs": 3}) not in {model}
