"""One fit of FRED-MD against statsmodels, alone and with quarterly GDP. A single fit gets all cores as threads."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.harness import Row, agreement, timed
from benchmarks.panels import data_file, unexplained

_FACTORS, _LAGS, _STEPS = 4, 2, 3


def statsmodels_fit(endog: pd.DataFrame, tolerance: float = 1e-6, **options: Any) -> tuple[pd.Series, Any]:
    """Return the starting values that statsmodels chooses, and its results from them."""
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    with warnings.catch_warnings(action="ignore"):
        model = DynamicFactorMQ(endog, factors=1, factor_multiplicities=_FACTORS, factor_orders=_LAGS, **options)
        start = model.start_params
        return pd.Series(start, model.param_names, copy=True), model.fit(start, tolerance=tolerance)


def with_parameters(fit: Any, theirs: pd.Series) -> Any:
    """Give a fit parameters of statsmodels, and its stationary first state, for `apply` or `refit`."""
    from torchfactor.core.linalg import companion, stationary_covariance

    factors, numbers = [f"0.{number + 1}" for number in range(_FACTORS)], range(1, _FACTORS + 1)
    root = np.array([[theirs.get(f"fb(0).cov.chol[{i},{j}]", 0.0) for j in numbers] for i in numbers])
    lagged = [f"L{lag + 1}.{factor}" for lag in range(_LAGS) for factor in factors]
    lists = {
        "loadings": [[theirs[f"loading.{factor}->{name}"] for factor in factors] for name in fit.series],
        "idiosyncratic_var": [theirs[f"sigma2.{name}"] for name in fit.series],
        "idiosyncratic_ar": [sum(theirs.get(f"L1.eps_{kind}.{name}", 0.0) for kind in "MQ") for name in fit.series],
        "transition": [[theirs[f"{source}->{factor}"] for source in lagged] for factor in factors],
        "state_cov": root @ root.T,
    }
    values = {name: torch.tensor(np.array(value)) for name, value in lists.items()}
    shocks = torch.nn.functional.pad(values["state_cov"], (0, _FACTORS * (_LAGS - 1)) * 2)
    return replace(fit, **values, initial_cov=stationary_covariance(companion(values["transition"]), shocks))


def from_start(fit: Any, start: pd.Series, panel: Any, iterations: int) -> Any:
    """Run as many plain EM iterations as statsmodels did, from its starting values."""
    return with_parameters(fit, start).refit(panel, max_iter=iterations, tol=0, accelerate=False)


def forecast_gap(fit: Any, theirs: pd.DataFrame) -> float:
    """Return the largest difference between forecasts, in standard deviations of their series."""
    ours = fit.forecast(len(theirs)).mean.numpy()
    return float((np.abs(ours - theirs[fit.series].to_numpy()) / fit.sample.scale.numpy()).max())


def _timed_peer(endog: pd.DataFrame, **options: Any) -> tuple[float, pd.Series, Any]:
    begun = time.perf_counter()
    start, results = statsmodels_fit(endog, **options)
    return time.perf_counter() - begun, start, results


def white_errors(panel: Any) -> Row:
    from torchfactor import DynamicFactor

    theirs, start, results = _timed_peer(panel.frame, idiosyncratic_ar1=False)
    iterations = results.mle_retvals["iter"]
    model = DynamicFactor(_FACTORS, _LAGS, max_iter=iterations, tol=0, accelerate=False)
    ours, fit = timed(lambda: model.fit(panel, device="cpu"))
    default, _ = timed(lambda: DynamicFactor(_FACTORS, _LAGS).fit(panel, device="cpu"))
    # The likelihood has several peaks, so answers are comparable only from the same starting values.
    same = from_start(fit, start, panel, iterations)
    first = {
        "initial_mean": results.filter_results.initial_state,
        "initial_cov": results.filter_results.initial_state_cov,
    }
    copy = replace(with_parameters(fit, results.params), **{name: torch.tensor(x.copy()) for name, x in first.items()})
    notes = [
        f"{iterations} iterations each; from its starting values, "
        + agreement("factor spaces", unexplained(same.factors.numpy(), results.factors.smoothed.to_numpy()), 1e-2),
        agreement("standardised forecasts", forecast_gap(same, results.forecast(_STEPS)), 5e-2),
        agreement("log likelihoods at its estimates", abs(float(copy.apply(panel).loglik) - results.llf), 1e-4),
        f"our defaults take {default * 1e3:.0f} ms",
    ]
    return Row("FRED-MD, 4 factors, 2 lags, white errors", ours, "statsmodels", theirs, 100, note="; ".join(notes))


def with_gdp(panel: Any, gdp: pd.Series) -> Row:
    from torchfactor import DynamicFactor, Panel

    mixed = Panel(panel.frame.join(gdp.set_axis(gdp.index.asfreq("M", "end"))), ratios={"GDPC1": 3})
    theirs, _, results = _timed_peer(panel.frame, endog_quarterly=gdp.to_frame(), idiosyncratic_ar1=True)
    # statsmodels also fits every error's first value, which inflates its own figure; use its stationary start.
    target = results.model.loglike(results.params)
    ours, fit = timed(lambda: DynamicFactor(_FACTORS, _LAGS, "ar1").fit(mixed, device="cpu"))
    assert fit.loglik >= target, "our likelihood falls short of statsmodels'"
    # Its EM leaves the loadings near their starting values, so the two end apart from any start.
    copy = with_parameters(fit, results.params).apply(mixed)
    notes = [
        "at its estimates, " + agreement("standardised forecasts", forecast_gap(copy, results.forecast(_STEPS)), 1e-6),
        f"log likelihood {float(fit.loglik):,.0f} in {int(fit.n_iter)} iterations, against {target:,.0f} "
        f"in {results.mle_retvals['iter']}",
    ]
    return Row("FRED-MD and quarterly GDP, AR(1) errors", ours, "statsmodels", theirs, 50, note="; ".join(notes))


def run() -> list[Row]:
    from torchfactor import read_panel

    panel = read_panel(data_file("fred/md_2022M03.csv")).transformed()
    gdp = read_panel(data_file("fred/qd_2022Q1.csv")).transformed().series("GDPC1")
    return [white_errors(panel), with_gdp(panel, gdp)]
