import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from torch.testing import assert_close

import torchfactor
from tests.gpu_rules import OperatorCount, run_without_data
from tests.models.block import dense
from tests.models.contract import Contract, assert_same_fit
from torchfactor import BlockFactor, Status, TorchfactorError
from torchfactor.models.block import erm
from torchfactor.models.block.layout import Layout
from torchfactor.models.block.start import start
from torchfactor.models.common.blocks import resolve_blocks
from torchfactor.models.common.panels import Panels

EVEN = [0, 1, 2] * 4
# Blocks of seven, four and three series in no order, and two series in none.
UNEVEN = list("abacab") + [None] + list("acbaabc") + [None, "a"]  # noqa: RUF005
CROSSED = [(region, sector) for region in "NSW" for sector in "xy" for _ in range(3)]
MODELS = {
    "even": BlockFactor(EVEN),
    "uneven": BlockFactor(UNEVEN, 2, {"a": 2}),
    "crossed": BlockFactor([*CROSSED, ("N", None), (None, "y")], 1, {"x": 2, "W": 0}),
}


def layout_of(model):
    return Layout.of(resolve_blocks(model.blocks, range(len(model.blocks))), model.n_block_factors)


def free_loadings(model):
    layout = layout_of(model)
    inside = np.any([owner.to_numpy()[:, None] == np.arange(len(layout.names)) for owner in layout.owners], 0)
    return np.hstack([np.ones((len(inside), model.n_factors), bool), inside.repeat(layout.ranks, 1)])


def simulate(model, batch=4, periods=60, missing=0.0, seed=0):
    rng, free = np.random.default_rng(seed), free_loadings(model)
    loadings = free * rng.uniform(0.7, 1.3, (batch, *free.shape)) * rng.choice([-1, 1], (batch, *free.shape))
    data = rng.normal(size=(batch, periods, free.shape[1])) @ loadings.mT
    data = (data + rng.normal(size=data.shape)) * rng.uniform(0.5, 3, len(free)) + rng.normal(size=len(free))
    data[rng.random(data.shape) < missing] = np.nan
    return torch.from_numpy(data)


def all_loadings(fit):
    return torch.cat([fit.loadings, fit.block_loadings], -1).cpu().numpy()


class TestWithGaps(Contract):
    model, missing = dataclasses.replace(MODELS["uneven"], tol=1e-2, max_iter=60), 0.1

    def data(self):
        return simulate(self.model, missing=self.missing)

    def main_results(self, fit):
        extra = ("block_factors", "block_loadings", "block_factor_errors", "variance_shares", "block_variance_shares")
        return [*super().main_results(fit), *(getattr(fit, name) for name in extra)]

    def step_case(self):
        panels = dataclasses.replace(Panels.of(self.data()), balanced=not self.missing)
        structure = layout_of(self.model).structure(self.model.n_factors, panels.values)
        return erm.step, structure, panels, start(layout_of(self.model), structure, panels)


class TestBalanced(TestWithGaps):
    model, missing = dataclasses.replace(MODELS["even"], tol=1e-2, max_iter=60), 0.0


class TestTwoGroupings(TestWithGaps):
    model = dataclasses.replace(MODELS["crossed"], max_iter=20)


def test_the_angle_follows_the_gpu_rules_and_matches_scipy():
    from scipy.linalg import subspace_angles

    paths = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 1, 30, 2)))
    old, new = (erm.State(None, None, path) for path in (paths[0], 3 * paths[0].flip(-1) + 1e-6 * paths[1]))
    expected = np.linalg.norm(subspace_angles(old.factors[0].numpy(), new.factors[0].numpy()))
    assert float(erm.angle(old, new)) == pytest.approx(expected, rel=1e-6)
    assert run_without_data(erm.angle, old, new).total() > 0


