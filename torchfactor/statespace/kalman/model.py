"""The public linear Gaussian state space model (Durbin and Koopman 2012); `StateSpace` gives the notation."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfactor.core.devices import as_tensor, resolve_device, resolve_dtype
from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.kernels.backend import use_fused
from torchfactor.core.limits import MAX_HORIZON, check_cells, check_state_size
from torchfactor.core.linalg import (
    cholesky,
    covariance_root,
    eye_like,
    logdet,
    matvec,
    narrow_product,
    outer,
    pack,
    packed_outer,
    ridged,
    stationary_covariance,
)
from torchfactor.core.options import require_int
from torchfactor.core.random import Streams
from torchfactor.core.trees import leaves, rebuilt, repeat, tree_map, unbatched
from torchfactor.statespace.kalman import fused, tensor
from torchfactor.statespace.kalman.collapsed import Collapsed, Filtered, Prediction, Smoothed
from torchfactor.statespace.kalman.fused import Uncollapsed

T = TypeVar("T")

# The axes of each parameter: n series and m states.
_AXES = {
    "design": "nm",
    "transition": "mm",
    "state_cov": "mm",
    "observation_var": "n",
    "observation_cov": "nn",
    "observation_intercept": "n",
    "state_intercept": "m",
    "initial_mean": "m",
    "initial_cov": "mm",
}


class _Call(NamedTuple):
    """Parameters and data with a common batch axis, and how to treat them."""

    params: dict[str, Tensor]
    data: Tensor
    path: Any
    batched: bool

    def result(self, tree: T) -> T:
        return tree if self.batched else unbatched(tree)


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpace:
    """A linear Gaussian model, whose parameters may each have a leading batch axis.

        x[t] = observation_intercept + design @ s[t] + noise[t]
        s[t + 1] = state_intercept + transition @ s[t] + shock[t]

    Methods take data (time, series) or (batch, time, series) with NaN where missing, and a `backend`. They
    compute on the device and in the floating type of `design`. Results have a batch axis if any input has
    one. In a batch, a panel with impossible parameters or infinite data gets NaN. When a gradient is
    wanted, "auto" takes the tensor path, which is differentiable.

    Attributes:
        design: (series, states).
        transition: (states, states).
        state_cov: (states, states) of the shocks; it may be singular.
        observation_var: (series,) positive variances of independent noise.
        observation_cov: (series, series) a positive definite covariance instead. With missing cells it costs
            a factorisation in each period.
        observation_intercept: (series,), zero by default.
        state_intercept: (states,), zero by default.
        initial_mean: (states,) of the first period's state; by default the stationary mean.
        initial_cov: (states, states); by default the stationary covariance.
    """

    design: Tensor
    transition: Tensor
    state_cov: Tensor
    observation_var: Tensor | None = None
    observation_cov: Tensor | None = None
    observation_intercept: Tensor | None = None
    state_intercept: Tensor | None = None
    initial_mean: Tensor | None = None
    initial_cov: Tensor | None = None

    def __post_init__(self) -> None:
        design = as_tensor(self.design)
        if design.ndim not in (2, 3) or 0 in design.shape:
            raise OptionError(f"design must have shape ([batch,] series, states), not {tuple(design.shape)}")
        if (self.observation_var is None) == (self.observation_cov is None):
            raise OptionError("give either observation_var or observation_cov")
        check_state_size(design.shape[-1])
        dtype = design.dtype if design.dtype == torch.float32 else torch.float64
        sizes = dict(zip("nm", design.shape[-2:], strict=True))
        for name, value in self._given().items():
            value, shape = as_tensor(value).to(design.device, dtype), tuple(sizes[axis] for axis in _AXES[name])
            if shape not in (value.shape, value.shape[1:]):
                raise OptionError(f"{name} must have shape {shape} after any batch axis, not {tuple(value.shape)}")
            object.__setattr__(self, name, value)

    def to(self, device: str | torch.device, dtype: str | torch.dtype | None = None) -> "StateSpace":
        """Return the model on another device, or in another floating type."""
        target, kind = resolve_device(device), resolve_dtype(dtype or self.design.dtype)
        return tree_map(lambda values: values.to(target, kind), self)

    def loglik(self, data: Any, *, backend: str = "auto") -> Tensor:
        """Return the Gaussian log likelihood of the observed cells."""
        call = self._call(data, backend)
        model, noise_loglik = _collapse(call)
        return call.result(call.path.loglik(model) + noise_loglik)

    def filter(self, data: Any, *, backend: str = "auto") -> Filtered:
        """Return the states' moments given the data up to each period."""
        call = self._call(data, backend)
        return call.result(_run(call.path.filtered, call))

    def smooth(self, data: Any, *, backend: str = "auto") -> Smoothed:
        """Return the states' moments given all the data, with those between adjacent periods."""
        call = self._call(data, backend)
        return call.result(_run(call.path.smoothed, call))

    def forecast(self, data: Any, steps: int, *, backend: str = "auto") -> Prediction:
        """Predict the states and the series for some periods after the data."""
        require_int("steps", steps, 1, MAX_HORIZON)
        call = self._call(data, backend)
        params, design = call.params, call.params["design"]
        longer = torch.nn.functional.pad(call.data, (0, 0, 0, steps), value=torch.nan)
        states = _run(call.path.filtered, call._replace(data=longer))
        means, covs = states.means[:, -steps:], states.covariances[:, -steps:]
        noise = (
            params["observation_var"] if "observation_var" in params else params["observation_cov"].diagonal(0, 1, 2)
        )
        variances = ((design[:, None] @ covs) * design[:, None]).sum(-1) + noise[:, None]
        series = means @ design.mT
        if "observation_intercept" in params:
            series = series + params["observation_intercept"][:, None]
        return call.result(Prediction(series, variances, means, covs))

    def sample(self, data: Any, draws: int = 1, *, seed: int = 0, backend: str = "auto") -> Tensor:
        """Draw whole state paths given the data; the result is (draws, time, states) after any batch axis.

        The smoothed mean of a model whose data and prior means are perturbed by their own noise is an exact
        draw. This is the simulation smoother of Durbin and Koopman (2002), in one pass.
        """
        require_int("draws", draws)
        call = self._call(data, backend)
        batch, periods, series = call.data.shape
        check_cells(batch * draws, periods, series)
        params, values = repeat((call.params, call.data), draws)
        streams = Streams.seeded(seed, batch * draws, values.device, values.dtype)
        noise, shocks = streams.normal(periods, series), streams.normal(periods + 1, self.design.shape[-1])
        if "observation_var" in params:
            noise = noise * params["observation_var"].sqrt()[:, None]
        else:
            noise = noise @ cholesky(params["observation_cov"]).mT
        model, noise_loglik = _collapse(call._replace(params=params, data=values + noise))
        intercept = shocks[:, 1:] @ covariance_root(model.state_cov).mT
        model = model._replace(
            initial_mean=model.initial_mean + matvec(covariance_root(model.initial_cov), shocks[:, 0]),
            intercept=intercept if model.intercept is None else intercept + model.intercept,
        )
        paths = call.path.smoothed_means(model).masked_fill(~noise_loglik.isfinite()[:, None, None], torch.nan)
        return call.result(paths.unflatten(0, (batch, draws)))

    def _given(self) -> dict[str, Tensor]:
        return {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) is not None}

    def _call(self, data: Any, backend: str) -> _Call:
        series, states = self.design.shape[-2:]
        data = as_tensor(data).to(self.design)
        if data.ndim not in (2, 3) or data.shape[-1] != series or 0 in data.shape:
            raise DataError(f"data must have shape ([batch,] time, {series}), not {tuple(data.shape)}")
        params = self._given()
        lengths = {name: len(value) for name, value in params.items() if value.ndim > len(_AXES[name])}
        lengths |= {"data": len(data)} if data.ndim == 3 else {}
        if len(set(lengths.values()) - {1}) > 1:
            raise OptionError(f"the batch axes differ in length: {lengths}")
        params, batch = _with_initial_state(params), max(lengths.values(), default=1)
        if not lengths:
            _require_possible(params, data)
        # The recursions would carry on through a covariance with a negative direction, so its panel gets NaN.
        impossible = _indefinite(params["state_cov"]) | _indefinite(params["initial_cov"])
        params["initial_mean"] = params["initial_mean"] + torch.where(impossible, torch.nan, 0.0)[..., None]

        gradient = torch.is_grad_enabled() and any(value.requires_grad for value in leaves((params, data)))
        if backend == "fused" and (gradient or states > fused.LARGEST_STATE):
            raise OptionError(f"backend='fused' gives no gradients, and stops at {fused.LARGEST_STATE} states")
        kernels = use_fused(backend, data.device, faster=not gradient and states <= fused.LARGEST_STATE)
        params = {name: value.expand(batch, *value.shape[-len(_AXES[name]) :]) for name, value in params.items()}
        return _Call(params, data.expand(batch, -1, -1), fused if kernels else tensor, bool(lengths))


