"""Excluded periods leave no trace in the parameters, yet get results from their own data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchfactor
from tests.evaluation.backtest.cases import BLOCKS, monthly, with_quarterly
from tests.models.contract import assert_same_fit
from torchfactor import PCA, CoincidentIndex, Disaggregation, DynamicFactor, TorchfactorError, TorchfactorWarning
from torchfactor.data.spans import as_spans, rows_within
from torchfactor.models.common.exclusion import find_upheavals

pytestmark = pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")

FRAME = monthly(72)
SPAN = slice("2002-04", "2002-06")
EXCLUDE = {"exclude": "2002Q2"}
FEW = {"max_iter": 8, **EXCLUDE}
STATIC = [
    PCA("icp2", max_factors=3, **FEW),
    torchfactor.StaticFactor(2, **FEW),
    torchfactor.BlockFactor(BLOCKS, **FEW),
    torchfactor.GroupedFactor(max_groups=2, max_factors=1, max_group_factors=2, n_starts=2, **FEW),
]
DYNAMIC = [
    DynamicFactor(1, 2, "ar1", **FEW),
    torchfactor.Subspace(2, **FEW),
    torchfactor.HierarchicalFactor(BLOCKS, draws=4, burn_in=2, thin=1, chains=2, **EXCLUDE),
]


def name_of(model):
    return type(model).__name__


def shocked(size=-40.0, frame=FRAME):
    frame = frame.copy()
    frame.loc[SPAN] += size
    return frame


def fit(model, data):
    return model.fit(data, backend="tensor")


@pytest.mark.parametrize("model", STATIC, ids=name_of)
def test_without_dynamics_it_is_the_fit_without_those_rows(model):
    data = shocked()
    ours, theirs = fit(model, data), fit(replace(model, exclude=None), data.drop(data[SPAN].index))
    assert ours.excluded_periods.equals(data[SPAN].index)
    assert_close(ours.loadings, theirs.loadings)
    assert_close(ours.fitted, theirs.apply(data).fitted)
    for name in {"loglik", "explained", "pic_table"} & set(vars(theirs)):
        assert_close(getattr(ours, name), getattr(theirs, name), equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize("model", DYNAMIC, ids=name_of)
def test_with_dynamics_it_is_the_fit_with_those_rows_missing(model):
    ours, theirs = fit(model, shocked()), fit(replace(model, exclude=None), shocked(np.nan))
    assert_close((ours.loadings, ours.sample.scale), (theirs.loadings, theirs.sample.scale))
    assert_close(ours.fitted, theirs.apply(shocked()).fitted)
    assert ours.fitted[ours.excluded][-1].mean() < -10


@pytest.mark.slow
def test_regimes_are_estimated_without_the_periods_and_inferred_in_them():
    model = torchfactor.MarkovSwitching(n_starts=2, **FEW)
    ours, theirs = fit(model, shocked()["a1"]), fit(replace(model, exclude=None), shocked(np.nan)["a1"])
    assert_close((ours.means, ours.transition, ours.loglik), (theirs.means, theirs.transition, theirs.loglik))
    assert (ours.probabilities[ours.excluded, ours.means[:, 0].argmin()] > 0.99).all()


def test_a_quarter_s_growth_goes_with_any_of_its_five_months():
    panel, model = with_quarterly(FRAME), DynamicFactor(max_iter=3, exclude="2002-05")
    gaps = panel.frame.copy()
    gaps.loc["2002-05"], gaps.loc[["2002-06", "2002-09"], "gdp"] = np.nan, np.nan
    assert_close(fit(model, panel).loadings, fit(replace(model, exclude=None), replace(panel, frame=gaps)).loadings)


@pytest.mark.slow
def test_in_levels_a_lasting_fall_leaves_no_trace():
    calm = with_quarterly(FRAME, levels=True)
    fall = np.outer(calm.frame.index >= "2002-05", [30, 40, 50, 90])
    crash = replace(calm, frame=calm.frame - fall)
    model = CoincidentIndex([1], idiosyncratic_lags=0, n_starts=1, **FEW)
    one, other = fit(model, calm), fit(model, crash)
    assert_close((one.loadings, one.drift, one.loglik), (other.loadings, other.drift, other.loglik))
    assert_close(one.parameter_errors, other.parameter_errors, equal_nan=True, rtol=1e-3, atol=1e-6)
    assert other.parameter_errors["drift"].isfinite().all()
    np.testing.assert_allclose(other.values[:, :3], crash.frame.iloc[:, :3])
    assert fit(replace(model, exclude="auto", max_iter=0), crash).excluded_periods.astype(str).tolist() == ["2002-05"]


@pytest.mark.slow
def test_a_disaggregation_still_adds_up_to_the_excluded_quarter():
    panel = with_quarterly(FRAME)
    crash, gap = (replace(panel, frame=panel.frame.assign(gdp=shocked(x, panel.frame)["gdp"])) for x in (-40, np.nan))
    ours, theirs = fit(Disaggregation(exclude="2002-04"), crash), fit(Disaggregation(), gap)
    for name in ("rho", "rho_error", "coefficients", "coefficient_errors", "bic"):
        assert_close(getattr(ours, name), getattr(theirs, name), equal_nan=name == "rho_error")
    assert float(ours.values[27:30].sum()) == pytest.approx(crash.frame.loc["2002-06", "gdp"])
    assert ours.refit(crash).excluded.sum() == 1 and ours.apply(crash).excluded is None


@pytest.mark.slow
@pytest.mark.parametrize("model", [PCA(2, exclude="auto"), DynamicFactor(exclude="auto", max_iter=5)], ids=name_of)
def test_each_panel_of_a_batch_has_its_own_periods(model):
    panels = [shocked(), FRAME.iloc[:50], shocked().iloc[10:], FRAME.assign(a1=np.nan)]
    fits = fit(model, panels)
    assert fits.excluded.sum(1).tolist() == [3, 0, 3, 0] and list(fits.problems()) == [3]
    for member in range(3):
        assert_same_fit(fits[member], fit(model, panels[member]))


def test_the_periods_survive_refitting_and_saving(tmp_path):
    first = fit(PCA(exclude="auto"), FRAME)
    again = first.refit(shocked())
    again.save(tmp_path / "fit")
    assert first.summary().facts["excluded from estimation"] == "none"
    assert torchfactor.load(tmp_path / "fit").summary().facts["excluded from estimation"] == "2002-04 to 2002-06"
    assert_close(again.loadings, fit(PCA(**EXCLUDE), FRAME).loadings)


@pytest.mark.parametrize(("exclude", "named"), [(None, "2002-04 to 2002-06"), ("2002-04", "2002-05 to 2002-06")])
def test_upheavals_that_nothing_excludes_are_named(exclude, named):
    with pytest.warns(TorchfactorWarning, match=f"extreme together in {named}, .* exclude='auto'"):
        fit(PCA(exclude=exclude), shocked())


@pytest.mark.filterwarnings("error:many series are extreme")
@pytest.mark.parametrize("exclude", ["auto", "2002Q2", []])
def test_no_warning_follows_a_choice(exclude):
    assert fit(PCA(exclude=exclude), shocked()).converged


def test_neither_ordinary_data_nor_one_wild_series_make_an_upheaval():
    data = torch.from_numpy(np.random.default_rng(0).standard_t(5, (200, 100, 12)))
    data[:, 50, 0] = 1e6
    assert not find_upheavals(data).any()


@pytest.mark.slow
def test_fred_md_has_one_upheaval(data_dir):
    frame = torchfactor.read_panel(data_dir / "fred/md_2022M03.csv").transformed(start="1985", outliers=None).frame
    found = find_upheavals(torch.tensor(frame.to_numpy())[None])[0]
    assert frame.index[found.numpy()].equals(pd.period_range("2020-03", "2020-08", freq="M"))


@pytest.mark.parametrize("index", [FRAME.index, FRAME.index.to_timestamp(), FRAME.index.to_timestamp(how="end")])
@pytest.mark.parametrize(
    ("given", "rows"),
    [
        ("2000-02:2000-04", [1, 2, 3]),
        (("2000-02", "2000-04"), [1, 2, 3]),
        (["2000-02", "2000-04"], [1, 3]),
        ([[None, "2000Q1"], "2030"], [0, 1, 2]),
        (2001, range(12, 24)),
        ([(pd.Period("2005-11"), None)], [70, 71]),
    ],
)
def test_spans_of_dates(index, given, rows):
    spans = as_spans(given)
    assert as_spans(spans) == spans
    assert np.flatnonzero(rows_within(index, spans)).tolist() == list(rows)


def test_undated_rows_go_by_their_numbers():
    assert fit(PCA(exclude=[(3, 5), 9]), FRAME.to_numpy()).excluded_periods.tolist() == [3, 4, 5, 9]


@pytest.mark.parametrize(
    ("exclude", "data", "message"),
    [
        ("covid", FRAME, "neither a period nor"),
        (True, FRAME, "neither a period nor"),
        ([(1, 2, 3)], FRAME, "is not a span"),
        ("2020-09:2020-03", FRAME, "ends before it starts"),
        ([(3, 5)], FRAME, "the data have dates"),
        ("2002Q2", FRAME.to_numpy(), "the data have no dates"),
        ((1990, 2030), FRAME, "periods excluded: 2000-01 to 2005-12"),
    ],
)
def test_mistakes_are_named(exclude, data, message):
    with pytest.raises(TorchfactorError, match=message):
        fit(PCA(exclude=exclude), data)
