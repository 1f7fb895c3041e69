"""First guesses at the groups and at the common factors.

Groups come from k-means, on the series (Camacho and Lopez-Buenache 2021) or on their spectral embedding (Ng, Jordan
and Weiss 2002). `points` has a row for each series; blocks of factors are laid out as in `state`.
"""

from typing import Any

import torch
from torch import Tensor

from torchfactor.core.eigen import leading_eigen
from torchfactor.core.kernels.kernel import Kernel
from torchfactor.core.linalg import orthonormalise, symmetric
from torchfactor.core.random import Streams
from torchfactor.models.common.panels import Panels
from torchfactor.models.grouped.state import State, leading, membership

EMBED = Kernel(
    "embed_series",
    "models/grouped/kernels/embedding.h",
    reads=("values", "squares"),
    writes=("image",),
    tables=("chosen:word", "start"),
    sizes=("periods", "series", "n_chosen", "columns"),
    settings=("steps",),
)
KMEANS = Kernel(
    "cluster_series",
    "models/grouped/kernels/kmeans.h",
    reads=("panel:word", "count:word"),
    writes=("groups:word",),
    tables=("points", "draws"),
    sizes=("series", "dimensions", "most", "tries"),
    settings=("spectral", "extra", "least", "lloyd_steps"),
)
# Correlating each series with at most this many others keeps the cost linear in their number.
_LANDMARKS = 256
_SPARE_COLUMNS, _POWER_STEPS = 4, 5
_LLOYD_STEPS, _FIRST_TRIES = 8, 4
# Further starts look at up to this many eigenvectors more than there are groups. That varies them far more
# than new seeds do.
_EXTRA_DIMENSIONS = 4
# Two groups' factors are alike if their mean squared canonical correlation passes this.
_ALIKE = 0.5


