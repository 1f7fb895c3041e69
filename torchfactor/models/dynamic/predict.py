"""The mean and variance of cells that were not observed, on the model's scale and in the user's order.

They are Gaussian conditional moments (Durbin and Koopman 2012, chapter 4), in the notation of `em.py`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.errors import LimitError
from torchfactor.core.slicing import slice_size
from torchfactor.core.trees import in_slices
from torchfactor.models.common.panels import Panels
from torchfactor.models.dynamic.links import latest_seen, pick
from torchfactor.models.dynamic.precision import MAX_BAND_CELLS, band_shape, solve_path
from torchfactor.models.dynamic.problem import Params, Problem, aggregate, arrange, weight_matrix
from torchfactor.models.dynamic.structure import Structure


class Bridge(NamedTuple):
    """An AR(1) error given its nearest observed values on either side. All are (batch, time, series)."""

    before: Tensor  # their periods, or any where there is none
    after: Tensor
    before_weight: Tensor
    after_weight: Tensor
    variance: Tensor  # per unit of innovation variance


def bridge(observed: Tensor, persistence: Tensor) -> Bridge:
    last, rho = observed.shape[1] - 1, persistence[:, None]
    before, after = latest_seen(observed), last - latest_seen(observed.flip(1)).flip(1)
    rows = torch.arange(last + 1, device=observed.device)[:, None]
    left = rho.pow(rows - before) * (before >= 0)
    right = rho.pow(after - rows) * (after <= last) * (observed == 0)
    left_rest, right_rest, scale = 1 - left**2, 1 - right**2, 1 - (left * right) ** 2
    variance = left_rest * right_rest / (scale * (1 - rho**2))
    return Bridge(
        before.clamp_min(0), after.clamp_max(last), left * right_rest / scale, right * left_rest / scale, variance
    )


def problem_of(data: Tensor, structure: Structure, fused: bool, lengths: Tensor | None = None) -> Problem:
    """Arrange data (batch, time, series) on the model's scale, for use at known parameters."""
    panels = Panels.of(data, lengths, fused)
    return arrange(panels, torch.zeros_like(panels.counts), structure)


def expected_cells(data: Tensor, params: Params, path: Tensor, structure: Structure) -> Tensor:
    """Fill the gaps of data (batch, time, series) from the means (batch, presample + time, size) of the path."""
    present, size = ~data.isnan(), structure.n_factors
    expected = path[:, structure.presample :, :size] @ params.loadings.mT
    if structure.autoregressive:
        errors, ends = data.where(present, 0) - expected, bridge(present, params.persistence)
        expected = expected + ends.before_weight * errors.gather(1, ends.before)
        expected = expected + ends.after_weight * errors.gather(1, ends.after)
    if structure.slow:
        totals = aggregate(path[..., size:], weight_matrix(structure, path)[:, structure.slow])
        expected[..., structure.slow] = totals[:, -data.shape[1] :]
    return data.where(present, expected)


def predict_rows(
    data: Tensor, params: Params, structure: Structure, first: Tensor, count: int, fused: bool
) -> tuple[Tensor, Tensor]:
    """Return means and variances (batch, count, series) of the rows from `first` (batch,) on, given all the data."""
    periods, depth, size, _ = band_shape(problem_of(data, structure, fused))
    cells = periods * size**2 * (depth + count + structure.window)
    if cells > MAX_BAND_CELLS:
        raise LimitError(f"{count:,} periods at once are past this model's limit; ask for fewer")
    step = slice_size(cells, data.device, "memory")
    return in_slices(lambda part: _predict(*part, structure, count, fused), (data, params, first), step)


def _predict(
    data: Tensor, params: Params, first: Tensor, structure: Structure, count: int, fused: bool
) -> tuple[Tensor, Tensor]:
    periods = data.shape[1]
    factors, size, window = structure.n_factors, structure.n_factors + len(structure.slow), structure.window
    # The band lacks covariances across long distances, so probe every unknown that the rows involve.
    offsets = torch.arange(1 - window, count, device=data.device)
    probed_rows, rows = first[:, None] + offsets + structure.presample, first[:, None] + offsets[window - 1 :]
    hit = torch.arange(periods + structure.presample, device=data.device)[:, None] == probed_rows[:, None]
    unit = torch.eye(size, dtype=torch.float64, device=data.device)
    probes = (hit[:, :, None, :, None] * unit[:, None]).flatten(3)
    solution = solve_path(problem_of(data, structure, fused), params.reordered(structure.order), probes)
    means, band, probed = (values.to(data.dtype) for values in solution[1:])
    # Covariances (batch, time, probed rows, size, size) of any period with each probed one.
    probed = probed.unflatten(-1, (-1, size)).transpose(2, 3)

    band, across = (values[:, structure.presample :, :, :factors, :factors] for values in (band, probed))
    own, column = rows[..., None].expand(-1, -1, data.shape[2]), offsets[window - 1 :, None] + window - 1

    def form(blocks: Tensor, period: Tensor, position: Tensor | int) -> Tensor:
        chosen = pick(blocks.flatten(1, 2), period * blocks.shape[2] + position)
        return torch.einsum("bnj,bhnjk,bnk->bhn", params.loadings, chosen, params.loadings)

    if structure.autoregressive:
        ends = Bridge(*(pick(values, rows) for values in bridge(~data.isnan(), params.persistence)))
        left, right = ends.before_weight, ends.after_weight
        variance = (
            form(band, own, 0)
            + left * (left * form(band, ends.before, 0) - 2 * form(across, ends.before, column))
            + right * (right * form(band, ends.after, 0) - 2 * form(across, ends.after, column))
            + 2 * left * right * form(band, ends.after, (ends.after - ends.before).clamp(0, band.shape[2] - 1))
            + ends.variance * params.noise[:, None]
        )
    else:
        variance = form(band, own, 0) + params.noise[:, None]
    if structure.slow:
        weights = weight_matrix(structure, data)[:, structure.slow].flip(0)
        among = pick(probed, probed_rows).diagonal(0, -2, -1)[..., factors:]
        windows = among.unfold(1, window, 1).unfold(2, window, 1).diagonal(0, 1, 2)
        variance[..., structure.slow] = torch.einsum("jq,bqjkh,kq->bhq", weights, windows, weights)
    return pick(expected_cells(data, params, means, structure), rows), variance * pick(data, rows).isnan()
