"""The search over numbers of groups and factors (Camacho and Lopez-Buenache 2021, Algorithms 2 and 2').

A candidate has a number of groups and of common factors. The ranks of its groups need no candidates of their
own, because every step prices them all.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchfactor.core.kernels.kernel import steps_per_launch
from torchfactor.core.random import Streams
from torchfactor.core.trees import concatenate, put, take
from torchfactor.models.common.components import principal_components
from torchfactor.models.grouped.separation import completed_likelihoods, naming_cost
from torchfactor.models.grouped.starts import Partitions, match_ranks, merged, shared_directions
from torchfactor.models.grouped.state import Assessment, Candidates, Pool, State, firmness, leading
from torchfactor.models.grouped.step import MOST_ROUNDS, RESTART, assess, converge, kernel_arguments, warm

# Every candidate is first fitted roughly. Those then within a share of their panel's best PIC get the further
# starts, or are fitted closely.
ROUGH_TOL, CLOSE_TOL, SCALE_TOL = 2e-3, 1e-4, 1e-2
NEAR_FOR_STARTS, NEAR_FOR_CLOSE = 0.05, 0.01
WARMING_STEPS = 3
STARTS_BEFORE_PRUNING = 4
# A further start takes about this many steps, and the random numbers of so many starts are uploaded together.
USUAL_STEPS, STARTS_AT_ONCE = 8, 16
# Groups are clear-cut, and need no further starts, when this share of the series has this firmness.
CLEAR_SHARE, CLEAR_FIRMNESS = 0.97, 0.15
# PICs this close are equal, and the earlier, simpler candidate wins.
TIE = 1e-7
# The model that scales the penalty gives each series this many factors, if the options allow.
AMPLE_FACTORS = 8


@dataclass(frozen=True)
class Space:
    """The models to choose among.

    Attributes:
        groups: the numbers of groups, rising.
        common: the numbers of common factors, rising.
        low: the least rank of each group.
        high: the greatest.
        smallest: the fewest series of a group.
    """

    groups: range
    common: range
    low: tuple[int, ...]
    high: tuple[int, ...]
    smallest: int

    @property
    def free_ranks(self) -> bool:
        return self.low != self.high

    @property
    def is_one_model(self) -> bool:
        return len(self.groups) == len(self.common) == 1 and not self.free_ranks

    @property
    def width(self) -> int:
        """Columns in a block of factors. At the start a group's block must also hold the common factors."""
        room = 0 if self.free_ranks else max(self.common[0], len(self.common) > 1)
        return max(self.common[-1], max(self.high) + room)


class Fitted(NamedTuple):
    """Fitted candidates."""

    candidates: Candidates
    state: State
    pic: Tensor  # (batch,) infinite where the fit broke down
    clear: Tensor  # (batch,) whether the groups are clear-cut
    n_groups: Tensor  # (batch,)

    @property
    def n_common(self) -> Tensor:
        return self.candidates.high[:, 0]


