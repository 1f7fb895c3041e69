import itertools
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfactor import Streams
from torchfactor.designs.grouped import GroupedDesign
from torchfactor.evaluation.grouped import brier_score, episodes_found, match_groups, selection


@given(seed=st.integers(0, 999), count=st.integers(1, 5))
def test_matching_is_the_best_of_all_permutations(seed, count):
    truth, estimate = torch.randint(count, (2, 3, 17), generator=torch.Generator().manual_seed(seed))
    partners, shared = match_groups(truth, estimate, count)
    every = torch.tensor(list(itertools.permutations(range(count))))
    assert torch.equal(shared.sum(1), (every[:, truth] == estimate).sum(-1).amax(0))
    assert torch.equal(shared.sum(1), (partners.gather(1, truth) == estimate).sum(1))
    assert partners.sort().values.tolist() == [list(range(count))] * 3


def test_selection_scores_known_mistakes():
    simulation = GroupedDesign(n_periods=9, group_size=4).simulate(Streams.seeded(0, 4))
    fit = SimpleNamespace(
        groups=torch.tensor(
            [[2, 2, 2, 0, 0, 0, 0, 0, 1, 1, 1, 1], [0] * 8 + [1] * 4, [0, 0, 3, 3] + [1] * 4 + [2] * 4, [-1] * 12]
        ),
        n_groups=torch.tensor([3, 2, 4, -1]),
        n_factors=torch.tensor([2, 0, 1, -1]),
        n_group_factors=torch.tensor([[3, 4, 2, 0], [6, 3, 0, 0], [3, 3, 3, 3], [-1] * 4]),
    )
    scores = {name: values.nan_to_num(-1).tolist() for name, values in selection(fit, simulation).items()}
    assert [scores[f"groups_{kind}"] for kind in ("correct", "under", "over")] == [
        [1, 0, 0, -1],
        [0, 1, 0, -1],
        [0, 0, 1, -1],
    ]
    assert scores["misplaced"] == pytest.approx([1 / 12, 4 / 12, 2 / 12, -1])
    assert scores["structure_correct"] == [1, 0, 1, -1]
    for name in ("common_over", "rank1_under", "rank2_correct", "rank3_over"):
        assert scores[name] == [1, -1, -1, -1]
    moved = [scores[f"group{group}_{kind}"][0] for group in (1, 2, 3) for kind in ("lost", "gained")]
    assert moved == [0.25, 0, 0, 0.25, 0, 0]
    assert selection(SimpleNamespace(), simulation) == {}


def test_event_scores():
    events = torch.tensor([1, 1, 0, 1, 0, 0, 1, 1]).bool()
    probabilities = torch.tensor([[0.9, 0.6, 0.9, 0.5, 0, 0, 0.2, 0.7], [0.0] * 8])
    assert episodes_found(probabilities, events).tolist() == [2, 0]
    assert brier_score(probabilities, events).tolist() == pytest.approx([1.96 / 8, 5 / 8])
