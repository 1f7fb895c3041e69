import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from tests.models.grouped.test_model import clear_groups
from torchfactor import GroupedFactor, TorchfactorError, TorchfactorWarning
from torchfactor.models.common.panels import Panels
from torchfactor.models.grouped.separation import completed_likelihoods
from torchfactor.models.grouped.starts import merged
from torchfactor.models.grouped.state import State


def ungrouped(batch, periods, series, rank, noise):
    rng = np.random.default_rng(0)
    common = rng.normal(size=(batch, periods, rank)) @ rng.normal(size=(batch, rank, series))
    return torch.from_numpy(common + noise * rng.uniform(0.5, 1.5, series) * rng.normal(size=common.shape))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(10, 30, 300, 3, 1.7), (10, 60, 300, 5, 2.2), (2, 102, 1300, 8, 2.8)])
def test_an_ungrouped_panel_has_one_group_though_the_papers_pic_finds_more(shape):
    data = ungrouped(*shape)
    assert (GroupedFactor().fit(data).n_groups == 1).double().mean() >= 0.9
    assert (GroupedFactor(prune_groups=False, n_starts=1).fit(data).n_groups > 1).all()


@pytest.mark.slow
def test_unequal_groups_and_ranks_are_found():
    fits = GroupedFactor().fit([clear_groups([35, 55, 80], [2, 1, 4], common=1, seed=seed) for seed in range(20)])
    assert (fits.n_group_factors == torch.tensor([4, 1, 2, 0])).all(1).double().mean() >= 0.9


def test_the_summary_says_what_the_pic_alone_would_choose():
    fit = GroupedFactor().fit(ungrouped(1, 30, 300, 2, 1)[0])
    assert (fit.structure, int(fit.n_factors)) == ("common factors only", 2)
    assert fit.summary().facts["groups by the PIC alone"] == "4"
    assert "groups by the PIC alone" not in GroupedFactor().fit(clear_groups([20, 20], [2, 1])).summary().facts


def test_the_icl_is_its_formula_in_an_orthonormal_basis():
    rng = np.random.default_rng(0)
    data, factors = rng.normal(size=(20, 30)), rng.normal(size=(3, 20, 2))
    partitions = np.stack([np.zeros(30, int), np.arange(30) // 18, np.arange(30) % 3])
    basis = State(torch.tensor(factors)[None], torch.tensor(partitions[1:2]), torch.tensor([[1, 2, 1]]))
    scale = torch.tensor([0.5], dtype=torch.float64)
    found = completed_likelihoods(Panels.of(torch.tensor(data)[None]), basis, torch.tensor(partitions)[None], scale)[0]
    points = data.T @ np.linalg.qr(np.hstack([factors[0, :, :1], factors[1], factors[2, :, :1]]))[0]

    def term(z):
        return len(z) * (np.linalg.slogdet(z.T @ z / len(z) + 0.5 * np.eye(4))[1] - 2 * np.log(len(z) / 30)) + 4 * 5

    expected = np.array([sum(term(points[groups == s]) for s in set(groups)) for groups in partitions])
    assert_allclose(found - found[0], expected - expected[0], atol=1e-6)


@pytest.mark.parametrize(("columns", "expected"), [([0, 1, 0, 2], [0, 1, 0, 2]), ([0, 1, 2, 3], [0, 1, 2, 1])])
def test_a_merger_joins_groups_with_the_same_factors_or_else_the_smallest(columns, expected):
    factors, sizes = torch.eye(5)[[4, *columns]][None, ..., None], torch.tensor([5, 2, 4, 3])
    groups, alike = merged(State(factors, torch.arange(4).repeat_interleave(sizes)[None], torch.ones(1, 5).long()))
    assert groups[0].equal(torch.tensor(expected).repeat_interleave(sizes))
    assert bool(alike) == (len(set(columns)) < 4)


def test_a_warning_says_when_the_choice_is_the_most_allowed():
    data = clear_groups([20, 20, 20], [1, 2, 1])
    dated = pd.DataFrame(data.numpy(), pd.period_range("1990-01", periods=120, freq="M"))
    for given in (data, [dated, dated]):
        with pytest.warns(TorchfactorWarning, match="2 groups, the most allowed.*raise max_groups"):
            GroupedFactor(max_groups=2, n_starts=1).fit(given)
    with pytest.warns(TorchfactorWarning, match="lower min_group_size"):
        GroupedFactor(min_group_size=18, n_starts=1).fit(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", TorchfactorWarning)
        assert GroupedFactor(n_starts=1).fit(data).n_groups == 3
        GroupedFactor(2, n_starts=1).fit(data)
        GroupedFactor(max_groups=2, n_starts=1).fit(data[None])


def test_prune_groups_is_a_flag():
    with pytest.raises(TorchfactorError, match="prune_groups"):
        GroupedFactor(prune_groups="no")
