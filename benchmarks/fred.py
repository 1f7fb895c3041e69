"""One fit of FRED-MD against statsmodels, alone and with quarterly GDP. A single fit gets all cores as threads."""

import time
import warnings
from dataclasses import replace
from typing import Any

import torch

from benchmarks.harness import Row, agreement, timed
from benchmarks.panels import data_file


def _statsmodels(endog: Any, **options: Any) -> tuple[float, Any]:
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    begun = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = DynamicFactorMQ(endog, factors=1, factor_multiplicities=4, factor_orders=2, **options).fit()
    return time.perf_counter() - begun, results


def _at_parameters_of(fit: Any, results: Any, panel: Any) -> float:
    """Return our log likelihood at the estimates of statsmodels."""
    theirs = results.filter_results
    values = {
        "loadings": theirs.design[:, :4, 0],
        "idiosyncratic_var": theirs.obs_cov[..., 0].diagonal(),
        "transition": theirs.transition[:4, :, 0],
        "state_cov": theirs.state_cov[..., 0],
        "initial_mean": theirs.initial_state,
        "initial_cov": theirs.initial_state_cov,
    }
    return float(
        replace(fit, **{name: torch.tensor(value.copy()) for name, value in values.items()}).apply(panel).loglik
    )


def run() -> list[Row]:
    from torchfactor import DynamicFactor, Panel, read_panel

    panel = read_panel(data_file("fred/md_2022M03.csv")).transformed()
    theirs, results = _statsmodels(panel.frame, idiosyncratic_ar1=False)
    iterations = results.mle_retvals["iter"]
    model = DynamicFactor(4, 2, max_iter=iterations, tol=0, accelerate=False)
    ours, fit = timed(lambda: model.fit(panel, device="cpu"))
    default, _ = timed(lambda: DynamicFactor(4, 2).fit(panel, device="cpu"))
    # The likelihood has several peaks, so compare at statsmodels' parameters, and ask for no less.
    note = agreement(
        "log likelihoods at its parameters", abs(_at_parameters_of(fit, results, panel) - results.llf), 1e-4
    )
    assert fit.loglik >= results.llf, "our likelihood falls short of statsmodels'"
    note += f"; after {iterations} iterations each (we try three starts), "
    note += f"{float(fit.loglik):,.0f} against {results.llf:,.0f}"
    note += f"; our defaults take {default * 1e3:.0f} ms"
    rows = [Row("FRED-MD, 4 factors, 2 lags, white errors", ours, "statsmodels", theirs, 100, note=note)]

    gdp = read_panel(data_file("fred/qd_2022Q1.csv")).transformed().series("GDPC1")
    mixed = Panel(panel.frame.join(gdp.set_axis(gdp.index.asfreq("M", "end"))), ratios={"GDPC1": 3})
    theirs, results = _statsmodels(panel.frame, endog_quarterly=gdp.to_frame(), idiosyncratic_ar1=True)
    # statsmodels also fits every error's first value, which inflates its own figure; use its stationary start.
    target = results.model.loglike(results.params)
    ours, fit = timed(lambda: DynamicFactor(4, 2, "ar1").fit(mixed, device="cpu"))
    assert fit.loglik >= target, "our likelihood falls short of statsmodels'"
    note = f"log likelihood {float(fit.loglik):,.0f} in {int(fit.n_iter)} iterations, against {target:,.0f}"
    note += f" in {results.mle_retvals['iter']}"
    return [*rows, Row("FRED-MD and quarterly GDP, AR(1) errors", ours, "statsmodels", theirs, 50, note=note)]
