"""A forecast does not depend on which other horizons or origins are asked for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.evaluation.backtest.cases import monthly, with_quarterly
from torchfactor import (
    PCA,
    Autoregression,
    Backtest,
    Calendar,
    Disaggregation,
    DynamicFactor,
    FactorRegression,
    Subspace,
    TorchfactorWarning,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")

FRAME = monthly(72)
FRAME.loc["2004-06"] -= 30
PANEL = with_quarterly(FRAME)
FEW = {"max_iter": 3, "tol": 0}
FORECASTERS = {
    "ar": Autoregression(2, "bic"),
    "pca": FactorRegression(PCA(exclude="auto", **FEW), 1),
    "dynamic": DynamicFactor(exclude="auto", **FEW),
    "subspace": Subspace(**FEW),
    "chow-lin": Disaggregation(rho=0.5, exclude="auto"),
}


def table(backtest, data=PANEL, forecasters=FORECASTERS):
    found = backtest.run(data, "gdp", forecasters, backend="tensor").forecasts
    return found.set_index(["origin", "horizon", "model"])[["forecast", "lower", "upper"]].sort_index()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_any_origin_and_horizon_alone_give_what_they_give_among_others(seed):
    rng = np.random.default_rng(seed)
    calendar = Calendar({name: int(rng.integers(3)) for name in PANEL.frame})
    options = {"calendar": calendar, "window": [None, 40, None][seed], "outliers": [None, None, 4][seed]}
    backtest = Backtest("2004-03", "2004-08", (-1, 0, 1, 3), **options)
    together = table(backtest)
    cases = together.index.droplevel("model").unique()
    for origin, horizon in cases[rng.choice(len(cases), 2, replace=False)]:
        alone = table(replace(backtest, start=origin, end=origin, horizons=int(horizon)))
        assert len(alone) == len(FORECASTERS)
        np.testing.assert_allclose(alone, together.loc[alone.index], rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_the_nearest_horizon_may_lie_several_rows_ahead():
    forecasters = {"dynamic": DynamicFactor(**FEW)}
    far, both = (table(Backtest("2003-01", "2003-06", horizons), PANEL, forecasters) for horizons in ([1], [0, 1]))
    assert len(far) == 6
    np.testing.assert_allclose(far, both.loc[far.index])


@pytest.mark.slow
def test_a_crash_reaches_the_nowcast_but_not_the_parameters():
    frame, model = monthly(72), DynamicFactor(**FEW)
    panel = with_quarterly(frame.iloc[:64])
    panel.frame.loc["2005-04", ["a1", "a2", "a3"]] = -45.0
    found = table(Backtest("2005-04", "2005-04", 0, outliers=10), panel, {"dynamic": model})
    calm = model.fit(replace(panel, frame=panel.frame.iloc[:-1]), backend="tensor")
    assert found["forecast"].item() == pytest.approx(float(calm.apply(panel).forecast(2).mean[-1, -1]))
    assert found["forecast"].item() < -10


@pytest.mark.slow
@pytest.mark.parametrize("refit_every", [1, None])
def test_series_come_and_go_between_vintages(refit_every):
    frame, forecasters = monthly(72).rename(columns={"a4": "gdp"}), {"dynamic": DynamicFactor(**FEW)}
    first, second = frame[:"2004-01"].drop(columns="b4"), frame[:"2004-02"].drop(columns="b1")
    with pytest.warns(TorchfactorWarning, match="lack 'b1', first in 2004-02"):
        found = table(Backtest(refit_every=refit_every), {"2004-01": first, "2004-02": second}, forecasters)
    if refit_every:
        expected = forecasters["dynamic"].fit(second, backend="tensor")
    else:
        expected = forecasters["dynamic"].fit(first, backend="tensor").apply(second.assign(b1=np.nan))
    forecast = found.loc[pd.Period("2004-02"), "forecast"].item()
    assert forecast == pytest.approx(expected.forecast(1).to_frames()["mean"]["gdp"].item())


@pytest.mark.slow
def test_each_origin_knows_how_the_series_were_transformed():
    panel = with_quarterly(monthly(72), levels=True).transformed("pc1", start="2001-03", outliers=None)
    model, known = DynamicFactor(**FEW), replace(panel, frame=panel.frame[:"2005-03"])
    found = table(Backtest("2005-03", "2005-03"), panel, {"dynamic": model})
    assert found["forecast"].item() == pytest.approx(float(model.fit(known, backend="tensor").forecast(3).mean[-1, -1]))
