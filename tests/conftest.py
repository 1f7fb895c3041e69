"""Fixtures for the devices present and for the third-party data, and seeded property tests."""

import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return request.param


@pytest.fixture(params=["fused", "tensor"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("TORCHFACTOR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHFACTOR_DATA does not name the folder of third-party data")
    return Path(folder)
