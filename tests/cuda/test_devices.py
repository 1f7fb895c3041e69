"""How a fit chooses its device, and goes on when that runs out of memory."""

import pytest
import torch

from tests.models.contract import assert_same_fit, factor_panels
from torchfactor import StaticFactor
from torchfactor.core.kernels import kernel, runtime


@pytest.mark.slow
def test_auto_takes_the_gpu_only_for_many_panels_or_for_data_that_are_there(gpus):
    model, data = StaticFactor(2, max_iter=1), factor_panels(8 * torch.get_num_threads(), 20, 5)
    chosen = [model.fit(given).factors.device for given in (data[0], data[1:], data, data[0].to("cuda:1"))]
    assert list(map(str, chosen)) == ["cpu", "cpu", "cuda:0", "cuda:1"]
    runtime.load_warp().get_cuda_device_count = lambda: 0
    assert model.fit(data).factors.is_cpu


@pytest.mark.slow
def test_a_fit_that_runs_out_of_memory_works_in_parts(gpus, monkeypatch):
    model, data, sizes = StaticFactor(2, max_iter=3), factor_panels(7, 20, 5), []
    expected, estimate = model.fit(data, device="cuda"), StaticFactor._estimate_screened

    def crowded(self, moments, context):
        sizes.append(len(moments.counts))
        if sizes[-1] > 2:
            raise torch.OutOfMemoryError
        return estimate(self, moments, context)

    monkeypatch.setattr(StaticFactor, "_estimate_screened", crowded)
    assert_same_fit(model.fit(data, device="cuda"), expected, 0)
    assert sizes == [7, 3, *[1] * 7]


def test_short_launches_give_the_same_fit_and_curves_and_let_a_callback_stop_it(device, monkeypatch):
    model, data, whole, parts, tensor = StaticFactor(2), factor_panels(), [], [], []
    expected = model.fit(data, device=device, callback=whole.append)
    model.fit(data, device="cpu", backend="tensor", callback=tensor.append)
    monkeypatch.setattr(kernel, "steps_per_launch", lambda *_: 4)
    assert_same_fit(model.fit(data, device=device, callback=parts.append), expected, 0)
    assert len(set(expected.n_iter.tolist())) > 1 and [seen.iteration for seen in parts] == list(
        range(1, len(tensor) + 1)
    )
    assert_same_fit(parts, whole, 0)
    assert_same_fit(parts, tensor, 1e-8)

    def interrupt(progress):
        parts.append(progress)
        raise KeyboardInterrupt

    launches, call = [], kernel.IterativeKernel.__call__
    monkeypatch.setattr(kernel.IterativeKernel, "__call__", lambda *a, **k: launches.append(call(*a, **k)))
    with pytest.raises(KeyboardInterrupt):
        model.fit(data, device=device, callback=interrupt)
    assert len(launches) == 1