@pytest.mark.slow
@pytest.mark.parametrize(("n_factors", "tol", "max_iter"), [(1, 1e-4, 2000), (1, 0, 0), (2, 0, 7)])
def test_the_start_steps_and_stop_are_the_papers(n_factors, tol, max_iter, backend):
    model = BlockFactor(EVEN, n_factors, stopping="angle", tol=tol, max_iter=max_iter)
    for fit in model.fit(simulate(model, 3), backend=backend if n_factors == 1 else "tensor", device="cpu"):
        x = fit.sample.standardized().cpu().numpy()
        loadings, noise, n_iter = dense.erm(x, np.array(EVEN), n_factors, max_iter, tol)
        assert int(fit.n_iter) == n_iter
        assert_allclose(fit.idiosyncratic_var.cpu(), noise, atol=1e-7)
        for part in (slice(n_factors), slice(n_factors, None)):
            ours = all_loadings(fit)[:, part]
            assert_allclose(ours @ ours.T, loadings[:, part] @ loadings[:, part].T, atol=1e-7)


@pytest.mark.slow
@given(
    name=st.sampled_from(list(MODELS)),
    missing=st.sampled_from([0.0, 0.2, 0.5]),
    path=st.sampled_from(["fused", "tensor"]),
    seed=st.integers(0, 999),
)
def test_results_match_the_dense_gaussian(name, missing, path, seed):
    model = dataclasses.replace(MODELS[name], max_iter=5)
    data = simulate(model, 1, 31, missing, seed)[0]
    data[3] = torch.nan if missing else data[3]
    fit = model.fit(data, device="cpu", backend=path)
    loadings, noise = all_loadings(fit), fit.idiosyncratic_var.numpy()
    loglik, means, errors = dense.posterior(fit.sample.standardized().numpy(), loadings, noise)
    assert np.array_equal(loadings != 0, free_loadings(model))
    assert (loadings.sum(0) > 0).all()
    assert float(fit.loglik) == pytest.approx(loglik, abs=1e-7)
    assert_allclose(torch.cat([fit.factors, fit.block_factors], 1), means, atol=1e-8)
    assert_allclose(torch.cat([fit.factor_errors, fit.block_factor_errors], 1), errors, atol=1e-8)
    assert_allclose(fit.fitted, fit.sample.restore(torch.from_numpy(means @ loadings.T)), atol=1e-7)
    parts = np.column_stack([(part**2).sum(1) for part in np.split(loadings, [model.n_factors], 1)] + [noise])
    assert_allclose(fit.variance_shares, parts / parts.sum(1, keepdims=True), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "missing"), [("even", 0), ("uneven", 0), ("uneven", 0.005), ("crossed", 0.005)])
def test_reaches_the_maximum_that_a_general_optimiser_finds(name, missing):
    model = dataclasses.replace(MODELS[name], stopping="likelihood", tol=1e-13, max_iter=20_000)
    data = simulate(model, 1, 400, missing)[0]
    fit, free = model.fit(data, device="cpu"), free_loadings(model)
    x = fit.sample.standardized().numpy()
    patterns = [(seen, x[(~np.isnan(x) == seen).all(1)][:, seen]) for seen in np.unique(~np.isnan(x), axis=0)]

    def deviance(vector):
        loadings, noise = np.zeros(free.shape), np.exp(vector[: len(free)])
        loadings[free] = vector[len(free) :]
        covariance, total, slope = loadings @ loadings.T + np.diag(noise), 0.0, np.zeros((len(free), len(free)))
        for seen, rows in patterns:
            inverse, squares = np.linalg.inv(covariance[np.ix_(seen, seen)]), rows.T @ rows
            total += (inverse * squares).sum() - len(rows) * np.linalg.slogdet(inverse / (2 * np.pi))[1]
            slope[np.ix_(seen, seen)] += len(rows) * inverse - inverse @ squares @ inverse
        return total, np.r_[np.diag(slope) * noise, (2 * slope @ loadings)[free]]

    rough = dataclasses.replace(model, max_iter=0).fit(data, device="cpu")
    first = np.r_[np.full(len(free), -1.0), all_loadings(rough)[free]]
    best = minimize(deviance, first, jac=True, method="L-BFGS-B", options={"ftol": 1e-15, "gtol": 1e-7})
    assert fit.converged
    assert float(fit.loglik) == pytest.approx(-best.fun / 2, abs=1e-5)
    assert_allclose(fit.idiosyncratic_var, np.exp(best.x[: len(free)]), atol=1e-3)


