import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_series_equal

from torchfactor import Panel, TorchfactorError
from torchfactor.data.transform import find_outliers

FORMULAS = {
    1: lambda x, year: x,
    2: lambda x, year: x.diff(),
    3: lambda x, year: x.diff().diff(),
    4: lambda x, year: np.log(x),
    5: lambda x, year: np.log(x).diff(),
    6: lambda x, year: np.log(x).diff().diff(),
    7: lambda x, year: (x / x.shift() - 1).diff(),
    "lin": lambda x, year: x,
    "log": lambda x, year: np.log(x),
    "chg": lambda x, year: x.diff(),
    "ch1": lambda x, year: x.diff(year),
    "pch": lambda x, year: 100 * (x / x.shift() - 1),
    "pc1": lambda x, year: 100 * (x / x.shift(year) - 1),
    "pca": lambda x, year: 100 * ((x / x.shift()) ** year - 1),
    "cch": lambda x, year: 100 * np.log(x).diff(),
    "cca": lambda x, year: 100 * year * np.log(x).diff(),
}


@pytest.fixture
def panel():
    index = pd.period_range("2000-02", periods=60, freq="M")
    frame = pd.DataFrame(np.random.default_rng(0).uniform(9, 11, (60, 2)), index, ["m", "q"])
    frame.loc[index.month % 3 != 0, "q"] = frame.iloc[20, 0] = np.nan
    return Panel(frame, ratios={"q": 3})


@pytest.mark.parametrize("code", FORMULAS)
def test_a_code_is_its_formula_at_each_series_own_frequency(panel, code):
    before = panel.frame.copy()
    result = panel.transformed(code, outliers=None)
    for name, year in (("m", 12), ("q", 4)):
        assert_series_equal(result.series(name), FORMULAS[code](panel.series(name), year))
    assert_frame_equal(panel.frame, before)
    cut = panel.transformed(code, start="2002Q1", end=2003, outliers=None)
    assert_frame_equal(cut.frame, result.frame.loc["2002-01":"2003-12"])


def test_a_files_codes_apply_once_and_can_be_overridden(read):
    panel = read("sasdate,a,b¶factors,1,0¶transform,5,2¶3/1/2000,1,1¶6/1/2000,2,4¶9/1/2000,4,9¶12/1/2000,8,16¶,,")
    assert panel.codes == {"a": 5, "b": 2}
    once = panel.transformed()
    np.testing.assert_allclose(once.frame.iloc[-1], [np.log(2), 7])
    assert_frame_equal(once.transformed().frame, once.frame)
    np.testing.assert_allclose(panel.transformed({"b*": 1}).frame.iloc[-1], [np.log(2), 16])
    np.testing.assert_allclose(panel.transformed([2, "3"]).frame.iloc[-1], [4, 2])


def test_an_undefined_transformation_names_the_cell_unless_it_is_cut(read):
    panel = read("Title¶date,a,b¶2003,1,4¶2002,2,3¶2001,3,2¶2000,4,0")
    with pytest.raises(TorchfactorError, match=r"row 6, column 3: series 'b' is 0 in 2000.*logarithm"):
        panel.transformed(5, start=2001)
    with pytest.raises(TorchfactorError, match=r"row 6, column 3.*divides"):
        panel.transformed(7)
    assert panel.transformed(5, start=2002).frame.notna().all(axis=None)


def test_outliers_are_judged_within_the_sample_and_dummies_have_none():
    calm = np.tile([0.0, 1.0], 10)
    calm[5] = 30
    frame = pd.DataFrame({"x": [*(100 * calm[:4].repeat(10)), *calm], "dummy": [0.0] * 59 + [1.0]})
    assert Panel(frame).transformed().frame.count().tolist() == [60, 60]
    assert Panel(frame).transformed(start=40).frame.count().tolist() == [19, 20]
    assert Panel(frame).transformed(start=40, outliers=40).frame.count().tolist() == [20, 20]


@pytest.mark.slow
@given(seed=st.integers(0, 999), ranges=st.floats(0.1, 5))
def test_outliers_in_a_batch_follow_numpys_quartiles(seed, ranges):
    rng = np.random.default_rng(seed)
    values = rng.standard_t(2, (3, 31, 4))
    values[rng.random(values.shape) < 0.2] = np.nan
    low, median, high = np.nanquantile(values, [0.25, 0.5, 0.75], axis=1, method="hazen", keepdims=True)
    np.testing.assert_array_equal(find_outliers(values, ranges), np.abs(values - median) > ranges * (high - low))


def test_selection(panel):
    frame = panel.frame.assign(**{"flat [a]": 1.0, "few": [1, 2] + [np.nan] * 58, "none": np.nan})
    wide = Panel(frame, ratios=panel.ratios, codes={"q": 5, "m": 2})
    assert list(wide.select(["q", "f*"], drop="few").frame) == ["q", "flat [a]"]
    assert list(wide.select(drop_constant=True).frame) == ["m", "q", "few"]
    assert list(wide.select(min_observed=0.9).frame) == ["m", "q", "flat [a]"]
    assert list(wide.select(min_observed=21).frame) == ["m", "flat [a]"]
    assert (wide.select("m").ratios, wide.select("m").codes) == ({}, {"m": 2})
    assert "dropped 'flat [a]', 'none' as constant" in wide.select(drop_constant=True).describe()
    with pytest.raises(TorchfactorError, match="did you mean 'few'"):
        wide.select("FEW")
    with pytest.raises(TorchfactorError, match="no series is left"):
        wide.select(drop="*")


def test_the_gaps_of_a_quarterly_series_do_not_count_as_missing(panel):
    assert panel.describe() == "2 series x 60 periods (1 monthly, 1 quarterly, 2000-02 to 2005-01), 1 missing cell"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"codes": 8}, "1 to 7"),
        ({"codes": True}, "1 to 7"),
        ({"codes": [5]}, "1 entries for 2"),
        ({"codes": {"z": 5}}, "no series 'z'"),
        ({"start": "soon"}, "start must be a period"),
        ({"start": 2004, "end": 2001}, "leave nothing"),
        ({"outliers": 0}, "outliers"),
    ],
)
def test_bad_options_are_named(panel, options, message):
    with pytest.raises(TorchfactorError, match=message):
        panel.transformed(**options)
