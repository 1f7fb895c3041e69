"""The public state space model with diffuse states, regression effects and matrices that change with time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfactor.core.devices import as_tensor
from torchfactor.core.errors import DataError, OptionError
from torchfactor.core.kernels.backend import use_fused
from torchfactor.core.limits import check_state_size
from torchfactor.core.linalg import diagonal, outer, stationary_covariance
from torchfactor.core.options import require_choice, require_flag
from torchfactor.core.trees import leaves, tree_map, unbatched
from torchfactor.statespace.diffuse import augmented
from torchfactor.statespace.diffuse.sparse import LIKELIHOODS, ONE, Layout, Moments, Part, Solution, System

T = TypeVar("T")

# The axes of each parameter: t periods, n series, m states and k effects.
_AXES = {
    "design": "nm",
    "transition": "mm",
    "state_cov": "mm",
    "observation_var": "n",
    "observation_intercept": "n",
    "state_intercept": "m",
    "observation_regressors": "tnk",
    "state_regressors": "tmk",
    "initial_regressors": "mk",
    "initial_mean": "m",
    "initial_cov": "mm",
}
_MAY_VARY = tuple(_AXES)[:6]


@dataclass(frozen=True, eq=False, kw_only=True)
class DiffuseMoments:
    """The states given some of the data. Variances include the uncertainty of diffuse states and of effects.

    Attributes:
        loglik: the log likelihood of all the data.
        scale: the common factor of all variances; one unless `concentrate` is set.
        effects: (effects,) estimated from all the data.
        effect_cov: (effects, effects).
        means: (time, states).
        covariances: (time, states, states).
        signals: (time, series) the series without their noise.
        signal_variances: (time, series).
    """

    loglik: Tensor
    scale: Tensor
    effects: Tensor
    effect_cov: Tensor
    means: Tensor
    covariances: Tensor
    signals: Tensor
    signal_variances: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class DiffuseFiltered(DiffuseMoments):
    """Given the data up to each period. What those do not yet determine is NaN, with an infinite variance.

    Attributes:
        innovations: (time, series) errors of predicting each cell from earlier periods and earlier series.
        innovation_variances: (time, series).
    """

    innovations: Tensor
    innovation_variances: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class DiffuseStateSpace:
    """A linear Gaussian model with unknown effects b, treated exactly by de Jong's (1991) augmented filter.

        x[t] = observation_intercept + observation_regressors[t] @ b + design @ s[t] + noise[t]
        s[t + 1] = state_intercept + state_regressors[t] @ b + transition @ s[t] + shock[t]
        s[0] = initial_mean + initial_regressors @ b + N(0, initial_cov)

    Batch axes, data, devices, `backend` and gradients work as in `StateSpace`. To forecast, add empty rows.

    Attributes:
        design: (series, states).
        transition: (states, states).
        state_cov: (states, states); it may be singular.
        observation_var: (series,) variances of independent noise, zero by default.
        observation_intercept: (series,).
        state_intercept: (states,).
        varying: those of the six above that have a time axis, after any batch axis.
        observation_regressors: (time, series, effects).
        state_regressors: (time, states, effects).
        initial_regressors: (states, effects).
        diffuse: whether nothing is known of the first period's state; one flag, or one per state. By default
            true unless `initial_cov` is given.
        initial_mean: (states,), zero by default.
        initial_cov: (states, states); by default the stationary covariance of the states that are not diffuse.
        likelihood: "diffuse" integrates the effects out, and "profile" maximises over them. Diffuse states are
            always integrated out.
        concentrate: all variances are known only up to a common factor, which is estimated.
    """

    design: Tensor
    transition: Tensor
    state_cov: Tensor
    observation_var: Tensor | None = None
    observation_intercept: Tensor | None = None
    state_intercept: Tensor | None = None
    varying: Sequence[str] = ()
    observation_regressors: Tensor | None = None
    state_regressors: Tensor | None = None
    initial_regressors: Tensor | None = None
    diffuse: bool | Sequence[bool] | None = None
    initial_mean: Tensor | None = None
    initial_cov: Tensor | None = None
    likelihood: str = "diffuse"
    concentrate: bool = False

    def __post_init__(self) -> None:
        require_choice("likelihood", self.likelihood, LIKELIHOODS)
        require_flag("concentrate", self.concentrate)
        object.__setattr__(self, "varying", (self.varying,) if isinstance(self.varying, str) else tuple(self.varying))
        for name in self.varying:
            require_choice("each of varying", name, _MAY_VARY)
        design = as_tensor(self.design)
        dtype = design.dtype if design.dtype == torch.float32 else torch.float64
        for name, value in self._given().items():
            object.__setattr__(self, name, as_tensor(value).to(design.device, dtype))
        sizes = self._sizes()
        check_state_size(sizes["m"] + sizes.get("k", 0))
        flags = np.asarray(self.initial_cov is None if self.diffuse is None else self.diffuse)
        if flags.dtype != bool or flags.shape not in ((), (sizes["m"],)):
            raise OptionError(f"diffuse must be true or false, or {sizes['m']} such flags, not {self.diffuse!r}")
        object.__setattr__(self, "diffuse", tuple(np.broadcast_to(flags, sizes["m"]).tolist()))

    def loglik(self, data: Any, *, backend: str = "auto") -> Tensor:
        """Return the log likelihood. As in KFAS, each integrated effect removes one observation's log(2 pi)."""
        system, batched = self._system(data, backend)
        loglik = augmented.solve(system).loglik
        return _result(loglik, loglik, batched)

    def filter(self, data: Any, *, backend: str = "auto") -> DiffuseFiltered:
        """Return the moments given the data up to each period, and the innovations."""
        system, batched = self._system(data, backend)
        rows, innovations, variances = augmented.run_filter(system, joint=True)
        fields = self._fields(system, augmented.solve(system), rows)
        variances = variances * fields["scale"][:, None, None]
        result = DiffuseFiltered(**fields, innovations=innovations, innovation_variances=variances)
        return _result(result, result.loglik, batched)

    def smooth(self, data: Any, *, backend: str = "auto") -> DiffuseMoments:
        """Return the moments given all the data."""
        system, batched = self._system(data, backend)
        result = DiffuseMoments(**self._fields(system, *augmented.smooth(system, joint=True)))
        return _result(result, result.loglik, batched)

    def _given(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in _AXES if getattr(self, name) is not None}

    def _axes(self, name: str) -> str:
        return "t" * (name in self.varying) + _AXES[name]

    def _sizes(self, data: Tensor | None = None) -> dict[str, int]:
        """Read the length of each axis, "b" for the batch, and refuse shapes that disagree."""
        sizes: dict[str, int] = {}
        shapes = {name: (value.shape, self._axes(name)) for name, value in self._given().items()}
        for name, (shape, axes) in (shapes if data is None else shapes | {"data": (data.shape, "tn")}).items():
            fits = len(shape) - len(axes) in (0, 1) and 0 not in shape
            for axis, size in zip(reversed("b" + axes), reversed(shape), strict=False):
                if axis == "b":
                    fits &= 1 in (size, known := sizes.get(axis, 1)) or size == known
                    sizes[axis] = max(size, known)
                elif fits:
                    fits = sizes.setdefault(axis, size) == size
            if not fits:
                words = {"t": "time", "n": "series", "m": "states", "k": "effects"}
                wanted = ", ".join(str(sizes.get(axis, words[axis])) for axis in axes)
                error = DataError if name == "data" else OptionError
                raise error(f"{name} must have shape ({wanted}) after any batch axis, not {tuple(shape)}")
        return sizes

    def _system(self, data: Any, backend: str) -> tuple[System, bool]:
        data = as_tensor(data).to(self.design)
        sizes, given = self._sizes(data), self._given()
        gradient = torch.is_grad_enabled() and any(value.requires_grad for value in leaves((given, data)))
        if backend == "fused" and gradient:
            raise OptionError("backend='fused' gives no gradients")
        batch, periods, series, states = sizes.get("b", 1), sizes["t"], sizes["n"], sizes["m"]
        blocks = {}
        for name, value in given.items():
            axes = self._axes(name)
            value = value.expand(batch, *value.shape[-len(axes) :])
            value = value if axes[0] == "t" else value[:, None]
            blocks[name] = value if value.ndim == 4 else value[..., None]
        flags = data.new_tensor(self.diffuse)
        blocks["initial_cov"] = self._initial_cov(blocks, flags)[:, None]

        diffuse = flags.nonzero()[:, 0].tolist()
        layout = Layout(states, series + states, len(diffuse) + sizes.get("k", 0))
        for state in range(states):
            layout.add(Part.LOADINGS, series + state, state)
        for effect, state in enumerate(diffuse):
            layout.add(Part.INITIAL, state, states + effect)
        tensors = _enter(layout, blocks, len(diffuse), periods, gradient)
        integrated = layout.effects if self.likelihood == "diffuse" else len(diffuse)
        system = System(layout, data.expand(batch, -1, -1), *tensors, integrated, self.concentrate)
        fused = use_fused(backend, data.device, faster=not gradient)
        return replace(system, fused=fused), "b" in sizes

    def _initial_cov(self, blocks: dict[str, Tensor], flags: Tensor) -> Tensor:
        """Give each diffuse state a finite variance too.

        That changes no result, since a flat distribution plus a normal one is flat. But it lets a series without
        noise be observed in the first period.
        """
        known, shocks = outer(1 - flags, 1 - flags), blocks["state_cov"][:, 0]
        if "initial_cov" in blocks:
            cov = blocks["initial_cov"][:, 0] * known
        else:
            cov = stationary_covariance(blocks["transition"][:, 0] * known, shocks * known)
        # Any size is right, but one far above the model's variances would round them away.
        size = diagonal(shocks).detach().amax(-1, keepdim=True)
        if "observation_var" in blocks:
            size = size.where(size > 0, blocks["observation_var"].detach().amax((1, 2)))
        return cov + (flags * size.where(size > 0, 1)).diag_embed()

    def _fields(self, system: System, solution: Solution, rows: Moments) -> dict[str, Tensor]:
        series, first = system.data.shape[2], system.layout.effects - self._sizes().get("k", 0)
        freedom = (~system.data.isnan()).sum((1, 2)) - system.integrated
        scale = solution.squares / freedom if self.concentrate else torch.ones_like(solution.squares)
        variance = rows.variance * scale[:, None, None, None]
        return {
            "loglik": solution.loglik,
            "scale": scale,
            "effects": solution.effects[:, first:],
            "effect_cov": solution.effect_cov[:, first:, first:] * scale[:, None, None],
            "means": rows.mean[..., series:],
            "covariances": variance[..., series:, series:],
            "signals": rows.mean[..., :series],
            "signal_variances": diagonal(variance)[..., :series],
        }


