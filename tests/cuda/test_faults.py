"""Each check that stands in for a GPU must be able to fail, so each meets a fault that was put there on purpose."""

import pytest
import torch

from tests.cuda import build, sanitize
from tests.cuda.budget import Budget, measure
from tests.cuda.pretend import counting, pretend_cuda
from tests.cuda.tensors import Fault
from torchfactor import TorchfactorWarning
from torchfactor.core.errors import KernelError
from torchfactor.core.kernels import first_use, runtime, spec
from torchfactor.core.kernels.kernel import Kernel
from torchfactor.core.kernels.teams import Launch

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not build.HAS_COMPILER, reason="it needs g++")]

SOURCE = """
enum { NONE, NO_BARRIER, PAST_THE_SCRATCH, PAST_A_LOCAL, SKIPPED_BARRIER, OTHER_ANSWER, SCATTERED };
struct Work {
    Span<real> copy;
    FN Work(const Sizes& sizes, Arena& arena) : copy(arena.claim(sizes.count)) {}
};
FN void run(const Args& args, const Work& work) {
    const int n = args.count, fault = args.fault;
    real weights[2] = {1, 1};
    EACH(i, n + (fault == PAST_THE_SCRATCH)) {
        const int place = fault == SCATTERED ? i * 7 % n : i;
        work.copy[place] = args.values[place % n] * weights[fault == PAST_A_LOCAL ? 2 : 1];
    }
    if (fault != NO_BARRIER && (fault != SKIPPED_BARRIER || rank() != 5)) sync();
    EACH(i, n) args.reversed[i] = work.copy[n - 1 - i] + 50 * (fault == OTHER_ANSWER && ON_CUDA);
}
"""
NONE, NO_BARRIER, PAST_THE_SCRATCH, PAST_A_LOCAL, SKIPPED_BARRIER, OTHER_ANSWER, SCATTERED = range(7)
VALUES = torch.arange(300, dtype=torch.float64).view(3, 100)


@pytest.fixture
def kernel(monkeypatch, tmp_path):
    (tmp_path / "core").symlink_to(spec.PACKAGE / "core")
    (tmp_path / "reverse.h").write_text(SOURCE)
    monkeypatch.setattr(spec, "PACKAGE", tmp_path)
    return Kernel(
        "reverse", "reverse.h", reads=("values",), writes=("reversed",), sizes=("count",), settings=("fault",)
    )


def reverse(kernel, values, fault=NONE):
    result = torch.empty_like(values)
    kernel(values=values, reversed=result, count=100, fault=fault)
    return result


def launch(kernel, fault, device="cpu"):
    values = VALUES.to(device)
    return Launch.of(kernel, {}, {"values": values, "reversed": values * 0, "count": 100, "fault": fault}, 1, 0)


@pytest.mark.parametrize(
    ("check", "fault", "message"),
    [
        ("cuda races", NO_BARRIER, "data race.*torchfactor/reverse.h:1[25]"),
        ("cuda addresses", PAST_A_LOCAL, "stack-buffer-overflow"),
        ("cpu addresses", PAST_A_LOCAL, "stack-buffer-overflow"),
        ("cpu addresses", PAST_THE_SCRATCH, "index 100 is out of bounds"),
    ],
)
def test_the_sanitizers_find_a_fault_and_only_that(kernel, check, fault, message):
    assert not sanitize.complaints(launch(kernel, NONE), check)
    with pytest.raises(Fault, match=f"(?s){message}"):
        raise Fault(sanitize.complaints(launch(kernel, fault), check))


@pytest.mark.parametrize(("fault", "message"), [(PAST_THE_SCRATCH, "out of bounds"), (SKIPPED_BARRIER, "never reach")])
def test_the_pretend_device_stops_a_faulty_kernel(kernel, gpus, fault, message):
    launch(kernel, NONE, "cuda").run()
    with pytest.raises(Fault, match=message):
        launch(kernel, fault, "cuda").run()