@pytest.mark.slow
@given(name=st.sampled_from(list(MODELS)), seed=st.integers(0, 999))
def test_the_order_and_units_of_the_series_do_not_matter(name, seed):
    model, rng = dataclasses.replace(MODELS[name], max_iter=8), np.random.default_rng(seed)
    data, order = simulate(model, 2, seed=seed), rng.permutation(len(model.blocks))
    fit = model.fit(data)
    other = dataclasses.replace(model, blocks=[model.blocks[i] for i in order]).fit(data[..., order] * 1e3 - 7e5)
    assert_close(other.block_factors, fit.block_factors, atol=1e-6, rtol=0)
    assert_close(other.variance_shares, fit.variance_shares[:, order], atol=1e-7, rtol=0)


@pytest.mark.slow
@given(sizes=st.lists(st.integers(2, 9), min_size=2, max_size=20), loose=st.integers(0, 9), seed=st.integers(0, 999))
def test_the_kernels_agree_with_tensors_however_blocks_fill_the_tiles(sizes, loose, seed):
    labels = [block for block, size in enumerate(sizes) for _ in range(size)] + [None] * loose
    model = BlockFactor(np.random.default_rng(seed).permutation(labels), max_iter=4, standardize=bool(seed % 3))
    data = simulate(model, 2, 20 + seed % 9, 0.1 * (seed % 2), seed)
    assert_same_fit(model.fit(data, device="cpu"), model.fit(data, device="cpu", backend="tensor"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        BlockFactor([0] * 70 + [1] * 5 + [2] * 66, max_iter=10),
        BlockFactor(UNEVEN, 2, {"a": 2}, max_iter=100),
        dataclasses.replace(MODELS["crossed"], max_iter=20),
        BlockFactor(EVEN, stopping="likelihood", tol=1e-7),
    ],
    ids=["large blocks", "several factors", "two groupings", "likelihood rule"],
)
def test_every_route_gives_the_same_fit(model):
    data = simulate(model, 3)
    direct = model.fit(data, device="cpu")
    assert_same_fit(direct, model.fit(data, device="cpu", backend="tensor"))
    assert_same_fit(direct, model.fit(data, device="cpu", callback=lambda progress: None))
    assert_same_fit(direct[1], model.fit(data[1], device="cpu"))


def test_blocks_may_be_wider_than_the_sample_is_long():
    model = BlockFactor([0, 1, 2] * 12, 2, 2, max_iter=3)
    data = simulate(model, 2, 9)
    assert_same_fit(model.fit(data, device="cpu"), model.fit(data, device="cpu", backend="tensor"))


def test_a_series_without_noise_is_reported_before_it_reaches_the_floor():
    draws = np.random.default_rng(0).normal(size=(60, 16))
    shocks = np.linalg.qr(draws - draws.mean(0))[0]  # The sample's moments are then the model's own.
    data = shocks[:, :1] + shocks[:, 1:4][:, EVEN] + shocks[:, 4:] * (np.arange(12) != 5)
    facts = BlockFactor(EVEN, tol=0, max_iter=3000).fit(data).summary().facts
    assert facts["variances near zero"] == "'5'"


def test_nearly_tied_components_get_the_exact_start():
    left, right = (torch.linalg.qr(part)[0] for part in simulate(MODELS["even"], 2, 12))
    data = torch.stack([left * torch.linspace(1, 0.999, 12).double() @ right, simulate(MODELS["even"], 1, 12)[0]])
    model = BlockFactor(EVEN, standardize=False, max_iter=0)
    exact = model.fit(data, device="cpu", backend="tensor")
    assert_same_fit(model.fit(data, device="cpu"), exact)
    assert_same_fit(model.fit(data[0], device="cpu"), exact[0])


def test_faults_later_in_a_balanced_batch_are_set_aside():
    good = simulate(MODELS["even"], 6)
    data = good.clone()
    data[1, 3, 2], data[2, :, 4], data[3, 7, 0], data[4, 0, 0] = torch.inf, 0.1, torch.nan, 1e200
    fits = MODELS["even"].fit([pd.DataFrame(panel.numpy()) for panel in data])
    assert fits.status.tolist() == [0, Status.INFINITE_VALUE, Status.CONSTANT_SERIES, 0, Status.INFINITE_VALUE, 0]
    assert fits.problems()[2] == "series 4 is constant"
    for member in (0, 3, 5):
        assert_same_fit(fits[member], MODELS["even"].fit(data[member]))


