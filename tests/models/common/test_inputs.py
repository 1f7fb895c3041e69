import numpy as np
import pandas as pd
import pytest
import torch

from tests.models.contract import assert_same_fit, factor_panels
from torchfactor import PCA, DynamicFactor, Panel, StaticFactor, Status
from torchfactor.models.common.forecast import following


def test_every_kind_of_input_gives_the_same_fit():
    values = factor_panels(1)[0].numpy()
    frame, expected = pd.DataFrame(values).add_prefix("s"), PCA(2).fit(torch.from_numpy(values))
    masked = np.ma.masked_invalid(values)
    for data in (values, np.asfortranarray(values), masked, frame, frame.astype("Float64"), Panel(frame)):
        assert_same_fit(PCA(2).fit(data), expected, 1e-12)
    assert_same_fit(PCA(2).fit([frame, frame.iloc[:, ::-1]])[1], expected, 1e-9)


@pytest.mark.slow
def test_a_large_batch_fitted_in_passes_equals_it_fitted_whole(monkeypatch):
    data = factor_panels(40, 30, 6)
    data[21, :, 2] = 1
    panels = [pd.DataFrame(panel[: 20 + number % 10].numpy()) for number, panel in enumerate(data)]
    whole = StaticFactor().fit(panels, device="cpu")
    monkeypatch.setattr(StaticFactor, "_numbers_per_cell", 2**30)
    assert_same_fit(StaticFactor().fit(panels, device="cpu"), whole)
    assert whole.problems() == {21: "series 2 is constant"}
    assert whole.to_frames()["factors"].loc[33].shape == (23, 1)
    assert whole.summary().facts["a series is constant"] == "1"


def test_a_short_panel_in_a_list_is_flagged_with_the_length_it_needs():
    data = factor_panels(2, missing=0)
    fits = DynamicFactor(2, 2).fit([data[0], data[1, :6]])
    assert fits.status.tolist() == [Status.OK, Status.TOO_SHORT]
    assert "at least 9 periods" in fits.problems()[1]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(5), "must have shape"),
        (np.ones((0, 5, 5)), "no empty axis"),
        ("panel.csv", "must be a tensor"),
        ([], "list of panels is empty"),
        ([np.eye(5), np.eye(4)], "panel 1 has 4 series"),
        (np.eye(5) * 1j, "real numbers"),
        (pd.DataFrame({"a": [1.0, 2.0], "when": ["x", "y"]}), "'when' is not numeric"),
        (pd.DataFrame(np.eye(2), columns=["a", "a"]), "'a' appears twice"),
        (pd.DataFrame(np.eye(3), pd.period_range("2000", periods=3, freq="Y")[::-1]), "dates must rise"),
        (torch.ones(1).expand(10**5, 10**5), "past the limit"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, message):
    with pytest.raises(ValueError, match=message):
        PCA().fit(data)


@pytest.mark.parametrize("options", [{"device": "gpu"}, {"dtype": torch.float16}, {"backend": "warp"}])
def test_bad_options_of_fit_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        PCA().fit(np.eye(5), **options)


def test_forecast_periods_follow_the_data():
    assert following(pd.date_range("2020-01-01", periods=4, freq="QS"), 1)[0] == pd.Timestamp("2021-01-01")
    assert following(pd.Index([2018, 2019]), 2).tolist() == [2020, 2021]
    assert following(pd.Index(["a", "b"]), 1).tolist() == [2]