def _enter(layout: Layout, blocks: dict[str, Tensor], first: int, periods: int, dense: bool) -> tuple[Tensor, Tensor]:
    """List the nonzero entries of blocks (batch, time or 1, rows, columns); return coefficients and drivers."""
    states, constant = layout.states, layout.effects
    places = {
        "design": (Part.LOADINGS, 0),
        "transition": (Part.TRANSITION, 0),
        "state_cov": (Part.ADDED, 0),
        "observation_var": (Part.NOISE, 0),
        "observation_intercept": (Part.EFFECTS, constant),
        "state_intercept": (Part.ADDED, states + constant),
        "observation_regressors": (Part.EFFECTS, first),
        "state_regressors": (Part.ADDED, states + first),
        "initial_regressors": (Part.INITIAL, states + first),
        "initial_mean": (Part.INITIAL, states + constant),
        "initial_cov": (Part.INITIAL, 0),
    }
    like = blocks["design"]
    fixed, driven = like.new_empty(len(like), 0), like.new_empty(len(like), periods, 0)
    for name, block in blocks.items():
        part, offset = places[name]
        rows, columns = ((block != 0).any(1).any(0) | dense).nonzero().unbind(1)
        values, varies = block[..., rows, columns], block.shape[1] > 1
        for number, (row, column) in enumerate(zip(rows.tolist(), columns.tolist(), strict=True)):
            sources = (ONE, driven.shape[2] + number) if varies else (fixed.shape[1] + number, ONE)
            layout.add(part, row, offset + column, *sources)
        if varies:  # A sparse system dates a move by the period that it leads into.
            driven = torch.cat([driven, values.roll(int(part in (Part.TRANSITION, Part.ADDED)), 1)], 2)
        else:
            fixed = torch.cat([fixed, values[:, 0]], 1)
    return fixed, driven


def _result(tree: T, loglik: Tensor, batched: bool) -> T:
    broken = ~loglik.isfinite()
    if batched:
        return tree_map(lambda part: part.masked_fill(broken.view(-1, *[1] * (part.ndim - 1)), torch.nan), tree)
    if broken[0]:
        raise DataError(
            "the likelihood is not finite: the data do not determine every diffuse state and effect (too few "
            "observations, or collinear regressors), an observation has no variance, a state that is not "
            "diffuse is not stationary, or a value is infinite"
        )
    return unbatched(tree)