@pytest.mark.parametrize("path", ["fused", "tensor"])
def test_the_default_rule_follows_the_papers_and_then_hurries_to_a_flat_likelihood(path):
    data, ours, plain = simulate(MODELS["even"], 4), [], []
    papers = BlockFactor(EVEN, stopping="angle", tol=1e-3).fit(data)
    BlockFactor(EVEN, stopping="angle", tol=0, max_iter=200).fit(data, callback=plain.append)
    fits = BlockFactor(EVEN, tol=1e-3).fit(data, backend=path, callback=ours.append)
    ours, plain = (torch.stack([progress.objective for progress in seen], 1) for seen in (ours, plain))
    for member, (settled, last) in enumerate(zip(papers.n_iter, fits.n_iter, strict=True)):
        assert_close(ours[member, :settled], plain[member, :settled])
        assert (ours[member, last - 1] - ours[member, last - 4]) / 3 < 1e-5 * data[0].numel()
    assert fits.converged.all() and (fits.loglik >= papers.loglik - 1e-6).all()
    assert fits.loglik.sum() > plain.gather(1, fits.n_iter[:, None]).sum() + 0.01


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(
    ("dtype", "unit"),
    [
        (torch.float64, 1e-80),
        (torch.float64, 1e-120),
        (torch.float64, 1e90),
        (torch.float32, 1e-12),
        (torch.float32, 1e12),
    ],
)
def test_data_of_any_scale_give_the_same_factors(dtype, unit, missing):
    model, data = BlockFactor(EVEN, standardize=False, tol=0, max_iter=20), simulate(MODELS["even"], 2, missing=missing)
    usual, scaled = model.fit(data), model.fit(data * unit, dtype=dtype, backend="fused")
    tolerance = {"atol": 1e-7 if dtype == torch.float64 else 1e-3, "rtol": 0, "check_dtype": False}
    assert_close(scaled.factors, usual.factors, **tolerance)
    assert_close(scaled.loadings / unit, usual.loadings, **tolerance)
    cells = data.isfinite().sum((1, 2)).to(usual.loglik)
    assert_close(scaled.loglik / cells + np.log(unit), usual.loglik / cells, **tolerance)