def _with_initial_state(params: dict[str, Tensor]) -> dict[str, Tensor]:
    transition, defaults = params["transition"], {}
    if "initial_cov" not in params:
        defaults["initial_cov"] = stationary_covariance(transition, params["state_cov"])
    if "initial_mean" not in params and "state_intercept" in params:
        lu, pivots, _ = torch.linalg.lu_factor_ex(eye_like(transition) - transition)
        defaults["initial_mean"] = torch.linalg.lu_solve(lu, pivots, params["state_intercept"][..., None])[..., 0]
    return {"initial_mean": transition.new_zeros(transition.shape[-1]), **defaults, **params}


def _indefinite(covariance: Tensor) -> Tensor:
    slack = torch.finfo(covariance.dtype).eps ** 0.5 * covariance.abs().amax((-2, -1), keepdim=True)
    # A Cholesky factor given by mistake would pass, as only one triangle is read.
    lopsided = (covariance - covariance.mT).abs().amax((-2, -1)) > 1e-3 * covariance.abs().amax((-2, -1))
    return lopsided | (torch.linalg.cholesky_ex(ridged(covariance + slack * eye_like(covariance)).detach()).info != 0)


def _require_possible(params: dict[str, Tensor], data: Tensor) -> None:
    """Name what would make the results of a single panel NaN."""
    if data.isinf().any():
        raise DataError(f"series {int(data.isinf().any(0).nonzero()[0])} has an infinite value")
    for name, value in reversed(params.items()):
        if not value.isfinite().all():
            hint = "; give it, since an unstable transition has no stationary state" * name.startswith("initial")
            raise OptionError(f"{name} is not finite{hint}")
    for name in ("state_cov", "initial_cov"):
        if _indefinite(params[name]):
            raise OptionError(f"{name} must be symmetric and positive semidefinite")
    noise = params["observation_var"].log() if "observation_var" in params else cholesky(params["observation_cov"])
    if not noise.isfinite().all():
        raise OptionError("the noise must have positive variance; DiffuseStateSpace takes series without noise")


