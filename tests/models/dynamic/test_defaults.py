"""What the defaults give on panels that mislead the likelihood, and the weights that follow from a transformation."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchfactor
from tests.models.dynamic.cases import model_for, monthly_frame
from torchfactor import DynamicFactor, Panel
from torchfactor.core.errors import TorchfactorWarning
from torchfactor.data.transform import RULES
from torchfactor.models.dynamic.structure import series_weights


def correlation(fit, factor):
    return abs(np.corrcoef(fit.factors[:, 0].cpu(), factor)[0, 1])


@pytest.mark.parametrize("search", [{"start": "auto"}, {"n_starts": 24}])
def test_the_default_keeps_the_broad_factor_and_a_search_that_leaves_it_warns(search):
    rng = np.random.default_rng(0)
    broad, tight = rng.normal(size=(2, 100))
    data = np.c_[broad[:, None] + rng.normal(size=(100, 28)), tight[:, None] + 0.05 * rng.normal(size=(100, 8))]
    with warnings.catch_warnings(action="error"):
        default = DynamicFactor().fit(data)
    with pytest.warns(TorchfactorWarning, match=r"near-duplicate series.*\(.(2[89]|3\d)., "):
        searched = DynamicFactor(**search).fit(data)
    assert correlation(default, broad) > 0.95 and correlation(searched, tight) > 0.99
    assert searched.loglik > default.loglik + 100


@pytest.mark.slow
def test_random_starts_with_every_option_never_lose_and_do_not_depend_on_the_batch():
    frame, model = monthly_frame(("gdp",)), model_for("ar1", True, ("gdp",), max_iter=15)
    searching = dataclasses.replace(model, n_starts=4, seed=3)
    fits, alone = searching.fit([monthly_frame(("gdp",), seed=1), frame.assign(m0=1.0), frame]), searching.fit(frame)
    assert fits.failed.tolist() == [False, True, False]
    assert_allclose(fits.loglik[2].cpu(), alone.loglik.cpu(), atol=1e-6)
    assert alone.loglik >= model.fit(frame).loglik - 1e-8


@pytest.mark.slow
def test_the_default_factor_of_fred_md_is_not_housing_permits(data_dir):
    panel = torchfactor.read_panel(data_dir / "fred/md_2022M03.csv").transformed(start="1985-01", end="2019-12")
    columns = panel.frame.columns.get_indexer(["INDPRO", "PERMIT"])
    assert_allclose(DynamicFactor().fit(panel).r_squared[columns].cpu(), [0.36, 0.18], atol=0.01)
    with pytest.warns(TorchfactorWarning, match="near-duplicate.*'PERMIT', 'HOUST'"):
        assert_allclose(DynamicFactor(start="auto").fit(panel).r_squared[columns].cpu(), [0.03, 0.99], atol=0.01)


def test_an_explosive_var_is_reported_with_its_root_once_for_a_batch():
    rng = np.random.default_rng(0)
    calm = rng.normal(size=(120, 1)) + rng.normal(size=(120, 4))
    crash = calm - np.r_[np.zeros(117), 2, 12, 60][:, None]
    model = DynamicFactor(exclude=[])
    with pytest.warns(TorchfactorWarning, match="explosive.*exclude=") as caught:
        fit = model.fit(crash)
    assert fit.transition > 2 and f"root is {float(fit.transition):.3f}," in str(caught[0].message)
    with pytest.warns(TorchfactorWarning, match=r"explosive in 1 of 3 panels.*\(panel 2\)") as caught:
        model.fit(np.stack([calm, np.ones_like(calm), crash]))
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        model.fit(calm)
        fit.bootstrap(4, steps=1)


def levels(periods=120):
    """Return four monthly series that follow one index, and its quarterly sums."""
    rng, months = np.random.default_rng(0), pd.period_range("2010-01", periods=periods, freq="M")
    index = 100 * np.exp(0.01 * rng.normal(size=periods).cumsum())
    frame = pd.DataFrame(index[:, None] + 0.02 * rng.normal(size=(periods, 4)), months, list("abcd"))
    frame["gdp"] = pd.Series(index, months).rolling(3).sum().where(months.month % 3 == 0)
    return Panel(frame, ratios={"gdp": 3})


def weights_of(panel, **options):
    return DynamicFactor(**options, max_iter=0).fit(panel).structure.weights[-1]


@pytest.mark.filterwarnings("ignore::torchfactor.core.errors.TorchfactorWarning")
@pytest.mark.parametrize(
    ("monthly", "quarterly"), [*((code, code) for code in RULES if code not in (1, "lin")), ("pch", "pc1"), (2, "ch1")]
)
def test_the_weights_turn_the_transformed_months_into_the_transformed_quarter(monthly, quarterly):
    panel = levels().transformed({"*": monthly, "gdp": quarterly}, start="2011-01", outliers=None)
    weights, frame = weights_of(panel), panel.frame
    summed = frame["a"].rolling(len(weights)).apply(lambda rows: rows @ weights[::-1], raw=True)
    assert summed.corr(frame["gdp"]) > 0.995


@pytest.mark.filterwarnings("ignore:.*non-stationary")
def test_year_on_year_rates_are_summed_unless_the_option_says_otherwise(tmp_path):
    panel = levels().transformed("pc1").select(drop="b")
    fit = DynamicFactor().fit(panel)
    assert fit.structure.weights[-1] == (1, 1, 1) and fit.r_squared[-1] > 0.999
    assert weights_of(panel, aggregation="flow") == weights_of(panel, aggregation={"gdp": "flow"}) == (1, 2, 3, 2, 1)
    assert weights_of(panel.frame, ratios={"gdp": 3}) == weights_of(levels().transformed("lin")) == (1, 2, 3, 2, 1)
    assert weights_of(levels().transformed("log").transformed(2).transformed(2)) == (1, 3, 6, 7, 6, 3, 1)
    fit.save(tmp_path / "fit")
    assert torchfactor.load(tmp_path / "fit").refit(panel.frame, max_iter=1).structure == fit.structure
    with pytest.warns(TorchfactorWarning, match="'gdp' is transformed differently in panels 0 and 1"):
        weights_of([levels().transformed("pc1"), levels().transformed("pch")])


def test_a_yearly_series_follows_the_span_of_the_quarterly_ones():
    def weights(quarterly):
        return series_weights(["auto"] * 2, [1, 4], [quarterly, (4,)])[1]

    assert weights((4,)) == (1, 1, 1, 1)
    assert weights((1,)) == weights(None) == (1, 2, 3, 4, 3, 2, 1)


def test_long_weights_reproduce_the_observations():
    panel = levels().transformed({"*": "pch", "gdp": "pc1"})
    fit = DynamicFactor().fit(panel)
    weights = torch.tensor(fit.structure.weights[-1]).to(fit.latent)
    summed, seen = fit.latent[:, 0].unfold(0, 14, 1) @ weights.flip(0), fit.sample.standardized()[13:, -1]
    assert_allclose(summed[~seen.isnan()].cpu(), seen[~seen.isnan()].cpu(), atol=1e-8)
    # Each series is centred on its own mean, which leaves a constant between the months and their long sums.
    assert pd.Series(fit.fitted[:, -1].cpu(), panel.frame.index).corr(panel.frame["gdp"]) ** 2 > 0.999
