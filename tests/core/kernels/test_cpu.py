import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

from tests.models.contract import assert_same_fit, factor_panels
from torchfactor import PCA, TorchfactorError, TorchfactorWarning
from torchfactor.core.kernels import cpu
from torchfactor.core.linalg import SOLVE, solve_spd


@pytest.mark.parametrize("openmp", [True, False])
def test_launches_split_over_threads_and_come_from_several(openmp, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if not openmp:
        monkeypatch.setenv("TORCHFACTOR_OPENMP", "0")
        monkeypatch.setattr(cpu, "_openmp_parallel", lambda: pytest.fail("OpenMP was turned off"))
    roots = torch.randn(4, 30_001, 2, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    matrices = roots @ roots.mT + torch.eye(2)
    with ThreadPoolExecutor(4) as pool:
        solved = list(pool.map(lambda a, b: solve_spd(a, b, fused=True), matrices, roots))
    assert_close(matrices @ torch.stack(solved), roots)


def test_a_kernel_that_cannot_be_built_leaves_the_fit_to_the_tensor_path(monkeypatch):
    def refuse(form):
        raise OSError("read-only file system")

    monkeypatch.setattr(cpu, "_load", refuse)
    monkeypatch.setattr(cpu, "loaded", cpu.loaded.__wrapped__)
    with pytest.warns(TorchfactorWarning, match="read-only.*WARP_CACHE_PATH") as caught:
        fit = PCA(2).fit(factor_panels(), device="cpu")
    assert (len(caught), fit.backend) == (1, "tensor")
    assert_same_fit(fit, PCA(2).fit(factor_panels(), device="cpu", backend="tensor"), 0)
    with pytest.raises(TorchfactorError, match="cannot be built"):
        PCA(2).fit(factor_panels(), device="cpu", backend="fused")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"right": torch.ones(2, 2)}, "right of small_systems must have 2 members of torch.float64"),
        ({"solution": torch.ones(2, 4, dtype=torch.float64)[:, ::2]}, "must be contiguous"),
        ({"rows": 1}, r"does not take \['rows'\]"),
    ],
)
def test_arguments_that_would_corrupt_memory_are_refused(change, message):
    tensors = {
        name: torch.ones(2, size, dtype=torch.float64) for name, size in (("matrix", 4), ("right", 2), ("solution", 2))
    }
    with pytest.raises(TypeError, match=message):
        SOLVE({"K": 2}, **tensors | {"logdet": None, "systems": 1, "columns": 1, "packed": False} | change)


@pytest.mark.slow
def test_starting_the_kernels_prints_nothing():
    code = "import torch, torchfactor; assert torchfactor.PCA().fit(torch.eye(5), device='cpu').backend == 'fused'"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert result.stdout + result.stderr == ""
