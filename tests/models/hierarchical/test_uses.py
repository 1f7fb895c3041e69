"""Forecasts, releases, counterfactuals and principal components, against dense formulas."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from sklearn.decomposition import PCA
from torch.testing import assert_close

from tests.models.contract import assert_same_fit, factor_panels
from tests.models.hierarchical import oracle
from torchfactor import Status, Streams
from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.trees import tree_map
from torchfactor.designs.hierarchical import HierarchicalDesign
from torchfactor.models.hierarchical.posterior import params_of
from torchfactor.models.hierarchical.predictive import _summary

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")

MODEL = dataclasses.replace(oracle.MODELS["four levels"], draws=4, burn_in=30, thin=2, chains=1)
TREE = oracle.tree_of(MODEL)
FULL = pd.DataFrame(factor_panels(1, 21, 8, missing=0)[0].numpy(), pd.period_range("2000-01", periods=21, freq="M"))
EARLY = pd.DataFrame(oracle.ragged(torch.tensor(FULL[:-1].to_numpy())).numpy(), FULL.index[:-1])


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(EARLY, device="cpu")


def each_draw(fit):
    params = tree_map(lambda table: table.flatten(0, 2), params_of(fit.as_batch().posterior))
    return [tree_map(lambda table, n=n: table[n], params) for n in range(len(params.ar))]


def dense_factors(fit, data):
    scaled = (torch.tensor(data.to_numpy()) - fit.sample.mean) / fit.sample.scale
    return np.stack([oracle.dense_posterior(TREE, params, scaled)[0][8:].T for params in each_draw(fit)])


@pytest.mark.slow
def test_a_release_moves_every_factor_as_the_dense_posterior_does(fit):
    before = EARLY.reindex(FULL.index)
    after = before.copy()
    after.iloc[-3:, :3] = FULL.iloc[-3:, :3]
    revision = fit.update(after, level=0.5)
    old, new = dense_factors(fit, before), dense_factors(fit, after)
    np.testing.assert_allclose(revision.before, old.mean(0), atol=1e-6)
    np.testing.assert_allclose(revision.after, new.mean(0), atol=1e-6)
    np.testing.assert_allclose(revision.upper, np.quantile(new - old, 0.75, axis=0), atol=1e-6)
    assert (revision.to_frames()["change"].loc["2001-09"] != 0).all()
    revision.plot().draw_without_rendering()


@pytest.mark.slow
def test_a_counterfactual_is_inference_from_the_changed_data(fit):
    changed = EARLY.copy()
    changed.iloc[-2:, 5:7] *= 0.99
    revision = fit.counterfactual({"b": -0.01}, 2, relative=True, hold_others=False)
    np.testing.assert_allclose(revision.after, dense_factors(fit, changed).mean(0), atol=1e-6)
    by_label = fit.counterfactual({5: -0.01, 6: -0.01}, ["2001-07", "2001-08"], relative=True, hold_others=False)
    assert_close(by_label.change, revision.change)


@pytest.mark.slow
def test_a_counterfactual_can_hold_the_other_blocks(fit):
    revision = fit.counterfactual({"y": -1.0})
    assert revision.names == ("factor 1", "factor 2", "a", "a/x (1)", "a/x (2)", "a/y", "b")
    assert (revision.change[:, [3, 4, 6]] == 0).all()
    shift = fit.sample.standardized() * 0
    shift[-1, 3] = -1 / fit.sample.scale[3]
    # Held factors are also known in the periods before the sample that their lags reach.
    reach = {row: TREE.presample[node] for node in (2, 4) for row in TREE.factor_rows[node]}
    longer = torch.cat([torch.full((3, 8), torch.nan), shift])
    zeros = [(row, 3 - periods) for row, periods in reach.items()]
    dense = np.mean([oracle.dense_posterior(TREE, params, longer, zeros)[0][8:, 3:].T for params in each_draw(fit)], 0)
    np.testing.assert_allclose(revision.change, dense, atol=1e-6)
    assert revision.change[-1, 5] < 0


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.update(FULL[:-5]), DataError, "fewer periods"),
        (lambda fit: fit.update(FULL[1:]), DataError, "must begin with"),
        (lambda fit: fit.update(FULL.iloc[:, 1:]), DataError, "7 series"),
        (lambda fit: fit.apply(FULL.replace(FULL.iloc[0, 2], np.inf)), DataError, "infinite"),
        (lambda fit: fit.apply(FULL[:3]), DataError, "at least"),
        (lambda fit: fit.counterfactual({"z": 1}), OptionError, "not a block"),
        (lambda fit: fit.counterfactual({"x": 1}), OptionError, "no observation"),
        (lambda fit: fit.counterfactual({"b": "1%"}), OptionError, "the change of 'b'"),
        (lambda fit: fit.counterfactual({"b": 1}, ["1990-01"]), OptionError, "not within"),
        (lambda fit: fit.counterfactual("b"), OptionError, "must map"),
        (lambda fit: fit.forecast(0), OptionError, "steps"),
        (lambda fit: fit.estimates("nothing"), OptionError, "each name"),
        (lambda fit: fit.as_batch().compare_components(), OptionError, "one panel"),
    ],
)
def test_impossible_requests_are_named(fit, call, error, message):
    with pytest.raises(error, match=message):
        call(fit)


@pytest.mark.slow
def test_forecasts_and_filled_cells_match_the_dense_posterior_at_each_draw(fit):
    # Many paths at each of the four draws of the parameters.
    posterior = {name: draws.repeat_interleave(400, 1) for name, draws in fit.posterior.items()}
    applied = dataclasses.replace(fit, model=dataclasses.replace(MODEL, draws=1600), posterior=posterior).apply(EARLY)
    longer = torch.cat([fit.sample.standardized(), torch.full((3, 8), torch.nan)])
    moments = [oracle.dense_posterior(TREE, params, longer) for params in each_draw(fit)]
    means = np.stack([mean[:8].T for mean, _ in moments])
    variances = np.stack([covariance.diagonal().reshape(-1, 23)[:8].T for _, covariance in moments])
    spread = np.sqrt(variances.mean(0).clip(0) + means.var(0)) * fit.sample.scale.numpy()
    expected, forecast = fit.sample.restore(torch.from_numpy(means.mean(0))).numpy(), applied.forecast(3)
    ours = torch.cat([applied.imputed, forecast.mean]).numpy()
    assert (abs(ours - expected) < 4 * spread / 40 + 1e-6).all()
    np.testing.assert_allclose(forecast.standard_errors, spread[-3:], rtol=0.04)
    assert str(forecast.to_frames()["mean"].index[0]) == "2001-09"


def test_intervals_are_quantiles_of_the_mixture():
    rng = np.random.default_rng(0)
    means, spreads = rng.standard_t(3, (200, 30)), np.exp(rng.normal(0, 0.7, (200, 30)))
    ends = _summary(torch.from_numpy(means), torch.from_numpy(spreads**2), 0.9)[:, 2:].numpy()
    found = norm.cdf(ends[..., None], means[:, None], spreads[:, None]).mean(-1)
    np.testing.assert_allclose(found, np.tile([0.05, 0.95], (200, 1)), atol=1e-6)


@pytest.mark.slow
def test_forecast_intervals_cover_after_a_ragged_edge():
    options = {"n_block_factors": {"1": 2}, "loading_lags": 1}
    design = HierarchicalDesign(n_periods=80, block_sizes=[4, 4, 4], holdout=3, **options)
    simulation = design.simulate(Streams.seeded(0, 64))
    simulation.data[:, -2:, :4] = torch.nan
    model = type(MODEL)(design.blocks, lags=2, draws=40, burn_in=100, thin=2, chains=1, **options)
    forecast, future = model.fit(simulation.data).forecast(3, level=0.8), simulation.truth["future"]
    assert float(((forecast.lower < future) & (future < forecast.upper)).double().mean()) == pytest.approx(
        0.8, abs=0.05
    )


@pytest.mark.slow
def test_each_use_of_a_batch_equals_that_of_its_panels():
    panels = [torch.tensor(FULL.to_numpy()), torch.tensor(EARLY[:-2].to_numpy())]
    fits = MODEL.fit(panels)
    newer = [torch.cat([panel, panel[:1]]) for panel in panels]
    assert_close(fits.forecast(2).lower[1], fits[1].forecast(2).lower)
    assert_close(fits.update(newer).change[1, :19], fits[1].update(newer[1]).change)
    assert_close(fits.counterfactual({"b": 1}).change[1, :18], fits[1].counterfactual({"b": 1}).change)
    assert_same_fit(fits.apply(newer)[1], fits[1].apply(newer[1]))
    assert_same_fit(fits[0].apply(newer)[1], fits[0].apply(newer[1]))


def test_the_comparison_matches_scikit_learn():
    fit = MODEL.fit(FULL)
    tables, data = fit.compare_components(3), ((FULL - FULL.mean()) / FULL.std()).to_numpy()
    block, pooled = PCA(2).fit(data[:, :3]), PCA(3).fit(data)
    np.testing.assert_allclose(tables["blocks"].loc["a/x", "share"], block.explained_variance_ratio_)
    np.testing.assert_allclose(tables["pooled"].loc["one-step", "share"], pooled.explained_variance_ratio_)
    first = [
        PCA(n, whiten=True).fit_transform(data[:, s])
        for s, n in (([7], 1), ([4], 1), ([0, 1, 2], 2), ([3], 1), ([5, 6], 1))
    ]
    two_step = PCA(1, whiten=True).fit_transform(np.hstack(first))[:, 0]
    np.testing.assert_allclose(abs(tables["paths"]["two-step"]), abs(two_step), atol=1e-8)
    regressors, second = np.c_[np.ones(21), fit.factors], pooled.transform(data)[:, 1]
    residual = second - regressors @ np.linalg.lstsq(regressors, second)[0]
    assert tables["residuals"].loc[2, "b"] == pytest.approx(np.corrcoef(residual, fit.block_factors[:, -1])[0, 1] ** 2)


@pytest.mark.slow
def test_one_bad_panel_of_new_data_does_not_harm_the_others(fit):
    infinite = FULL.replace(FULL.iloc[0, 2], np.inf)
    applied, change = fit.apply([infinite, FULL, FULL[:3]]), fit.update([infinite, FULL]).change
    assert applied.status.tolist() == [Status.INFINITE_VALUE, fit.status, Status.TOO_SHORT]
    assert_close(applied.factors[1], fit.apply(FULL).factors)
    assert_close(change[1], fit.update(FULL).change)
    assert change[0].isnan().all()
    with pytest.raises(DataError, match="infinite"):
        fit.update(infinite)


def test_a_fit_applied_to_an_array_keeps_the_names_of_its_series():
    named = FULL.set_axis(list("ABCDEFGH"), axis=1)
    fit = dataclasses.replace(MODEL, leaders={"x": ["C"]}, idiosyncratic_lags=2).fit(named)
    assert fit.apply(named.to_numpy()).to_frames()["series"].index.equals(named.columns)


def test_a_counterfactual_takes_a_path_and_a_single_date(fit):
    expected = fit.counterfactual({"a/x": 1.0}, ["2001-01"]).change
    assert expected.abs().max() > 0
    assert_close(fit.counterfactual({("a", "x"): 1.0}, "2001-01").change, expected)


def test_factor_paths_follow_the_tree(fit):
    paths = fit.factor_paths()
    assert paths.blocks == [None, None, "a", "a/x", "a/x", "a/y", "b"]
    assert_close(paths.values, torch.cat([fit.factors, fit.block_factors], 1))
    members = [column.nonzero()[:, 0].tolist() for column in paths.loads.T[1:]]
    assert members == [list(range(8)), [0, 1, 2, 3, 4], [0, 1, 2], [0, 1, 2], [3], [5, 6]]


def test_factor_errors_are_the_spread_of_the_draws(fit):
    for name in ("factor", "block_factor"):
        expected = fit.estimates(f"{name}s")["sd"]
        np.testing.assert_allclose(getattr(fit, f"{name}_errors").flatten(), expected)


def test_refit_runs_the_chains_afresh(fit):
    assert_same_fit(fit.refit(FULL), MODEL.fit(FULL, device="cpu"), tolerance=0)
