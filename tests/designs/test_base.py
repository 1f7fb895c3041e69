import pytest
import torch

from torchfactor import Streams
from torchfactor.core.trees import leaves
from torchfactor.designs.coincident import CoincidentDesign
from torchfactor.designs.dynamic import DynamicDesign
from torchfactor.designs.subspace import SubspaceDesign


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        DynamicDesign(n_periods=21, n_series=11, cross_correlation=0.4, serial_correlation=-0.6, missing=0.1),
        SubspaceDesign(n_periods=21),
        CoincidentDesign(n_periods=36),
    ],
    ids=lambda design: type(design).__name__,
)
def test_kernels_simulate_the_panels_of_the_tensor_path(design, device):
    streams = Streams.seeded(0, 3, device)
    streams.fused = True
    found, expected = design.simulate(streams), design.simulate(Streams.seeded(0, 3))
    tolerance = 0 if device == "cpu" else 1e-12  # A GPU fuses multiplications with additions.
    for ours, theirs in zip(leaves(found), leaves(expected), strict=True):
        torch.testing.assert_close(ours.cpu(), theirs, rtol=tolerance, atol=tolerance, equal_nan=True)
