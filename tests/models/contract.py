"""The promises that every estimator keeps. Each model's tests inherit `Contract`."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchfactor
from tests.gpu_rules import run_without_data
from torchfactor import Status
from torchfactor.core.trees import leaves

_REFERENCES = {}


def factor_panels(batch=4, periods=60, series=12, factors=2, missing=0.1, seed=0):
    """Simulate persistent factors plus noise, in arbitrary units, with cells missing at random."""
    rng = np.random.default_rng(seed)
    paths = rng.normal(size=(batch, periods, factors))
    for t in range(1, periods):
        paths[:, t] += 0.7 * paths[:, t - 1]
    data = paths @ rng.normal(size=(batch, factors, series)) + rng.normal(size=(batch, periods, series))
    data = data * rng.uniform(0.5, 3, (batch, 1, series)) + rng.normal(size=(batch, 1, series))
    data[rng.random(data.shape) < missing] = np.nan
    return torch.from_numpy(data)


def assert_same_fit(one, other, tolerance=1e-6):
    ours, theirs = leaves(one), leaves(other)
    assert len(ours) == len(theirs) > 0
    for a, b in zip(ours, theirs, strict=True):
        assert_close(a.cpu(), b.cpu(), rtol=tolerance, atol=tolerance, equal_nan=True)


class Contract:
    """Subclasses set `model`, define `step_case`, and override `data` or `fit` where theirs differ."""

    model = None
    # +1 if the objective never falls, -1 if it never rises, None if the method promises neither.
    direction = 1
    # Options under which `max_iter` iterations are run on `data()`; None for a method that has no such loop.
    iterating = {}  # noqa: RUF012
    # Options under which each step of the method runs, but hardly more than once.
    briefly = {"max_iter": 1}  # noqa: RUF012

    def data(self):
        return factor_panels()

    def fit(self, data, options=None, **keywords):
        return dataclasses.replace(self.model, **(options or {})).fit(data, **keywords)

    def step_case(self):
        """Return the estimator's step and its arguments, set up for the tensor path."""
        raise NotImplementedError

    def main_results(self, fit):
        return [fit.factors, fit.loadings, fit.fitted]

    def test_a_batch_equals_its_panels_fitted_alone(self, device):
        data = self.data()
        fits = self.fit(data, device=device)
        assert not fits.failed.any()
        for member in (0, len(data) - 1):
            assert_same_fit(fits[member], self.fit(data[member], device=device))

    def test_a_shorter_panel_in_a_list_equals_it_fitted_alone(self, device):
        data = self.data()
        short = data[1, :-12]
        assert_same_fit(self.fit([data[0], short, data[2]], device=device)[1], self.fit(short, device=device))

    @pytest.mark.slow
    def test_both_paths_agree(self, device):
        if type(self) not in _REFERENCES:
            _REFERENCES[type(self)] = self.fit(self.data(), device="cpu", backend="tensor")
        fused, tensor = self.fit(self.data(), device=device, backend="fused"), _REFERENCES[type(self)]
        assert (fused.backend, tensor.backend) == ("fused", "tensor")
        assert_same_fit(fused, tensor)

    @pytest.mark.slow
    def test_the_tensor_path_gives_the_same_on_a_gpu(self, gpu):
        here, there = (self.fit(self.data()[:2], self.briefly, device=on, backend="tensor") for on in ("cpu", gpu))
        assert there.status.is_cuda
        assert_same_fit(there, here)

    def test_bad_panels_are_flagged_and_the_others_untouched(self, device):
        good = self.data()[:3]
        bad = good.clone()
        bad[0, 5, -1], bad[1, :, -1], bad[2, :, -1] = torch.inf, 0.1, torch.nan
        fits = self.fit(torch.stack([bad[0], good[0], bad[1], good[1], good[2], bad[2]]), device=device)
        expected = [Status.INFINITE_VALUE, Status.CONSTANT_SERIES, Status.EMPTY_SERIES]
        assert fits.status[[0, 2, 5]].tolist() == expected
        assert sorted(fits.problems()) == [0, 2, 5]
        assert not fits.converged[[0, 2, 5]].any()
        assert all(result[[0, 2, 5]].isnan().all() for result in self.main_results(fits))
        assert_same_fit(fits[[1, 3, 4]], self.fit(good, device=device))

    def test_a_batch_of_only_bad_panels_still_returns(self):
        data = self.data()[:3].clone()
        data[:, :, -1] = torch.nan
        fits = self.fit(data)
        assert fits.failed.all()
        assert all(result.isnan().all() for result in self.main_results(fits))

    def test_a_single_bad_panel_raises_and_names_the_series(self):
        frame = pd.DataFrame(self.data()[0].numpy())
        frame = frame.rename(columns={frame.columns[-1]: "stuck"}).assign(stuck=3.0)
        with pytest.raises(ValueError, match="'stuck' is constant"):
            self.fit(frame)

    @pytest.mark.parametrize("standardize", [True, False])
    def test_the_input_and_the_global_generator_are_left_alone(self, standardize):
        data, generator = self.data(), torch.get_rng_state()
        before = data.clone()
        fit = self.fit(data, {"standardize": standardize}, device="cpu")
        assert_close(data, before, rtol=0, atol=0, equal_nan=True)
        assert torch.equal(generator, torch.get_rng_state())
        data.zero_()
        assert_close(fit.sample.data, before, rtol=0, atol=0, equal_nan=True)

    def test_float32_stays_finite_over_500_iterations(self, device, many_iterations):
        options = {} if self.iterating is None else {**self.iterating, "max_iter": many_iterations, "tol": 0.0}
        fits = self.fit(self.data(), options, device=device, dtype=torch.float32)
        assert not fits.failed.any()
        assert all(r.dtype == torch.float32 and r.isfinite().all() for r in self.main_results(fits))

    def test_the_objective_never_turns_back(self, device):
        if self.direction is None or self.iterating is None:
            pytest.skip("the method has no monotone objective")
        seen = []
        self.fit(self.data(), {**self.iterating, "max_iter": 40, "tol": 0.0}, device=device, callback=seen.append)
        path = self.direction * torch.stack([progress.objective for progress in seen])
        assert (path[-1] > path[0]).any()
        assert (path.diff(dim=0) >= -1e-10 * path[:-1].abs()).all()

    def test_running_out_of_iterations_is_not_convergence(self):
        if self.iterating is None:
            pytest.skip("the method has no iterations to run out of")
        fits = self.fit(self.data(), {**self.iterating, "max_iter": 1, "tol": 1e-14})
        assert (fits.status == Status.MAX_ITER).all()
        assert not fits.converged.any()
        assert all(result.isfinite().all() for result in self.main_results(fits))

    @pytest.mark.slow
    def test_the_step_follows_the_gpu_rules(self):
        step, *arguments = self.step_case()
        assert run_without_data(step, *arguments).total() > 0

    @pytest.mark.slow
    def test_a_fit_is_described_labelled_and_drawn(self):
        values = self.data()[0].numpy()
        names = [f"$x_{{{i}$" for i in range(values.shape[1])]
        fit = self.fit(pd.DataFrame(values, pd.period_range("2000-01", periods=len(values), freq="M"), names))
        assert type(self.model).__name__ in fit.summary()
        assert any(isinstance(table.index, pd.PeriodIndex) for table in fit.to_frames().values())
        for kind in fit.plot_kinds:
            fit.plot(kind).draw_without_rendering()
        assert fit.plot().axes
        with pytest.raises(dataclasses.FrozenInstanceError):
            fit.status = None

    def test_a_saved_fit_loads_whole(self, tmp_path, device):
        fits = self.fit(self.data(), device=device)
        fits.save(tmp_path / "fit.safetensors")
        loaded = torchfactor.load(tmp_path / "fit.safetensors", device=device)
        assert type(loaded) is type(fits)
        assert_same_fit(loaded, fits, tolerance=0)
        assert loaded[0].summary() == fits[0].summary()