class Partitions:
    """Starting groups for each panel, by k-means on the series themselves or on their spectral embedding."""

    def __init__(self, panels: Panels, start: str, most_groups: int, least_size: int, streams: Streams) -> None:
        self.spectral, self.least_size, self.streams = start == "spectral", least_size, streams
        self.most_groups, self.points, self.fused = most_groups, panels.values.mT, panels.fused
        if self.spectral and most_groups > 1:
            count = min(most_groups + _EXTRA_DIMENSIONS, panels.values.shape[-1], _LANDMARKS)
            self.points = spectral_embedding(panels, count, streams.fork("embedding")).mT.contiguous().mT

    def draw(self, panel: Tensor, n_groups: Tensor, number: int) -> Tensor:
        """Return the start with this number (batch, series), for panels (batch,) and their numbers of groups."""
        _, series, dimensions = self.points.shape
        groups = panel.new_empty(len(panel), series)
        extra = 1 + (number - 1) % _EXTRA_DIMENSIONS if number else 0
        tries = _FIRST_TRIES if self.spectral and not number else 1
        draws = self.streams.fork(f"start {number}").uniform(tries * self.most_groups)[0].to(panel.device)
        if self.fused:
            given: dict[str, Any] = {
                "series": series,
                "dimensions": dimensions,
                "most": self.most_groups,
                "tries": tries,
            }
            given |= {"spectral": self.spectral, "extra": extra, "least": self.least_size, "lloyd_steps": _LLOYD_STEPS}
            work = series * dimensions * self.most_groups * tries * _LLOYD_STEPS
            KMEANS(panel=panel, count=n_groups, groups=groups, points=self.points.mT, draws=draws, work=work, **given)
            return groups
        groups.zero_()
        for count in n_groups[n_groups > 1].unique().tolist():
            members = n_groups == count
            distinct, copies = panel[members].unique(return_inverse=True)
            groups[members] = self._cluster(self.points[distinct], draws[: tries * count].view(tries, count), extra)[
                copies
            ]
        return groups

    def vary(self, panel: Tensor, n_groups: Tensor, groups: Tensor, number: int) -> Tensor:
        """Return a further start: a new clustering, or the best `groups` so far with half the series reassigned."""
        if self.is_fresh(number):
            return self.draw(panel, n_groups, number)
        chosen, draws = self.deal(number).to(groups.device)
        varied = (draws * n_groups[:, None]).long().minimum(n_groups[:, None] - 1).where(chosen < 0.5, groups)
        large = membership(varied, self.most_groups).sum(1) >= self.least_size
        return varied.where((large.sum(1) == n_groups)[:, None], groups)

    @staticmethod
    def is_fresh(number: int) -> bool:
        """Say whether the further start with this number is a new clustering."""
        return number <= _EXTRA_DIMENSIONS or number % 3 == 0

    def deal(self, number: int) -> Tensor:
        """Draw the numbers (2, series) that decide whether each series is reassigned, and where to."""
        return self.streams.fork(f"deal {number}").uniform(2, self.points.shape[1])[0]

    def _cluster(self, points: Tensor, draws: Tensor, extra: int) -> Tensor:
        count = draws.shape[1]
        if self.spectral:
            points = torch.nn.functional.normalize(points[..., : count + extra], dim=-1)
        labels, spread = kmeans(points, min(self.least_size, points.shape[1] // count), draws)
        # Tries that agree differ by rounding, which must not decide between their labellings.
        best = (spread <= spread.amin(1, keepdim=True) * (1 + 1e-5)).to(torch.uint8).argmax(1)
        return labels.take_along_dim(best[:, None, None], 1)[:, 0]


def spectral_embedding(panels: Panels, count: int, streams: Streams) -> Tensor:
    """Return leading eigenvectors (batch, series, count) of the normalised matrix of squared correlations.

    Series of one group load on the same factors with any signs, so their distances say little and their
    squared correlations a lot. The normalisation is that of Ng, Jordan and Weiss (2002).
    """
    (batch, periods, series), device = panels.values.shape, panels.values.device
    chosen = streams.uniform(series)[0].argsort()[:_LANDMARKS].sort().values.to(device)
    basis = streams.normal(len(chosen), min(count + _SPARE_COLUMNS, len(chosen)))[0].to(device)
    if panels.fused:
        image = panels.values.new_empty(batch, series, basis.shape[1])
        given: dict[str, Any] = {
            "periods": periods,
            "series": series,
            "n_chosen": len(chosen),
            "columns": basis.shape[1],
        }
        given |= {"steps": _POWER_STEPS, "work": series * len(chosen) * (periods + 2 * _POWER_STEPS * basis.shape[1])}
        EMBED(values=panels.values, squares=panels.squares, image=image, chosen=chosen, start=basis, **given)
    else:
        affinity = _affinity(panels, chosen)
        for _ in range(_POWER_STEPS):
            basis = orthonormalise(((affinity @ basis).mT @ affinity).mT)
        image = affinity @ basis
    values, rotation = leading_eigen(symmetric(image.mT @ image), count, fused=panels.fused)
    return image @ rotation * values.clamp_min(torch.finfo(values.dtype).tiny).rsqrt()[:, None]


def _affinity(panels: Panels, chosen: Tensor) -> Tensor:
    """Return the normalised squared correlations (batch, series, chosen) of all series with the chosen ones."""
    size = panels.squares.rsqrt()
    affinity = panels.values.mT @ panels.values.index_select(2, chosen)
    affinity.mul_(size[..., None]).mul_(size[:, None, chosen]).square_()
    # A series' likeness to itself would make a group of any series that resembles no other.
    affinity[:, chosen, torch.arange(len(chosen), device=chosen.device)] = 1 / len(chosen)
    tiny = torch.finfo(affinity.dtype).tiny
    rows, columns = (affinity.sum(axis, keepdim=True).clamp_min(tiny).rsqrt() for axis in (2, 1))
    return affinity.mul_(rows).mul_(columns)


def kmeans(points: Tensor, least: int, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Cluster points (batch, series, dimensions) several times, from seeds as in Arthur and Vassilvitskii (2007).

    Args:
        points: one for each series.
        least: the fewest series that each cluster must get.
        draws: (tries, clusters) uniform numbers that choose the seeds.

    Returns:
        Labels (batch, tries, series) and their sums of squared distances (batch, tries).
    """
    tries, count = draws.shape
    batch, series, _ = points.shape
    lengths = points.square().sum(-1)[..., None, None]

    def distances(centres: Tensor) -> Tensor:
        """From centres (batch, tries, k, dimensions), find (batch, series, tries, k)."""
        flat = centres.flatten(1, 2)
        partial = torch.baddbmm(flat.square().sum(-1)[:, None], points, flat.mT, alpha=-2)
        return partial.unflatten(-1, centres.shape[1:3]).add_(lengths)

    seeds, nearest = [], points.new_ones(batch, series, tries)
    for number in range(count):
        odds = nearest.cumsum(1)
        picked = (odds < draws[:, number] * odds[:, -1:]).sum(1).clamp_max(series - 1)
        seeds.append(points.take_along_dim(picked[..., None], 1)[:, :, None])
        apart = distances(seeds[-1])[..., 0].clamp_min(0)
        nearest = apart if number == 0 else nearest.minimum(apart)
    centres = torch.cat(seeds, 2)
    for _ in range(_LLOYD_STEPS):
        inside = membership(distances(centres).min(-1).indices, count).flatten(2).to(points.dtype)
        sizes = inside.sum(1).view(batch, tries, count, 1)
        means = (inside.mT @ points).view_as(centres) / sizes.clamp_min(1)
        centres = means.where(sizes > 0, centres)
    apart = distances(centres).transpose(1, 2)
    spread, labels = apart.min(-1)
    return _filled(labels, apart, least), spread.sum(-1)


def _filled(labels: Tensor, distances: Tensor, least: int) -> Tensor:
    """Where a cluster is too small, let each in turn claim the nearest series that none has claimed."""
    short = (membership(labels, distances.shape[-1]).sum(-2) < least).any(-1, keepdim=True)
    if not short.any():
        return labels
    claimed = torch.zeros_like(labels, dtype=torch.bool)
    for cluster in range(distances.shape[-1]):
        nearest = distances[..., cluster].masked_fill(claimed, torch.inf).argsort(stable=True)[..., :least]
        claimed = claimed.scatter(-1, nearest, True)
        labels = labels.scatter(-1, nearest, cluster).where(short, labels)
    return labels


def shared_directions(state: State, count: int, fused: bool) -> Tensor:
    """Return the directions (batch, time, count) nearest to all the groups' orthonormal factors.

    Left to themselves, the groups each take a common factor as one of their own, or leave a weak one among
    their spares. No step would ever move it.
    """
    _, blocks, _, width = state.factors.shape
    sizes = membership(state.groups, blocks - 1).sum(1).to(state.factors.dtype)
    # Small groups and later columns are likelier to hold noise.
    weights = sizes[..., None] ** 0.25 * torch.linspace(1, 0.8, width, dtype=sizes.dtype, device=sizes.device)
    columns, weights = state.factors[:, 1:].transpose(1, 2).flatten(2), weights.flatten(1)[..., None]
    moments = (columns.mT @ columns).mul_(weights * weights.mT)
    return columns @ (weights * leading_eigen(moments, count, fused=fused)[1])


def merged(state: State) -> tuple[Tensor, Tensor]:
    """Join the two groups whose orthonormal factors are most alike, or the two smallest if none are.

    Returns:
        The new groups, and whether (batch,) two were alike.
    """
    ranks, (_, blocks, _, width) = state.ranks[:, 1:], state.factors.shape
    columns = (state.factors[:, 1:] * leading(ranks, width)[:, :, None]).transpose(1, 2).flatten(2)
    squares = (columns.mT @ columns).square().view(-1, blocks - 1, width, blocks - 1, width).sum((2, 4))
    overlap, pair = (squares / ranks[:, None].minimum(ranks[..., None]).clamp_min(1)).triu(1).flatten(1).max(1)
    sizes = membership(state.groups, blocks - 1).sum(1).masked_fill(ranks == 0, state.groups.shape[1] + 1)
    alike, smallest = overlap > _ALIKE, sizes.argsort(stable=True)[:, :2].sort().values
    first, second = (
        torch.stack([pair // (blocks - 1), pair % (blocks - 1)], 1).where(alike[:, None], smallest).split(1, 1)
    )
    groups = first.where(state.groups == second, state.groups)
    return groups - (groups > second).long(), alike


def match_ranks(state: State, ranks: tuple[int, ...]) -> State:
    """Relabel the groups so that the higher of the given ranks go to those that gain more from them.

    The state must come from a step, which leaves each factor as long as the squares that it explains.
    """
    gains = state.factors[:, 1:, :, min(ranks) : max(ranks)].norm(dim=2).sum(-1)
    places = state.groups.new_tensor(ranks).argsort(stable=True).argsort()
    sources = gains.argsort(stable=True)[:, places]
    own = state.factors[:, 1:].take_along_dim(sources[..., None, None], 1)
    factors = torch.cat([state.factors[:, :1], own], 1)
    return State(factors, sources.argsort().gather(1, state.groups), state.ranks)
