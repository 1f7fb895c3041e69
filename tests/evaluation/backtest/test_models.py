"""Models in a backtest, against a loop that fits each origin's sample on its own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from tests.evaluation.backtest.cases import BLOCKS, design, least_squares, monthly, with_quarterly
from torchfactor import (
    PCA,
    Backtest,
    BlockFactor,
    Calendar,
    CoincidentIndex,
    Disaggregation,
    DynamicFactor,
    FactorRegression,
    Factors,
    GroupedFactor,
    HierarchicalFactor,
    ModelForecast,
    Panel,
    StaticFactor,
    Subspace,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")

FRAME, FEW = monthly(), {"max_iter": 5, "tol": 0}
SAMPLER = HierarchicalFactor(BLOCKS, draws=4, burn_in=2, thin=1, chains=2)
GROUPED = GroupedFactor(2, 0, (1, 2), n_starts=2)


def forecasts(backtest, forecaster, data=FRAME, target="a1", **options):
    return backtest.run(data, target, {"it": forecaster}, **{"backend": "tensor"} | options).forecasts


def ragged(frame, origin, lags):
    known = frame.loc[:origin].copy()
    for name, lag in lags.items():
        known.loc[known.index[-lag:], name] = np.nan
    return known


@pytest.mark.slow
@pytest.mark.parametrize("refit_every", [1, None])
def test_dynamic_backcasts_nowcasts_and_forecasts(refit_every, device):
    model, lags = DynamicFactor(1, 2, max_iter=1, tol=0), {"a1": 2, "b1": 1}
    backtest = Backtest("2004-06", "2004-08", range(-1, 3), calendar=Calendar(lags), level=0.9, refit_every=refit_every)
    found = forecasts(backtest, model, target=["b1", "a1"], device=device)
    first = model.fit(ragged(FRAME, "2004-06", lags), backend="tensor")
    assert len(found) == 3 * (4 + 3)
    for origin, rows in found.groupby("origin"):
        known = ragged(FRAME, origin, lags)
        fit = model.fit(known, backend="tensor") if refit_every else first.apply(known)
        frames = fit.forecast(2, level=0.9, backcasts=2).to_frames()
        for row in rows.itertuples():
            expected = [frames[name].loc[row.period, row.target] for name in ("mean", "lower", "upper")]
            np.testing.assert_allclose([row.forecast, row.lower, row.upper], expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Subspace(2), SAMPLER], ids=["subspace", "hierarchical"])
def test_forecasts_start_after_the_last_published_row(model):
    found = forecasts(Backtest("2004-06", "2004-06", (0, 1), calendar=Calendar(2)), model)
    expected = model.fit(FRAME.loc[:"2004-04"], backend="tensor").forecast(3)
    np.testing.assert_allclose(found["forecast"], expected.mean[1:, 0], rtol=1e-8)
    np.testing.assert_allclose(found["upper"], expected.upper[1:, 0], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [Disaggregation(rho=0.8), CoincidentIndex([1], idiosyncratic_lags=0, starts=1, max_iter=3)], ids=type
)
def test_quarters_come_from_the_models_of_levels(model):
    panel = with_quarterly(FRAME, levels=True)
    found = forecasts(Backtest("2004-07", "2004-07", (-1, 0, 1), calendar=Calendar({"gdp": 2})), model, panel, "gdp")
    fit = model.fit(replace(panel, frame=ragged(panel.frame, "2004-07", {"gdp": 2})), backend="tensor")
    frames, ahead = fit.to_frames(), fit.forecast(5, aggregated=True).to_frames()["mean"]["gdp"]
    np.testing.assert_allclose(found["forecast"], [frames["aggregates"]["gdp"]["2004-06"], *ahead.dropna()], rtol=1e-8)
    reach = (found["upper"] - found["forecast"]).iloc[0]
    assert reach == pytest.approx(1.959964 * frames["aggregate_errors"]["gdp"]["2004-06"], rel=1e-6)


def test_a_static_model_fills_the_edge_and_no_more():
    backtest = Backtest("2004-06", "2004-06", 0, calendar=Calendar({"a1": 1}))
    expected = PCA(**FEW).fit(ragged(FRAME, "2004-06", {"a1": 1}), backend="tensor").imputed[-1, 0]
    assert forecasts(backtest, ModelForecast(PCA(**FEW)))["forecast"].item() == pytest.approx(expected.item())
    with pytest.raises(ValueError, match="PCA does not forecast"):
        forecasts(replace(backtest, horizons=1), ModelForecast(PCA()))


@pytest.mark.slow
def test_a_given_fit_keeps_its_parameters():
    fit = DynamicFactor(**FEW).fit(FRAME[["a2", "a1", "b1"]], backend="tensor")
    for row in forecasts(Backtest("2005-01", window=30), fit).itertuples():
        assert row.forecast == pytest.approx(fit.apply(FRAME.loc[: row.origin].tail(30)).forecast(1).mean[0, 1].item())


def own_group(fit, series):
    return fit.group_factors[:, fit.groups[series], : fit.n_group_factors[fit.groups[series]]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factors", "columns"),
    [
        (Factors(GROUPED), own_group),
        (Factors(GROUPED, blocks="all"), lambda fit, _: torch.cat([own_group(fit, 0), own_group(fit, 4)], 1)),
        (
            Factors(BlockFactor(BLOCKS, **FEW)),
            lambda fit, n: torch.stack([fit.factors[:, 0], fit.block_factors[:, n // 4]], 1),
        ),
        (
            Factors(BlockFactor(BLOCKS, **FEW), blocks=["b"]),
            lambda fit, _: torch.cat([fit.factors, fit.block_factors[:, 1:]], 1),
        ),
        (Factors(BlockFactor(BLOCKS, **FEW), blocks=[]), lambda fit, _: fit.factors),
        (Factors(DynamicFactor(blocks=BLOCKS, **FEW)), lambda fit, n: fit.factors[:, [0, 1 + n // 4]]),
        (Factors(SAMPLER), lambda fit, n: torch.stack([fit.factors[:, 0], fit.block_factors[:, n // 4]], 1)),
        (Factors(PCA("er", max_factors=4)), lambda fit, _: fit.factors),
        (Factors(Subspace(2)), lambda fit, _: torch.cat([fit.factors[1:], fit.next_state[None]])),
    ],
)
def test_each_target_gets_its_own_factors(factors, columns):
    known = FRAME.loc[:"2004-12"]
    fit = factors.model.fit(known, backend="tensor")
    for row in forecasts(
        Backtest("2004-12", "2004-12"), FactorRegression(factors, 1, 2), target=["a1", "b2"]
    ).itertuples():
        paths = pd.DataFrame(columns(fit, FRAME.columns.get_loc(row.target)).numpy())
        assert row.forecast == pytest.approx(least_squares(*design(known, row.target, 60, 1, paths, 2), 60), rel=1e-7)


def test_subspace_factors_of_a_wide_panel_are_dated_as_principal_components():
    wide = pd.concat([monthly(24, seed).add_suffix(f" {seed}") for seed in range(4)], axis=1)
    known = wide.iloc[:-1]
    fit = Subspace(2).fit(known, backend="tensor")
    paths = pd.DataFrame(fit.factors.numpy()).iloc[1:].reindex(range(23))
    found = forecasts(Backtest(known.index[-1]), FactorRegression(Subspace(2), 1), wide, "a1 0")
    assert fit.equals_pca and found["forecast"].item() == pytest.approx(
        least_squares(*design(known, "a1 0", 23, 1, paths), 23)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [PCA(2, tol=1e-16), StaticFactor(2, **FEW), BlockFactor(BLOCKS, **FEW), replace(GROUPED, tol=0, max_iter=300)],
    ids=type,
)
def test_held_loadings_give_back_the_fit_on_its_own_data(model):
    frame = FRAME.copy()
    frame.iloc[-1, 0] = frame.iloc[5, 6] = np.nan
    fit = model.fit(frame, backend="tensor")
    held = fit.apply([Panel(frame), Panel(frame.iloc[10:30])])
    np.testing.assert_allclose(held[0].fitted, fit.fitted, atol=1e-5)
    np.testing.assert_allclose(held[1].fitted, fit.fitted[10:30], atol=1e-5)


def test_held_factors_and_coefficients():
    first, later = FRAME.loc[:"2004-01"], FRAME.loc[:"2004-09"]
    weights = np.linalg.svd((first - first.mean()) / first.std())[2][:2].T
    series, terms = design(later, "a1", len(later), 1, (later - first.mean()) / first.std() @ weights)
    found = forecasts(Backtest("2004-01", "2004-09", refit_every=None), FactorRegression(PCA(2), 1))
    expected = least_squares(series.where(series.index < len(first)), terms, len(later))
    assert found["forecast"].iloc[-1] == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [BLOCKS, dict(zip(FRAME, BLOCKS, strict=True)), "^(.)"], ids=type)
def test_a_series_enters_once_it_has_enough_observations(blocks):
    frame, model = FRAME.assign(b4=FRAME["b4"].loc["2004-01":]), BlockFactor(blocks, **FEW)
    found = forecasts(Backtest("2003-12", "2004-08", min_observed=6), model, frame)["forecast"]
    without = forecasts(Backtest("2003-12", "2004-08"), replace(model, blocks=BLOCKS[:-1]), frame.iloc[:, :-1])[
        "forecast"
    ]
    assert ((found - without).abs() < 1e-10).tolist() == [True] * 6 + [False] * 3


@pytest.mark.slow
def test_paths_precisions_and_batch_sizes_agree():
    backtest, model = Backtest("2004-06", horizons=(1, 2), refit_every=3), DynamicFactor(2, 2, **FEW)
    expected = forecasts(backtest, model)["forecast"]
    np.testing.assert_allclose(forecasts(backtest, model, chunk_size=4)["forecast"], expected, rtol=1e-9)
    np.testing.assert_allclose(forecasts(backtest, model, backend="fused")["forecast"], expected, rtol=1e-7)
    np.testing.assert_allclose(forecasts(backtest, model, dtype="float32")["forecast"], expected, atol=1e-2)


@pytest.mark.slow
def test_all_origins_are_one_batch_that_forecasters_share(monkeypatch):
    batches, fit = [], PCA.fit
    monkeypatch.setattr(
        PCA, "fit", lambda self, data, **options: batches.append(len(data)) or fit(self, data, **options)
    )
    forecasters = {"one": PCA(2), "other": FactorRegression(PCA(2), criterion="bic")}
    Backtest("2004-01", "2004-12", calendar=Calendar({"b*": (1, 0)})).run(FRAME, "a*", forecasters, backend="tensor")
    assert batches == [24]
