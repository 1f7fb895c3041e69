"""The Kalman smoother alone, against dynamax under jit and vmap, in float64, with parameters per panel.

Both return the log likelihood and each period's smoothed mean, covariance and moment with the next period.
"""

from typing import Any

import numpy as np

from benchmarks.harness import CORES, Row, agreement, on_all_cores, timed

_STATES, _PERIODS = 4, 200


def _problem(batch: int, series: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    rng = np.random.default_rng(0)
    identity = np.tile(np.eye(_STATES), (batch, 1, 1))
    params = {
        "design": rng.normal(size=(batch, series, _STATES)),
        "transition": 0.5 * identity + 0.1 * rng.normal(size=identity.shape),
        "state_cov": identity,
        "observation_var": rng.uniform(0.5, 2, (batch, series)),
        "initial_mean": np.zeros((batch, _STATES)),
        "initial_cov": identity,
    }
    return params, rng.normal(size=(batch, _PERIODS, series))


def _dynamax_one(params: dict[str, Any], data: Any) -> Any:
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm import lgssm_smoother
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    names = ("initial_mean", "initial_cov", "transition", "state_cov", "design")
    # Given as a vector, the noise takes dynamax's fast route for diagonal covariances.
    return lgssm_smoother(
        make_lgssm_params(*(jnp.asarray(params[name]) for name in names), params["observation_var"]), data
    )


_COMPILED: list[Any] = []


def dynamax_means(share: tuple[dict[str, np.ndarray], np.ndarray]) -> np.ndarray:
    import jax

    if not _COMPILED:
        jax.config.update("jax_enable_x64", True)
        _COMPILED.append(jax.jit(jax.vmap(_dynamax_one)))
    return np.asarray(jax.block_until_ready(_COMPILED[0](*share)).smoothed_means)


def run() -> list[Row]:
    from torchfactor import StateSpace

    rows = []
    for series, share, target in ((10, 128, 30), (100, 32, 200)):
        params, data = _problem(1024, series)
        ours, result = timed(lambda: StateSpace(**params).smooth(data), 5)  # noqa: B023
        first = ({name: value[:share] for name, value in params.items()}, data[:share])
        theirs, means = on_all_cores(dynamax_means, [first] * CORES, 3)
        note = agreement("smoothed states", np.abs(result.means[:share].numpy() - means[0]).max(), 1e-6)
        work = f"Kalman smoother per panel: 1,024 balanced panels, T=200, n={series}, 4 states"
        rows.append(Row(work, ours / len(data), "dynamax", theirs / share, target, note=note))
    return rows
