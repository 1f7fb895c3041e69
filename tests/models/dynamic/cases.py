"""Panels and models that cover the options, and statsmodels at our parameters."""

import dataclasses

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

from torchfactor import DynamicFactor
from torchfactor.core.linalg import companion, stationary_covariance

BLOCKS = {"real": ["m0", "m1", "gdp", "m2", "m3"], "soft": ["m3", "m4", "m5", "m6"]}
COLUMNS = ["m0", "gdp", "m1", "m2", "m3", "jobs", "m4", "m5", "m6", "m7"]
CASES = [
    (errors, blocks, quarterly)
    for errors in ("white", "ar1")
    for blocks in (False, True)
    for quarterly in ((), ("gdp", "jobs"))
] + [("ar1", False, ("gdp",))]


def monthly_frame(quarterly=(), periods=72, seed=0, missing=0.1):
    """Simulate persistent factors and errors, with gaps, a late start and a ragged end."""
    rng = np.random.default_rng(seed)
    paths = rng.normal(size=(periods + 4, 3 + len(COLUMNS)))
    for t in range(1, len(paths)):
        paths[t] += np.r_[0.8, 0.5, 0.3, np.linspace(-0.4, 0.6, len(COLUMNS))] * paths[t - 1]
    values = 2 + paths[:, :3] @ rng.normal(size=(3, len(COLUMNS))) + paths[:, 3:]
    frame = pd.DataFrame(values, pd.period_range("1999-09", periods=periods + 4, freq="M"), COLUMNS)
    for name in quarterly:
        frame[name] = frame[name].rolling(5).apply(lambda x: x @ [1, 2, 3, 2, 1], raw=True)
        frame.loc[frame.index.month % 3 != 0, name] = np.nan
    frame = frame.iloc[4:].mask(rng.random((periods, len(COLUMNS))) < missing)
    frame.iloc[:7, 0] = frame.iloc[-2:, 1:4] = np.nan
    return frame


def model_for(errors, blocks, quarterly, **options):
    layout = {"n_factors": 1, "blocks": BLOCKS, "n_block_factors": {"real": 2}, "block_lags": {"soft": 1}}
    layout = layout if blocks else {"n_factors": 2}
    return DynamicFactor(**layout, lags=2, idiosyncratic=errors, ratios=dict.fromkeys(quarterly, 3), **options)


def stationary(fit, frame):
    """Give a fit the stationary first state that statsmodels uses."""
    transition = companion(fit.transition)
    shocks = transition.new_zeros(transition.shape)
    shocks[: len(fit.state_cov), : len(fit.state_cov)] = fit.state_cov
    return dataclasses.replace(fit, initial_cov=stationary_covariance(transition, shocks)).apply(frame)


def peer_results(fit, frame):
    """Smooth the frame in statsmodels at the fit's parameters, means and scales."""
    structure, names = fit.structure, list(fit.series)
    seen = (frame - fit.sample.mean.numpy()) / fit.sample.scale.numpy()
    model = DynamicFactorMQ(
        seen.iloc[:, structure.order],
        k_endog_monthly=len(structure.fast),
        factors={name: [b.name for b in structure.blocks if n in b.members] for n, name in enumerate(names)},
        factor_multiplicities={block.name: block.n_factors for block in structure.blocks},
        factor_orders={block.name: block.lags for block in structure.blocks},
        idiosyncratic_ar1=structure.autoregressive,
        standardize=False,
    )
    model.ssm.tolerance = 0
    factors = [b.name + f".{n + 1}" * (b.n_factors > 1) for b in structure.blocks for n in range(b.n_factors)]
    values, root = {}, np.linalg.cholesky(fit.state_cov)
    for i, name in enumerate(names):
        values |= {f"loading.{factor}->{name}": fit.loadings[i, j] for j, factor in enumerate(factors)}
        values |= {f"L1.eps_{kind}.{name}": fit.idiosyncratic_ar[i] for kind in "MQ"}
        values[f"sigma2.{name}"] = fit.idiosyncratic_var[i]
    for i, to in enumerate(factors):
        for j in range(fit.transition.shape[1]):
            values[f"L{j // len(factors) + 1}.{factors[j % len(factors)]}->{to}"] = fit.transition[i, j]
    for number, block in enumerate(model._s.factor_blocks):
        own = [factors.index(name) for name in block.factor_names]
        for i, j in zip(*np.tril_indices(len(own)), strict=True):
            values[f"fb({number}).cov.chol[{i + 1},{j + 1}]"] = root[own[i], own[j]]
    return model.smooth([float(values[name]) for name in model.param_names], cov_type="none")