@dataclass(eq=False)
class Search:
    """The search for one pool of panels. Each stage fits the candidates of all panels as one batch."""

    pool: Pool
    space: Space
    start: str
    n_starts: int
    seed: int
    prune: bool
    scale: Tensor = field(init=False)
    most_groups: Tensor = field(init=False)  # (panels,) candidates with more are out of the running

    def __post_init__(self) -> None:
        panels, space = self.pool.panels, self.space
        # All panels share one stream, so a panel's fit does not depend on its place in the batch. Its
        # draws are few, and cheaper to upload than to make on a GPU.
        self.streams = Streams.seeded(self.seed, 1, "cpu", panels.values.dtype)
        self.partitions = Partitions(
            panels, self.start, space.groups[-1], max(*space.low, space.smallest), self.streams
        )
        self.scale = panels.values.new_zeros(len(panels.values))
        self.in_sample = panels.in_sample()
        self.first_draws = self._draws(0).to(self.scale.device)
        self.most_groups = torch.full_like(panels.lengths, space.groups[-1])
        if self.start == "kmeans" and space.common[-1]:
            count = min(space.common[-1], panels.values.shape[1])
            components = principal_components(panels, count)[0]
            self.components = torch.nn.functional.pad(components, (0, space.width - count))

    def run(self, scale: Tensor | None, earlier: Tensor | None = None) -> tuple[Fitted, Tensor]:
        """Return each panel's best candidate, and the PICs (panels, groups, common), NaN where not tried.

        The `scale` (panels,) of the penalty is estimated if it is None. The `earlier` groups (panels, series) of
        another fit are the first start of the candidates that have as many groups.
        """
        space, size = self.space, len(self.scale)
        panel = torch.arange(size, device=self.scale.device).repeat(len(space.groups))
        n_groups = panel.new_tensor(space.groups).repeat_interleave(size)
        groups = self.partitions.draw(panel, n_groups, 0)
        if scale is not None:
            self.scale = scale
        elif not space.is_one_model:
            self.scale = self._large_model(groups[-size:])
        if earlier is not None:
            groups = earlier[panel].where((earlier.amax(1)[panel] + 1 == n_groups)[:, None], groups)
        fitted = self._first_fits(panel, n_groups, groups)
        if len(space.common) > 1:
            fitted = self._add_common_factors(fitted)
        starts, everyone = range(1, self.n_starts), torch.ones_like(self.scale, dtype=torch.bool)
        if self.prune and len(space.groups) > 1:
            fitted = self._with_merger(fitted)
            # Groups that are not there are never clear-cut, and would use up all the starts.
            self._restart(fitted, everyone, starts[:STARTS_BEFORE_PRUNING])
            self._prune(fitted)
            if self._restart(fitted, everyone, starts[STARTS_BEFORE_PRUNING:]):
                self._restart(fitted, self._prune(fitted), starts)
        else:
            self._restart(fitted, everyone, starts)
        near = self._near(fitted, NEAR_FOR_CLOSE) if not space.is_one_model else panel[:0]
        if len(near):
            put(fitted, near, self._fit(*take(fitted[:2], near), 0, CLOSE_TOL))
        table = fitted.pic.new_full((size, space.groups[-1], space.common[-1] + 1), torch.nan)
        cells = (fitted.candidates.panel * table.shape[1] + fitted.n_groups - 1) * table.shape[2] + fitted.n_common
        table.view(-1).scatter_reduce_(0, cells, fitted.pic, "amin", include_self=False)
        return take(fitted, self._best(fitted)), table

    def _large_model(self, groups: Tensor) -> Tensor:
        """Return the mean squared residual with the most groups, each with the most factors.

        This scales the penalty. The paper's footnote 8 adds the most common factors on top; that model soaks
        up so much noise that the PIC then gives small groups too many factors. Here common factors only make
        up the number where the groups may have few.
        """
        space, panel = self.space, torch.arange(len(groups), device=groups.device)
        lengths, series = self.pool.panels.lengths, groups.shape[1]
        seen = self.pool.panels.counts.sum(1) / (lengths * series)
        size = lengths.clamp_max(series // space.groups[-1]) * seen
        room = (size / 2).long()
        own = room[:, None].clamp(panel.new_tensor(space.low), panel.new_tensor(space.high))
        wanted = room.clamp_max(max(AMPLE_FACTORS, space.common[-1]))
        common = (wanted - own.amax(1)).clamp(space.common[0], space.common[-1])
        ranks = torch.cat([common[:, None], own], 1)
        candidates = Candidates(panel, ranks, ranks, torch.full_like(panel, space.smallest), self.scale)
        state = State(self._noise(panel), groups, ranks)
        # In a small panel the factors use up many degrees of freedom. Those beyond a quarter are corrected for.
        used = (common + own.amax(1)).minimum(room).to(self.scale.dtype) / size
        # So are missing cells beyond a tenth: they lower the mean square, but not what a spare factor gains.
        correction = (0.75 / (1 - used)).clamp_min(1) * (0.9 / seen).clamp_min(1)
        return self._fit(candidates, state, 1, SCALE_TOL).pic * correction

    def _first_fits(self, panel: Tensor, n_groups: Tensor, groups: Tensor) -> Fitted:
        fewest = self.space.common[0]
        candidates = self._candidates(panel, n_groups, fewest)
        state = State(self._noise(panel), groups, candidates.high)
        if fewest and self.start == "kmeans":
            state.factors[:, 0] = self.components[panel]
        elif fewest:
            wide = self._widened(self._candidates(panel, n_groups, 0), state, WARMING_STEPS)
            state.factors[:, 0, :, :fewest] = shared_directions(wide, fewest, self.pool.panels.fused)
        return self._fit_afresh(candidates, state)

    def _add_common_factors(self, fitted: Fitted) -> Fitted:
        """Add one common factor at a time to each candidate, for as long as that lowers its PIC."""
        rounds, lowered = [fitted], torch.ones_like(fitted.clear)
        for count in self.space.common[1:]:
            # With one group, a common factor is merely one more of that group's.
            full = fitted.state.ranks[:, 1] == fitted.candidates.high[:, 1]
            growing = (lowered & (full | (fitted.n_groups > 1))).nonzero()[:, 0]
            if not len(growing):
                break
            parents = take(fitted, growing)
            fitted = self._with_common_factors(parents, count)
            rounds.append(fitted)
            lowered = fitted.pic < parents.pic * (1 - CLOSE_TOL)
        return concatenate(rounds)

    def _with_common_factors(self, parents: Fitted, count: int) -> Fitted:
        panel, state = parents.candidates.panel, parents.state
        candidates = self._candidates(panel, parents.n_groups, count)
        if self.start == "kmeans":
            state = State(self._noise(panel), self.partitions.draw(panel, parents.n_groups, 0), state.ranks)
            state.factors[:, 0] = self.components[panel]
            return self._fit_afresh(candidates, state)
        if not self.space.free_ranks:
            state = self._widened(parents.candidates, self._perturbed(state, panel), WARMING_STEPS)
        direction = shared_directions(state, 1, self.pool.panels.fused)[..., 0]
        state = self._perturbed(state, panel)
        state.factors[:, 0, :, count - 1] = direction
        return self._fit(candidates, state, 1, ROUGH_TOL)

    def _with_merger(self, fitted: Fitted) -> Fitted:
        """Add a candidate that joins two groups of the best, which may owe its lead to a poor start of the others."""
        best = take(fitted, self._best(fitted))
        groups, alike = merged(best.state)
        split = ((alike | ~best.clear) & (best.n_groups > 2)).nonzero()[:, 0]
        if not len(split):
            return fitted
        best, groups = take((best, groups), split)
        present = leading(best.n_groups, len(self.space.high) + 1)
        candidates = best.candidates._replace(low=best.candidates.low * present, high=best.candidates.high * present)
        state = State(self._noise(candidates.panel), groups, candidates.high)
        state.factors[:, 0] = best.state.factors[:, 0]
        return concatenate([fitted, self._fit(candidates, state, WARMING_STEPS, ROUGH_TOL)])

    def _prune(self, fitted: Fitted) -> Tensor:
        """Lower each panel's number of groups to that with the best ICL; return which panels (panels,) lost some."""
        size, most = len(self.scale), self.space.groups[-1]
        best = take(fitted, self._best(fitted))
        each = _lowest(fitted.pic, fitted.candidates.panel * most + fitted.n_groups - 1, size * most)
        partitions = fitted.state.groups[each].unflatten(0, (size, most))
        scores = completed_likelihoods(self.pool.panels, best.state, partitions, self.scale)
        # The most groups are those that the PIC chooses if each bit of their names costs half a loading.
        pic, cells = fitted.pic[each].view(size, most), self.pool.panels.lengths.to(scores.dtype) * partitions.shape[2]
        price = self.scale * cells.log() / cells / math.log(4)
        bound = (pic + price[:, None] * naming_cost(partitions, most, pic.dtype)).argmin(1) + 1
        allowed = leading(bound.minimum(best.n_groups), most)
        kept = scores.nan_to_num(torch.inf).where(allowed, torch.inf).argmin(1) + 1
        self.most_groups = kept.where(kept < best.n_groups, self.most_groups)
        return kept < best.n_groups

    def _restart(self, fitted: Fitted, wanted: Tensor, starts: range) -> bool:
        """Try further starts for the `wanted` panels where they may matter; return whether any did better."""
        panel = fitted.candidates.panel
        leaders = self._best(fitted)
        settled, lowest = fitted.clear[leaders] | ~wanted, fitted.pic[leaders]
        doubtful = ~settled[panel] & (fitted.n_groups > 1)
        changed = False
        for number in starts:
            near = self._near(fitted, _share_for_start(number))
            near = near[doubtful[near]]
            if not len(near):
                break
            best = take(fitted, near)
            if self.pool.panels.fused and self._fits_one_launch(best):
                again = self._restart_by_kernel(best, lowest[best.candidates.panel], range(number, starts.stop))
                changed |= bool((again.pic < fitted.pic[near]).any())
                put(fitted, near, again)
                break
            groups = self.partitions.vary(panel[near], best.n_groups, best.state.groups, number)
            state = State(self._noise(panel[near], number), groups, best.state.ranks)
            state.factors[:, 0] = best.state.factors[:, 0]
            again = self._fit(best.candidates, state, 1, ROUGH_TOL)
            better = (again.pic < best.pic * (1 - TIE)).nonzero()[:, 0]
            put(fitted, near[better], take(again, better))
            changed |= len(better) > 0
        return changed

    def _fits_one_launch(self, best: Fitted) -> bool:
        work = kernel_arguments(self.pool, best.candidates, best.state)["work"]
        return steps_per_launch(work, len(best.pic), best.pic.device) >= USUAL_STEPS

    def _restart_by_kernel(self, best: Fitted, rival: Tensor, starts: range) -> Fitted:
        """Do what `_restart` does in a launch for each start. `rival` (batch,) is the lowest PIC of the panel."""
        panel, n_groups, state = best.candidates.panel, best.n_groups, best.state
        residuals = rival.new_zeros(*state.groups.shape, state.ranks.shape[1] - 1)
        given = kernel_arguments(self.pool, best.candidates, state) | state._asdict()
        given |= {"rival": rival, "residuals": residuals, "panels": panel, "n_candidates": len(panel), "tie": TIE}
        given |= {"least_size": self.partitions.least_size, "max_iter": MOST_ROUNDS, "tol": ROUGH_TOL}
        given["work"] *= USUAL_STEPS
        pic, earlier = best.pic.clone(), torch.empty_like(best.pic)
        for first in range(0, len(starts), STARTS_AT_ONCE):
            numbers = starts[first : first + STARTS_AT_ONCE]
            noises = torch.cat([self._draws(number) for number in numbers]).to(panel.device)
            deals = torch.stack([self.partitions.deal(number) for number in numbers]).to(panel.device)
            for number, noise, deal in zip(numbers, noises, deals, strict=True):
                fresh = self.partitions.draw(panel, n_groups, number) if self.partitions.is_fresh(number) else None
                pic, earlier, near = earlier, pic, _share_for_start(number)
                RESTART(pic=pic, earlier=earlier, fresh=fresh, noise=noise, deal=deal, near=near, **given)
        clear = self._clear(best.candidates, Assessment(state, residuals[:, :0], residuals), n_groups)
        return best._replace(pic=pic, clear=clear.where(pic < best.pic, best.clear))

    def _candidates(self, panel: Tensor, n_groups: Tensor, n_common: int) -> Candidates:
        present = leading(n_groups + 1, len(self.space.high) + 1)
        low, high = (panel.new_tensor([n_common, *own]) * present for own in (self.space.low, self.space.high))
        return Candidates(panel, low, high, torch.full_like(panel, self.space.smallest), self.scale[panel])

    def _near(self, fitted: Fitted, share: float) -> Tensor:
        panel = fitted.candidates.panel
        near = fitted.pic <= fitted.pic[self._best(fitted)][panel] * (1 + share)
        return (near & (fitted.n_groups <= self.most_groups[panel])).nonzero()[:, 0]

    def _best(self, fitted: Fitted) -> Tensor:
        panel = fitted.candidates.panel
        return _lowest(fitted.pic.where(fitted.n_groups <= self.most_groups[panel], torch.inf), panel, len(self.scale))

    def _draws(self, number: int) -> Tensor:
        """Draw a start's random factors (1, blocks, time, width) period by period, so that padding changes none."""
        shape = (self.in_sample.shape[1], len(self.space.high) + 1, self.space.width)
        return self.streams.fork(f"factors {number}").normal(*shape).transpose(1, 2).contiguous()

    def _noise(self, panel: Tensor, number: int = 0) -> Tensor:
        return (self._draws(number).to(panel.device) if number else self.first_draws) * self.in_sample[panel, None]

    def _perturbed(self, state: State, panel: Tensor) -> State:
        """Add a trace of noise to the groups' factors: a column that is zero would stay so."""
        trace = 1e-3 * self.first_draws
        trace[:, 0] = 0
        return state._replace(factors=torch.addcmul(state.factors, trace, self.in_sample[panel, None]))

    def _widened(self, candidates: Candidates, state: State, steps: int) -> State:
        """Give each group all the orthonormal factors that its block holds."""
        ranks = candidates.high.clone()
        ranks[:, 1:] = ranks[:, 1:].sign() * self.space.width
        wide = candidates._replace(low=ranks, high=ranks)
        return assess(self.pool, wide, warm(self.pool, wide, state, steps), move=False)[0].state

    def _fit_afresh(self, candidates: Candidates, state: State) -> Fitted:
        """Fit candidates whose groups have no factors yet."""
        if len(set(self.space.high)) == 1:
            return self._fit(candidates, state, WARMING_STEPS, ROUGH_TOL)
        ranks = candidates.high.clone()
        ranks[:, 1:] = max(self.space.high)
        state = warm(self.pool, candidates._replace(low=ranks, high=ranks), state, WARMING_STEPS)
        return self._fit(candidates, match_ranks(state, self.space.high), 0, ROUGH_TOL)

    def _fit(self, candidates: Candidates, state: State, warming: int, tol: float) -> Fitted:
        found, pic = converge(self.pool, candidates, state, warming, tol)
        n_groups, pic = candidates.high[:, 1:].count_nonzero(1), pic.nan_to_num(torch.inf, torch.inf)
        return Fitted(candidates, found.state, pic, self._clear(candidates, found, n_groups), n_groups)

    def _clear(self, candidates: Candidates, found: Assessment, n_groups: Tensor) -> Tensor:
        firm = firmness(found, self.pool.panels.squares[candidates.panel]) >= CLEAR_FIRMNESS
        return (firm.sum(1) >= CLEAR_SHARE * firm.shape[1]) & (n_groups > 1)


def _share_for_start(number: int) -> float:
    """As the starts go by, less is left to gain, so only candidates ever nearer to the lowest PIC get them."""
    return max(NEAR_FOR_CLOSE, NEAR_FOR_STARTS * min(1, 4 / number))


def _lowest(values: Tensor, panel: Tensor, size: int) -> Tensor:
    """Find the position (size,) of each panel's lowest value."""
    least = values.new_full((size,), torch.inf).scatter_reduce(0, panel, values, "amin")
    positions = torch.arange(len(values), device=values.device)
    positions = positions.masked_fill(values > least[panel] * (1 + TIE), len(values))
    return panel.new_full((size,), len(values)).scatter_reduce(0, panel, positions, "amin")
