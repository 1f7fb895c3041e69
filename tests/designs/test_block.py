import pytest
import torch
from torch.testing import assert_close

from torchfactor import Streams, TorchfactorError
from torchfactor.designs.block import BlockDesign


def test_errors_are_scaled_as_in_the_paper_and_correlated_within_blocks_only():
    design = BlockDesign(n_periods=20_000, n_series=6, block_size=3, n_factors=2)
    found = design.simulate(Streams.seeded(0, 1))
    truth = {name: values[0] for name, values in found.truth.items()}
    common = truth["factors"] @ truth["loadings"].T
    ratio = truth["idiosyncratic_var"] / common.square().mean(0)
    assert ((ratio > 0.2 / 0.6) & (ratio < 7)).all()  # beta / (1 - beta - gamma) at the ends of their range
    rest = found.data[0] - common
    slopes = truth["block_factors"].T @ rest / design.n_periods
    own = torch.tensor(design.blocks) == torch.arange(2)[:, None]
    assert slopes[~own].abs().max() < 0.08 < slopes[own].abs().mean()
    errors = (rest - truth["block_factors"] @ (slopes * own)) / truth["idiosyncratic_var"].sqrt()
    assert_close(errors.T.cov(), torch.eye(6).double(), atol=0.04, rtol=0)


def test_without_block_factors_the_common_share_averages_a_half():
    found = BlockDesign(block_factors=False, missing=0.2).simulate(Streams.seeded(0, 100))
    common = found.truth["factors"] @ found.truth["loadings"].mT
    assert float((common.square().sum(1) / found.truth["complete"].square().sum(1)).mean()) == pytest.approx(
        0.5, abs=0.02
    )
    assert float(found.data.isnan().double().mean()) == pytest.approx(0.2, abs=0.005)


def test_a_replication_does_not_depend_on_its_batch():
    design = BlockDesign(n_periods=13, n_series=15, n_factors=3)
    assert torch.equal(design.simulate(Streams.seeded(1, 9)).data[7], design.simulate(Streams.seeded(1, [7])).data[0])


@pytest.mark.parametrize(("options", "message"), [({"n_series": 21}, "multiple"), ({"margin": 0.1}, "margin")])
def test_impossible_options(options, message):
    with pytest.raises(TorchfactorError, match=message):
        BlockDesign(**options)
