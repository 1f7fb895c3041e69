import importlib
import pkgutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchfactor
from torchfactor import TorchfactorWarning
from torchfactor.core.kernels import threads
from torchfactor.core.kernels.backend import use_fused
from torchfactor.core.kernels.launch import Kernel, load_warp
from torchfactor.core.linalg import solve_spd


def every_kernel():
    found = {}
    for module in pkgutil.walk_packages(torchfactor.__path__, "torchfactor."):
        if not module.name.endswith("__main__"):
            members = vars(importlib.import_module(module.name))
            found |= {value: name for name, value in members.items() if isinstance(value, Kernel)}
    return found


KERNELS = every_kernel()


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "arch"), [(torch.float64, 80), (torch.float64, 90), (torch.float32, 80)])
@pytest.mark.parametrize("kernel", KERNELS, ids=KERNELS.values())
def test_every_kernel_compiles_for_two_generations_of_gpu(kernel, dtype, arch):
    assert kernel.examples
    for constants in kernel.examples:
        assert f".target sm_{arch}" in compiled_for_cuda(kernel.specialise(constants, dtype).module, arch)


def compiled_for_cuda(module, arch):
    """Return the PTX, which is kept in Warp's cache under the hash of its source."""
    warp = load_warp()
    folder = Path(warp.config.kernel_cache_dir, "ptx", f"{module.get_module_hash().hex()[:24]}-sm{arch}")
    if not (folder / "done").exists():
        warp.compile_aot_module(module, arch=arch, module_dir=folder, use_ptx=True)
        (folder / "done").touch()
    return next(folder.glob("*.ptx")).read_text()


def crash(device):
    raise RuntimeError("no driver")


@pytest.mark.parametrize(("check", "reason"), [(lambda device: False, "disagree"), (crash, "no driver")])
def test_a_failed_self_check_warns_once_and_the_tensor_path_takes_over(check, reason):
    gpu = torch.device("cuda", 0)
    with pytest.warns(TorchfactorWarning, match=reason):
        assert not use_fused("fused", gpu, check)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not use_fused("auto", gpu, check)
    assert use_fused("auto", gpu, lambda device: True)
    assert use_fused("auto", torch.device("cpu"), check)


@pytest.mark.parametrize("openmp", [True, False])
def test_launches_split_over_threads_and_come_from_several(openmp, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if not openmp:
        monkeypatch.setenv("TORCHFACTOR_OPENMP", "0")
        monkeypatch.setattr(threads, "_openmp_parallel", lambda: pytest.fail("OpenMP was turned off"))
    roots = torch.randn(4, 30_001, 2, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    matrices = roots @ roots.mT + torch.eye(2)
    with ThreadPoolExecutor(4) as pool:
        solved = list(pool.map(lambda a, b: solve_spd(a, b, fused=True), matrices, roots))
    assert_close(matrices @ torch.stack(solved), roots)
    with pytest.raises(ZeroDivisionError):
        threads.in_parallel(lambda number: 1 / number, 3)


def test_starting_the_kernels_prints_nothing():
    code = "import torch, torchfactor; assert torchfactor.PCA().fit(torch.eye(5), device='cpu').backend == 'fused'"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert result.stdout + result.stderr == ""
