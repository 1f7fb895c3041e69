"""What every kernel must pass in place of a run on a GPU."""

import warnings

import pytest
import torch

from tests.cuda import build, sanitize
from tests.cuda.budget import measure
from tests.cuda.catalogue import BUDGETS, KERNELS, TINY
from torchfactor.core.kernels.spec import PACKAGE, Specialisation

needs_compiler = pytest.mark.skipif(not build.HAS_COMPILER, reason="it needs g++")
pytestmark = pytest.mark.slow


def on_cuda(kernel, constants, dtype=torch.float64):
    return Specialisation(kernel, tuple(constants.items()), dtype, True)


def test_every_header_belongs_to_a_kernel_and_every_kernel_has_a_tiny_use():
    used = {PACKAGE / path for kernel in KERNELS.values() for path in kernel.files()}
    assert set(PACKAGE.rglob("*.h")) == used
    assert TINY.keys() == KERNELS.keys()


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_compiles_for_two_generations_of_gpu_in_both_types(name):
    first, *others = KERNELS[name].examples
    for constants, dtype, arch in [(first, torch.float32, 90), *((c, torch.float64, 80) for c in (first, *others))]:
        text = build.ptx(on_cuda(KERNELS[name], constants, dtype), arch)
        assert f".target sm_{arch}" in text and f".entry {name}_" in text


@pytest.mark.skipif(not build.HAS_PTXAS, reason="it needs ptxas, from the CUDA toolkit")
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_has_a_whole_team_and_keeps_its_numbers_in_registers(name):
    kernel = KERNELS[name]
    assert kernel.team >= 32 and kernel.team % 32 == 0
    found = [build.resources(on_cuda(kernel, constants)) for constants in kernel.examples]
    assert found[0].registers and not found[0].spilled, found
    assert all(needs.stack < 1024 for needs in found), found


@needs_compiler
@pytest.mark.parametrize("check", sanitize.CHECKS)
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_clean_under_the_sanitizers(name, check):
    with sanitize.recording() as launches, warnings.catch_warnings(action="ignore"):
        TINY[name]()
    own = [launch for launch in launches if launch.spec.name == name]
    assert own
    for launch in own[:6]:
        assert not (found := sanitize.complaints(launch, check)), found


@needs_compiler
@pytest.mark.parametrize("name", BUDGETS)
def test_work_stays_within_its_budget(name):
    budget = BUDGETS[name]
    cost = measure(budget)
    assert cost.ledger.kernels
    assert cost.ledger.launches <= budget.launches, cost.ledger.operators.most_common(20)
    assert budget.host_reads is None or cost.ledger.waits.total() <= budget.host_reads, cost.ledger.waits
    assert budget.panels_moved is None or cost.panels_moved <= budget.panels_moved, cost.ledger.bytes.most_common(10)
    assert cost.coalesced > 0.9
    assert not cost.ledger.atomic