def _collapse(call: _Call) -> tuple[Collapsed | Uncollapsed, Tensor]:
    """Sum out the series, or leave that to the kernel; also return what the recursion's likelihood (batch,) lacks."""
    params, data = call.params, call.data
    if "observation_intercept" in params:
        data = data - params["observation_intercept"][:, None]
    intercept = params["state_intercept"][:, None] if "state_intercept" in params else None
    states = (params["transition"], params["state_cov"], params["initial_mean"], params["initial_cov"], intercept)
    if call.path is fused and "observation_var" in params:
        return Uncollapsed(data, params["design"], params["observation_var"], *states), data.new_zeros(len(data))
    information, signal, noise_loglik = _series_products(params, data)
    return Collapsed(information, signal, *states), noise_loglik


def _series_products(params: dict[str, Tensor], data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    design = params["design"]
    # A finite sum rules out missing cells at the cost of one pass, and spares the mask.
    present = None if data.detach().sum().isfinite() else ~data.isnan()
    values = data if present is None else data.where(present, 0)
    observed = data.new_ones(1, 1, data.shape[-1]) if present is None else present.to(data.dtype)
    repeats = data.shape[1] // observed.shape[1]

    if "observation_var" in params:
        weights = params["observation_var"].reciprocal()[..., None]
        weighted = design * weights
        information, signal = narrow_product(observed, packed_outer(design, weighted)), narrow_product(values, weighted)
        logdets = -repeats * (observed.sum(1) * weights[..., 0].log()).sum(-1)
        squares = (torch.linalg.vecdot(values, values, dim=1) * weights[..., 0]).sum(-1)
    else:
        # Missing cells become independent standard normal readings of nothing.
        lower = cholesky(params["observation_cov"][:, None] * outer(observed, observed) + (1 - observed).diag_embed())
        loads = torch.linalg.solve_triangular(lower, observed[..., None] * design[:, None], upper=False)
        white = torch.linalg.solve_triangular(lower, values.unflatten(1, (-1, repeats)).mT, upper=False)
        information, signal = pack(loads.mT @ loads), (white.mT @ loads).flatten(1, 2)
        logdets, squares = repeats * logdet(lower).sum(1), white.square().sum((1, 2, 3))

    noise_loglik = -0.5 * (repeats * observed.sum((1, 2)) * math.log(2 * math.pi) + logdets + squares)
    return information, signal, noise_loglik


def _run(recursion: Any, call: _Call) -> Any:
    """Run a recursion and complete its likelihood; panels for which that is not finite get NaN."""
    model, noise_loglik = _collapse(call)
    result = recursion(model)
    result = rebuilt(result, vars(result) | {"loglik": result.loglik + noise_loglik})
    broken = ~result.loglik.isfinite()
    if not broken.any():
        return result
    return tree_map(lambda values: values.masked_fill(broken.view(-1, *[1] * (values.ndim - 1)), torch.nan), result)
