"""Fixtures for the devices present and for the third-party data, and seeded property tests."""

import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.cuda.build import HAS_COMPILER
from tests.cuda.pretend import failed_kernels, pretend_cuda

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def settled_memory():
    """Keep the collector off torch's objects, as the command does in a process of its own."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def gpus():
    """Pretend GPUs. A kernel that falls back to the CPU fails the test."""
    if not HAS_COMPILER:
        pytest.skip("the pretend GPUs need g++")
    with pretend_cuda() as pretend:
        yield pretend
        assert not failed_kernels()


@pytest.fixture(params=["cpu", pytest.param("pretend", marks=pytest.mark.slow), *["cuda"] * torch.cuda.is_available()])
def device(request):
    if request.param == "pretend":
        request.getfixturevalue("gpus")
        return "cuda"
    return request.param


@pytest.fixture
def many_iterations(request):
    """The pretend device has the CPU's arithmetic at a hundredth of its speed, so it takes only the first few."""
    return 10 if request.node.callspec.params["device"] == "pretend" else 500


@pytest.fixture
def gpu(request):
    """A real GPU if there is one, and otherwise a pretend one."""
    if not torch.cuda.is_available():
        request.getfixturevalue("gpus")
    return "cuda"


@pytest.fixture(params=["fused", "tensor"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("TORCHFACTOR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHFACTOR_DATA does not name the folder of third-party data")
    return Path(folder)
