import numpy as np
import pytest
import torch
from statsmodels.tsa.arima_process import arma_acovf

from torchfactor import Streams
from torchfactor.core.errors import OptionError
from torchfactor.core.trees import take
from torchfactor.designs.hierarchical import HierarchicalDesign

OPTIONS = {
    "block_sizes": {"z": {"p": 3, "q": 2}, "b": 4},
    "n_block_factors": {"b": 2},
    "loading_lags": 2,
    "factor_ar": [[0.5, 0.3]],
    "block_var": {"b": [0.5, 0.1]},
    "idiosyncratic_ar": {"q": -0.6},
}


def test_a_replication_depends_on_its_stream_alone():
    design = HierarchicalDesign(n_periods=20, missing=0.2, holdout=2, **OPTIONS)
    whole, part = design.simulate(Streams.seeded(0, 5)), design.simulate(Streams.seeded(0, [3]))
    torch.testing.assert_close(take(vars(whole), slice(3, 4)), vars(part), rtol=1e-14, atol=0, equal_nan=True)
    assert whole.truth["future"].shape == (5, 2, 9)
    assert 0.15 < whole.data.isnan().double().mean() < 0.25


@pytest.mark.slow
def test_the_panel_is_stationary_from_its_first_period_with_the_stated_shares():
    design = HierarchicalDesign(n_periods=3, loading_sd=0, **OPTIONS)
    simulation = design.simulate(Streams.seeded(0, 20_000))
    truth = simulation.truth
    expected = arma_acovf([1, -0.5, -0.3], [1], 3, 0.15)
    np.testing.assert_allclose((truth["factors"][:, :1] * truth["factors"]).mean(0)[:, 0], expected, rtol=0.05)
    errors = simulation.data - truth["common"]
    np.testing.assert_allclose(errors.var(0) / simulation.data.var(0), truth["variance_shares"][:3, :, -1], atol=0.025)
    assert (errors[:, 0, 3] * errors[:, 1, 3]).mean() / errors[:, 0, 3].var() == pytest.approx(-0.6, abs=0.03)
    torch.testing.assert_close(truth["common"][..., 5], truth["block_factors"][..., 3])
    assert truth["block_var"][0].tolist() == [0.3, 0.3, 0.3, 0.5, 0.1]


@pytest.mark.parametrize("sizes", [[1, 1, 1], [3, [2, 1]], [[1, 1], [[2, 2], 1]], [2] * 11])
def test_blocks_keep_their_sizes_and_order(sizes):
    design = HierarchicalDesign(block_sizes=sizes)
    tree = design._tree
    assert [len(members) for members, depth in zip(tree.members, tree.depths, strict=True) if depth == 1] == [
        HierarchicalDesign(block_sizes=[size]).n_series for size in sizes
    ]
    assert tree.owners[: tree.n_series] == tuple(sorted(tree.owners[: tree.n_series]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block_sizes": 5}, "block_sizes"),
        ({"block_sizes": [3, 0]}, "block '2'"),
        ({"factor_ar": 1.0}, "stationary"),
        ({"block_ar": {"9": 0.1}}, "not a block"),
        ({"block_var": [0.1, 0.2]}, "2 entries"),
        ({"idiosyncratic_var": 0}, "idiosyncratic_var"),
    ],
)
def test_impossible_options_are_named(options, message):
    with pytest.raises(OptionError, match=message):
        HierarchicalDesign(**options)