@pytest.mark.parametrize(
    "stray",
    [
        lambda x: x + VALUES,
        lambda x: x + VALUES.to("cuda:1"),
        lambda x: x @ torch.eye(100, dtype=x.dtype),
        lambda x: torch.cat([x, VALUES]),
        lambda x: VALUES[x[0, :2].long()],
        lambda x: x.square().numpy(),
        lambda x: x.long() @ x.long().mT,
    ],
)
def test_the_pretend_device_refuses_what_cuda_would(gpus, stray):
    with pytest.raises(Fault):
        stray(VALUES.to("cuda"))


def test_the_ledger_counts_launches_reads_and_bytes(gpus):
    values = VALUES.to("cuda")
    with counting(gpus) as ledger:
        assert float((values * torch.tensor(2.0)).mT.sum()) == 2 * float(VALUES.sum())
        values.index_add(0, values[:, 0].long() * 0, values)
    assert (ledger.waits.total(), ledger.launches, ledger.atomic.total()) == (1, 5, 1)
    assert 6 * VALUES.nbytes <= ledger.bytes.total() < 6.1 * VALUES.nbytes
    assert values.new_empty(2).isnan().all()


def test_scattered_reads_show_in_a_budget(kernel):
    budgets = (
        Budget("", lambda: (VALUES,), lambda x, fault=fault: reverse(kernel, x, fault)) for fault in (NONE, SCATTERED)
    )
    assert [measure(budget).coalesced for budget in budgets] == [1, 0]


def test_a_launch_leaves_the_current_device_alone(kernel, gpus):
    result = reverse(kernel, VALUES.to("cuda:1"))
    assert (result.device.index, torch.cuda.current_device()) == (1, 0)
    assert torch.equal(result.cpu(), VALUES.flip(1))


def refuse(*arguments, **options):
    raise RuntimeError("no such module")


@pytest.mark.parametrize(
    ("fault", "broken", "cure"),
    [
        (OTHER_ANSWER, {}, "reverse disagrees with its CPU form"),
        (NO_BARRIER, {}, "reverse disagrees with its CPU form"),
        (NONE, {"launch": refuse}, r"reverse failed \(no such module\); update the driver"),
        (NONE, {"get_cuda_device_count": lambda: 0}, "the CUDA 12 build of warp-lang"),
    ],
)
def test_a_kernel_that_fails_on_first_use_warns_once_and_runs_on_the_cpu(kernel, fault, broken, cure):
    with pretend_cuda(), pytest.warns(TorchfactorWarning, match=cure) as caught:
        vars(runtime.load_warp()).update(broken)
        results = [reverse(kernel, VALUES.to("cuda", dtype), fault) for dtype in (torch.float64, torch.float32) * 2]
        assert all(result.is_cuda and torch.equal(result.cpu().double(), VALUES.flip(1)) for result in results)
    assert len(caught) == 1


def test_running_out_of_memory_once_does_not_turn_a_kernel_off(kernel, gpus):
    values, result = VALUES.to("cuda"), VALUES.to("cuda")
    gpus.largest_allocation = 100
    with pytest.raises(torch.OutOfMemoryError):
        kernel(values=values, reversed=result, count=100, fault=NONE)
    gpus.largest_allocation = VALUES.nbytes  # Too little for the scratch of three teams.
    assert torch.equal(reverse(kernel, values).cpu(), VALUES.flip(1))
    assert [verdict for (form, _), verdict in first_use.verdicts.items() if form.spec is kernel] == [None]


def test_a_compiler_error_names_the_file_and_the_line(kernel, capfd):
    (spec.PACKAGE / "reverse.h").write_text(SOURCE.replace("weights[2] =", "weights[two] ="))
    with pytest.raises(KernelError, match="reverse cannot be built"):
        reverse(kernel, VALUES)
    assert "torchfactor/reverse.h:9:" in capfd.readouterr().err
