import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfactor import Streams, TorchfactorError
from torchfactor.designs.grouped import PATTERNS, VARIANTS, GroupedDesign


def correlation(one, other):
    return float(torch.corrcoef(torch.stack([one.flatten(), other.flatten()]))[0, 1])


@pytest.mark.parametrize(
    ("variant", "odd", "even", "across", "serial"),
    [
        ("white", 1, 1, 0, 0),
        ("heteroskedastic", 1.62, 0.81, 0.3, 0),
        ("serial", 1 / 0.96, 1 / 0.96, 0.3, 0.2),
        ("dynamic", 1, 1, 0, 0),
    ],
)
def test_errors_have_the_papers_moments(variant, odd, even, across, serial, device):
    truth = GroupedDesign(variant=variant).simulate(Streams.seeded(0, 30, device)).truth
    errors = truth["complete"] - truth["common"]
    assert [float(errors[:, first::2].var()) for first in (0, 1)] == pytest.approx([odd, even], rel=0.01)
    assert correlation(errors[..., 1:], errors[..., :-1]) == pytest.approx(across, abs=0.01)
    assert correlation(errors[..., 2:], errors[..., :-2]) == pytest.approx(across**2, abs=0.01)
    assert correlation(errors[:, 1:], errors[:, :-1]) == pytest.approx(serial, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "mean", "variance", "persistence"), [("white", 0.5, 1 / 12, 0), ("dynamic", 0, 1 / 0.91, 0.3)]
)
def test_factors_and_loadings_have_the_papers_moments(variant, mean, variance, persistence):
    truth = GroupedDesign(variant=variant, group_size=20).simulate(Streams.seeded(0, 300)).truth
    assert float(truth["factors"].mean()) == pytest.approx(mean, abs=0.03)
    assert float(truth["factors"].var()) == pytest.approx(variance, rel=0.03)
    assert float(truth["group_factors"].var()) == pytest.approx(1 / (1 - persistence**2), rel=0.01)
    for paths in (truth["factors"], truth["group_factors"]):
        assert correlation(paths[:, 1:], paths[:, :-1]) == pytest.approx(persistence, abs=0.02)
    assert [float(end) for end in truth["loadings"].aminmax()] == pytest.approx([-2, 2], abs=0.01)
    means = truth["group_loadings"].view(300, 3, -1).mean((0, 2))
    assert means.tolist() == pytest.approx([0.5, 1, 1.5], abs=0.03)
    own = (truth["group_factors"][:3, :, truth["groups"][0]] * truth["group_loadings"][:3, None]).sum(-1)
    torch.testing.assert_close(truth["common"][:3], truth["factors"][:3] @ truth["loadings"][:3].mT + own)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_stated_share_of_series_miss_the_stated_periods(pattern):
    design = GroupedDesign(n_periods=250, incomplete_share=0.2, missing_pattern=pattern)
    missing = design.simulate(Streams.seeded(0, 2)).data.isnan()
    assert missing.sum(1).sort().values.tolist() == [[0] * 120 + [84] * 30] * 2
    assert not torch.equal(missing[0].any(0), missing[1].any(0))
    early, late = int(missing[:, :84].all(1).sum()), int(missing[:, -84:].all(1).sum())
    if pattern == "edges":
        assert early + late == 60
        assert min(early, late) > 15
    else:
        assert (early, late) == {"start": (60, 0), "end": (0, 60), "random": (0, 0)}[pattern]


@pytest.mark.slow
@given(variant=st.sampled_from(VARIANTS), pattern=st.sampled_from(PATTERNS), common=st.integers(0, 2))
def test_a_replication_does_not_depend_on_its_batch(variant, pattern, common):
    design = GroupedDesign(n_periods=13, group_size=7, variant=variant, missing_pattern=pattern, n_factors=common)
    among, alone = (design.simulate(Streams.seeded(0, members)).data[-1] for members in (5, [4]))
    torch.testing.assert_close(among, alone, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "options", [{"variant": "A"}, {"n_missing": 149}, {"incomplete_share": 10}, {"missing_pattern": "middle"}]
)
def test_impossible_options_are_named(options):
    with pytest.raises(TorchfactorError, match=next(iter(options))):
        GroupedDesign(**options)