def test_an_iteration_is_linear_in_the_series():
    class Volume(OperatorCount):
        cells = 0

        def __torch_dispatch__(self, *arguments, **keywords):
            result = super().__torch_dispatch__(*arguments, **keywords)
            self.cells += result.numel() if isinstance(result, torch.Tensor) else 0
            return result

    for blocks_of in (lambda n: np.arange(n) // 2, lambda n: np.arange(n) % 2):
        counts = []
        for series in (250, 2500):
            layout = layout_of(BlockFactor(blocks_of(series)))
            panels = Panels.of(torch.from_numpy(np.random.default_rng(0).normal(size=(1, 10, series))))
            structure = layout.structure(1, panels.values)
            state = start(layout, structure, panels)
            with Volume() as count:
                erm.step(structure, panels, state)
            counts.append(count)
        assert counts[0].calls == counts[1].calls
        assert counts[1].cells <= 10 * counts[0].cells


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_duplicated_series_is_floored_and_reported(dtype, backend):
    data = simulate(MODELS["even"], 2)
    data[..., 3] = data[..., 0]
    fit = BlockFactor(EVEN, tol=0, max_iter=300).fit(data, dtype=dtype, backend=backend)[0]
    assert fit.floored.nonzero()[:, 0].tolist() == [0, 3]
    assert fit.summary().facts["variances at the floor"] == "'0', '3'"


def test_tables_name_the_blocks_and_average_their_shares():
    model = dataclasses.replace(MODELS["crossed"], max_iter=3)
    fit = model.fit(simulate(model, 1)[0])
    frames = fit.to_frames()
    assert list(frames["block_factors"]) == ["N", "S", "x (1)", "x (2)", "y"]
    for grouping in ("block 1", "block 2"):
        means = frames["variance_shares"].groupby(frames["series"][grouping]).mean()
        assert_allclose(frames["block_variance_shares"].loc[means.index, means.columns], means)
    facts = BlockFactor(["a", "a", None, *"bbb"], max_iter=3).fit(simulate(model, 1)[0, :, :6]).summary().facts
    assert (facts["series in no block"], facts["too small to split block from noise"]) == ("'2'", "'a'")


def test_a_saved_fit_does_not_need_its_file_of_blocks(tmp_path):
    frame = pd.DataFrame(simulate(MODELS["even"], 1)[0].numpy()).add_prefix("s")
    file = tmp_path / "groups.csv"
    pd.DataFrame({"series": frame.columns, "group": EVEN}).to_csv(file, index=False)
    fit = BlockFactor(file).fit(frame)
    fit.save(tmp_path / "fit.safetensors")
    file.unlink()
    loaded = torchfactor.load(tmp_path / "fit.safetensors")
    assert_same_fit(loaded.model.fit(frame), fit)
    pd.testing.assert_frame_equal(loaded.to_frames()["block_loadings"], fit.to_frames()["block_loadings"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": ["lone"] + ["rest"] * 11}, "block 'lone' has 1 series, too few to identify 1 factor,"),
        ({"blocks": list("aaabbbbbbbbb"), "n_block_factors": 2}, "block 'a' has 3 series, too few .* takes 4"),
        ({"blocks": ["all"] * 12}, "block 'all' has the same series as the common factors"),
        ({"blocks": {"a": [0, 1, 2], "b": [2, 1, 0]}}, "block 'b' has the same series as block 'a'"),
        ({"blocks": {"a": [0, 1, 2], "ghost": [77]}}, "block 'ghost' matches no series"),
        ({"n_block_factors": {"ghost": 1}}, "'ghost', which is no block"),
        ({"n_block_factors": {"block": 0}}, "gives no block a factor"),
        ({"n_block_factors": {0: -1}}, "n_block_factors of '0'"),
        ({"n_factors": 12}, "below the 12 series"),
        ({"n_factors": 8}, "at least 11 periods"),
        ({"stopping": "never"}, "stopping must be one of"),
    ],
)
def test_impossible_options_are_named(options, message):
    with pytest.raises(TorchfactorError, match=message):
        BlockFactor(**{"blocks": EVEN} | options).fit(simulate(MODELS["even"], 2, 10))


def test_the_panels_of_a_batch_must_share_their_blocks():
    frames = [pd.DataFrame(panel[:, :4].numpy()) for panel in simulate(MODELS["even"], 2)]
    frames[0].columns, frames[1].columns = ["a1", "a2", "b1", "b2"], ["a3", "b3", "a4", "b4"]
    with pytest.raises(TorchfactorError, match="panel 1 fall into other blocks"):
        BlockFactor("[ab]").fit(frames)


@pytest.mark.parametrize(("sides", "path"), [(3, "fused"), (32, "tensor")])
def test_the_fit_names_the_path_that_ran(sides, path):
    model = BlockFactor(
        [(f"a{i // 4}", f"b{(i + 1) // 4 % sides}") for i in range(4 * sides)], 1, {"b0": 2}, max_iter=1
    )
    assert model.fit(simulate(model, 1, 20), device="cpu").backend == path


@pytest.mark.parametrize("stopping", ["both", "angle", "likelihood"])
@pytest.mark.parametrize("missing", [0, 0.1])
def test_launches_of_a_few_iterations_resume_exactly_and_report_what_tensors_do(stopping, missing, monkeypatch):
    model = BlockFactor(EVEN, stopping=stopping, tol=1e-4 if stopping == "likelihood" else 3e-3, max_iter=40)
    data, ours, theirs = simulate(model, 3, missing=missing), [], []
    whole = model.fit(data, device="cpu")
    model.fit(data, device="cpu", backend="tensor", callback=theirs.append)
    monkeypatch.setattr("torchfactor.core.kernels.kernel.steps_per_launch", lambda *arguments: 3)
    assert_same_fit(model.fit(data, device="cpu"), whole, tolerance=0)
    assert_same_fit(model.fit(data, device="cpu", callback=ours.append), whole)
    assert whole.n_iter.min() > 3
    assert_same_fit(ours, theirs)


def test_a_batch_is_launched_in_parts(monkeypatch):
    model = BlockFactor(EVEN, max_iter=5)
    data = simulate(model, 8 * torch.get_num_threads() + 3, 20)
    whole = model.fit(data, device="cpu")
    monkeypatch.setattr("torchfactor.models.block.fused._STEPS_PER_LAUNCH", 10**9)
    assert_same_fit(model.fit(data, device="cpu"), whole, tolerance=0)
