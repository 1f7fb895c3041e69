import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.models.contract import Contract, assert_same_fit
from torchfactor import PCA, GroupedFactor, Streams, TorchfactorError, read_panel
from torchfactor.core.kernels.kernel import WORK_PER_LAUNCH
from torchfactor.designs.grouped import GroupedDesign
from torchfactor.evaluation.grouped import selection
from torchfactor.models.common.panels import Panels
from torchfactor.models.grouped.starts import Partitions, kmeans, spectral_embedding
from torchfactor.models.grouped.state import Candidates, Pool, State
from torchfactor.models.grouped.step import assess, step


def simulate(batch=1, seed=0, **options):
    defaults = {"n_periods": 80, "group_size": 20, "n_group_factors": 2, "variant": "dynamic", "incomplete_share": 0.3}
    return GroupedDesign(**defaults | options).simulate(Streams.seeded(seed, batch))


def clear_groups(sizes, ranks, common=0, periods=120, seed=0):
    """Simulate a panel in which every series loads well on its group's factors, with equal noise."""
    rng = np.random.default_rng(seed)

    def part(size, rank):
        loadings = rng.normal(size=(rank, size))
        return rng.normal(size=(periods, rank)) @ (loadings / np.linalg.norm(loadings, axis=0))

    data = 2 * np.hstack([part(*pair) for pair in zip(sizes, ranks, strict=True)])
    data += rng.normal(size=data.shape) + (part(sum(sizes), common) if common else 0)
    data[: periods // 3, ::7] = np.nan
    return torch.from_numpy(data)


def random_candidates(data, low, high, fused, scale=0.0, seed=0, smallest=1):
    """Return a pool, and a candidate for each panel with random factors and groups."""
    batch, periods, series = data.shape
    generator = torch.Generator().manual_seed(seed)
    low, high = torch.tensor([low] * batch), torch.tensor([high] * batch)
    factors = torch.randn(batch, high.shape[1], periods, int(high.max()), generator=generator, dtype=data.dtype)
    groups = torch.stack([torch.randperm(series, generator=generator) for _ in data]) % (high[0, 1:] > 0).sum()
    candidates = Candidates(
        torch.arange(batch), low, high, torch.full((batch,), smallest), data.new_full((batch,), scale)
    )
    return Pool.of(Panels.of(data, fused=fused)), candidates, State(factors, groups, high)


def least_squares(regressors, series):
    seen = ~np.isnan(series)
    coefficients = np.linalg.lstsq(regressors[seen], series[seen], rcond=None)[0]
    return coefficients, np.square(series[seen] - regressors[seen] @ coefficients).sum()


class TestContract(Contract):
    model = GroupedFactor(max_groups=3, max_factors=2, max_group_factors=3, n_starts=3)
    direction = -1
    briefly = {"max_iter": 1, "max_groups": 2, "max_factors": 1, "max_group_factors": 1, "n_starts": 2}  # noqa: RUF012

    def data(self):
        return 2 * simulate(4, n_periods=60, n_groups=2, group_size=12, missing_pattern="random").data + 1

    def main_results(self, fit):
        return [fit.group_factors, fit.group_loadings, fit.fitted, fit.firmness, fit.pic]

    def step_case(self):
        pool, candidates, state = random_candidates(self.data(), [1, 1, 1], [1, 3, 3], fused=False, scale=1.0)
        return step, pool, candidates, state


@pytest.mark.slow
@given(
    seed=st.integers(0, 999),
    high=st.sampled_from([[0, 3, 3, 0], [2, 1, 4, 2], [9, 10, 3, 3], [1, 8, 8, 8]]),
    missing=st.sampled_from([0, 5, 30]),
    pattern=st.sampled_from(["edges", "random"]),
    move=st.booleans(),
)
def test_the_kernel_takes_the_same_steps_as_the_tensor_path(seed, high, missing, pattern, move):
    data = simulate(3, seed, n_periods=53, group_size=23, n_missing=missing, missing_pattern=pattern).data
    low = [high[0], *(min(rank, 1) for rank in high[1:])]
    results = []
    for fused in (True, False):
        pool, candidates, state = random_candidates(data, low, high, fused, scale=1.0, seed=seed)
        for _ in range(2):
            state, pic = step(pool, candidates, state, move)
        results.append((pic, assess(pool, candidates, state, move)))
    assert_same_fit(*results, tolerance=1e-5)


@pytest.mark.slow
@given(seed=st.integers(0, 999), ranks=st.sampled_from([[0, 2, 1], [2, 1, 3, 2], [1, 2, 2, 2, 2]]), fused=st.booleans())
def test_no_step_raises_the_objective_from_a_random_start(seed, ranks, fused):
    data = simulate(3, seed, n_periods=30, group_size=6, incomplete_share=0.6, missing_pattern="random").data
    pool, candidates, state = random_candidates(data, ranks, ranks, fused, seed=seed)
    path = []
    for _ in range(12):
        state, objective = step(pool, candidates, state)
        path.append(objective)
    assert (torch.stack(path).diff(dim=0) <= 1e-9).all()
    assert (path[-1] < 0.5 * path[0]).all()


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(("smallest", "sizes"), [(1, [18, 2]), (5, [15, 5])])
def test_a_group_that_every_series_would_leave_keeps_its_least_size(fused, smallest, sizes):
    truth = simulate(n_groups=1, n_factors=0, incomplete_share=0)
    exact = truth.truth["common"]
    pool, candidates, state = random_candidates(exact, [0, 2, 2], [0, 2, 2], fused, smallest=smallest)
    state.factors[:, 1] = truth.truth["group_factors"][:, :, 0]
    found, _ = assess(pool, candidates, state)
    assert (found.residuals.argmin(-1) == 0).all()
    assert found.state.groups[0].bincount().tolist() == sizes


@pytest.mark.slow
def test_the_fit_solves_the_papers_equations(backend):
    fit = GroupedFactor(3, 1, (2, 3, 2), tol=1e-14, max_iter=5000).fit(simulate().data[0], backend=backend).to("cpu")
    data, common, groups = fit.sample.standardized().numpy(), fit.factors.numpy(), fit.groups.numpy()
    own = [fit.group_factors[:, s, :rank].numpy() for s, rank in enumerate(fit.n_group_factors)]
    periods, series = data.shape

    fits = [[least_squares(np.hstack([common, factors]), column) for factors in own] for column in data.T]
    squares = np.array([[residual for _, residual in row] for row in fits])
    np.testing.assert_array_equal(squares.argmin(1), groups)
    best, rival = np.sort(squares)[:, :2].T
    np.testing.assert_allclose(fit.firmness, 1 - best / rival, atol=1e-6)
    for i, group in enumerate(groups):
        ours = np.append(fit.loadings[i], fit.group_loadings[i, : own[group].shape[1]])
        np.testing.assert_allclose(ours, fits[i][group][0], atol=1e-7)

    def principal_part(values, rank):
        left, sizes, right = np.linalg.svd(values, full_matrices=False)
        return left[:, :rank] * sizes[:rank] @ right[:rank]

    filled, fitted = (((values - fit.sample.mean) / fit.sample.scale).numpy() for values in (fit.imputed, fit.fitted))
    shared = common @ fit.loadings.numpy().T
    np.testing.assert_allclose(principal_part(filled - fitted + shared, 1), shared, atol=1e-4)
    for group, factors in enumerate(own):
        inside = groups == group
        part = principal_part((filled - shared)[:, inside], factors.shape[1])
        np.testing.assert_allclose(part, (fitted - shared)[:, inside], atol=1e-4)
        both = np.hstack([common, factors])
        np.testing.assert_allclose(both.T @ both / periods, np.eye(both.shape[1]), atol=1e-9)
        loadings = fit.group_loadings.numpy()[inside, : factors.shape[1]]
        assert (loadings.sum(0) > 0).all()
        assert (np.diff(np.square(loadings).sum(0)) < 0).all()
    assert float(fit.mean_squared_residual) == pytest.approx(best.sum() / (periods * series))


@pytest.mark.slow
def test_the_pic_is_equation_8_and_the_lowest_of_the_full_grid():
    data = simulate(n_groups=2, group_size=30).data[0]
    fit = GroupedFactor(max_groups=3, max_factors=2, max_group_factors=3).fit(data, device="cpu")
    periods, series = data.shape
    sizes, scale = fit.groups.bincount().numpy(), float(fit.penalty_scale)
    price = (sizes / series) * (periods + sizes) / (periods * sizes) * np.log(periods * sizes)
    common_price = (periods + series) / (periods * series) * np.log(periods * series)
    residual = ((data - fit.fitted) / fit.sample.scale).square().nansum() / (periods * series)
    assert float(fit.pic) == pytest.approx(
        float(residual) + scale * (int(fit.n_factors) * common_price + fit.n_group_factors.numpy() @ price)
    )
    assert fit.pic == fit.pic_table.nan_to_num(torch.inf).min()
    assert fit.pic == fit.pic_table[fit.n_groups - 1, fit.n_factors]

    ranks = [c for groups in (1, 2, 3) for c in itertools.combinations_with_replacement((1, 2, 3), groups)]
    grid = [
        GroupedFactor(None, common, own, penalty_scale=scale, n_starts=4).fit(data, device="cpu")
        for common in range(3)
        for own in ranks
    ]
    best = min(grid, key=lambda other: other.pic)
    assert float(fit.pic) == pytest.approx(float(best.pic), rel=1e-5)
    assert (int(best.n_factors), best.n_group_factors.tolist()) == (1, [2, 2])


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["white", "heteroskedastic", "serial", "dynamic"])
def test_the_papers_smallest_designs_are_recovered(variant):
    simulation = GroupedDesign(variant=variant, incomplete_share=0.2).simulate(Streams.seeded(0, 40))
    scores = {
        name: s.nanmean()
        for name, s in selection(GroupedFactor().fit(simulation.data, device="cpu"), simulation).items()
    }
    # The replication's rates are 100%, under 0.08% and at least 97.8%. At the last, 40 runs have over 3 misses
    # about once in a hundred times; of 6,000 series, over 13 are misplaced once in a thousand.
    assert scores["groups_correct"] == 1
    assert scores["misplaced"] < 13.5 / 6000
    assert min(scores[f"{name}_correct"] for name in ("common", "rank1", "rank2", "rank3")) > 36.5 / 40


@pytest.mark.parametrize(
    ("sizes", "common", "structure"),
    [
        ([90], 1, "common factors only"),
        ([50, 50, 50], 1, "common and group factors"),
        ([50, 50, 50], 2, "common and group factors"),
        ([50, 50, 50], 0, "group factors only"),
    ],
)
def test_each_structure_is_told_apart(sizes, common, structure):
    panels = [clear_groups(sizes, [2] * len(sizes), common, seed=seed) for seed in range(4)]
    fits = GroupedFactor(n_starts=8).fit(panels, device="cpu")
    assert fits.structure == [structure] * 4
    assert fits.n_factors.tolist() == [common + 2 * (len(sizes) == 1)] * 4


@pytest.mark.parametrize("fixed", list(itertools.product([None, 3], [None, 1], [None, 2])))
def test_any_of_the_three_numbers_may_be_given(fixed):
    fit = GroupedFactor(*fixed).fit(clear_groups([40] * 3, [2] * 3, common=1))
    assert (int(fit.n_groups), int(fit.n_factors), fit.n_group_factors.tolist()) == (3, 1, [2, 2, 2])
    assert fit.groups.tolist() == [0] * 40 + [1] * 40 + [2] * 40


def test_one_group_is_principal_components_even_past_one_blocks_width():
    data = simulate(n_groups=1, n_factors=0, n_group_factors=10, n_periods=120, group_size=120).data[0]
    fit = GroupedFactor(n_groups=1, tol=1e-14).fit(data)
    assert (int(fit.n_factors), fit.n_group_factors.tolist(), fit.group_factors.shape) == (10, [0], (120, 1, 0))
    peer = PCA(10, restandardize=False, tol=1e-15, max_iter=3000).fit(data)
    assert_close(fit.imputed, peer.imputed, atol=1e-3, rtol=0)
    assert (fit.firmness == 1).all()
    assert fit.to_frames()["factors"].shape == (120, 10)


def test_labels_follow_size_whatever_the_order_of_series_or_the_seed():
    data = clear_groups([25, 40, 35], [2, 2, 2], common=1)
    order = torch.randperm(100, generator=torch.Generator().manual_seed(0))
    fit, shuffled = (
        GroupedFactor(tol=1e-13, seed=s).fit(x, device="cpu") for s, x in enumerate((data, data[:, order]))
    )
    assert fit.groups.tolist() == [2] * 25 + [0] * 40 + [1] * 35
    assert torch.equal(shuffled.groups, fit.groups[order])
    assert_close(shuffled.group_factors, fit.group_factors, atol=1e-4, rtol=0)


@pytest.mark.parametrize("ranks", [[1, 3], [3, 1]])
def test_given_ranks_go_to_the_groups_that_need_them(ranks):
    fit = GroupedFactor(n_factors=0, n_group_factors=ranks, n_starts=1).fit(clear_groups([41, 23], [1, 3]))
    assert fit.n_group_factors.tolist() == ranks
    assert fit.groups.tolist() == [ranks.index(1)] * 41 + [ranks.index(3)] * 23


@pytest.mark.slow
def test_the_papers_start_works_and_gains_from_restarts():
    data = simulate(8, n_periods=120, group_size=30).data
    fit = partial(GroupedFactor, 3, 1, 2)
    once, often, default = (
        model.fit(data).mean_squared_residual for model in (fit(start="kmeans", n_starts=1), fit(start="kmeans"), fit())
    )
    assert (often <= once * 1.001).all()
    assert often.mean() < once.mean()
    assert default.mean() <= often.mean() * 1.001


def test_the_embedding_spans_the_dense_eigenvectors(backend):
    panels = Panels.of(simulate(n_periods=200, n_factors=0, incomplete_share=0).data, fused=backend == "fused")
    values = panels.values[0] / panels.values[0].norm(dim=0)
    affinity = (values.T @ values).square().fill_diagonal_(1 / 60)
    degrees = affinity.sum(0).rsqrt()
    dense = torch.linalg.eigh(affinity * degrees * degrees[:, None]).eigenvectors[:, -3:]
    found = spectral_embedding(panels, 3, Streams.seeded(0, 1))[0]
    assert_close(found @ found.T, dense @ dense.T, atol=1e-3, rtol=0)


def test_both_paths_embed_alike_through_landmarks():
    data = simulate(n_periods=37, group_size=101).data
    fused, tensor = (spectral_embedding(Panels.of(data, fused=f), 5, Streams.seeded(0, 1)) for f in (True, False))
    assert_close(fused @ fused.mT, tensor @ tensor.mT, atol=1e-10, rtol=0)


def test_kmeans_fills_clusters_that_identical_points_leave_empty():
    labels, _ = kmeans(torch.ones(1, 9, 2), 2, torch.full((1, 3), 0.5))
    assert labels[0, 0].bincount().min() >= 2


@pytest.mark.slow
@given(
    seed=st.integers(0, 999),
    start=st.sampled_from(["spectral", "kmeans"]),
    least=st.sampled_from([1, 12]),
    number=st.integers(0, 4),
)
def test_the_kernel_clusters_as_the_tensor_path_does(seed, start, least, number):
    panels = Panels.of(simulate(3, seed, n_periods=37, group_size=17).data)
    partitions = Partitions(panels, start, 4, least, Streams.seeded(seed, 1))
    wanted = torch.tensor([0, 1, 2, 0, 2]), torch.tensor([4, 3, 1, 2, 4]), number
    expected, partitions.fused = partitions.draw(*wanted), True
    assert partitions.draw(*wanted).equal(expected)


@pytest.mark.slow
def test_launches_of_one_step_give_the_same_fit(monkeypatch):
    """The further starts then leave their kernel, and are chosen and kept as on the tensor path."""
    data, model = simulate(3, n_periods=40, group_size=12).data, GroupedFactor(n_starts=22)
    whole = model.fit(data, device="cpu")
    early = GroupedFactor(n_starts=5).fit(data, device="cpu")
    assert (whole.pic_table < early.pic_table - 1e-4).any()
    monkeypatch.setitem(WORK_PER_LAUNCH, "cpu", 1)
    assert_same_fit(model.fit(data, device="cpu"), whole, tolerance=0)


def test_many_series_are_grouped_through_landmarks():
    fit = GroupedFactor().fit(clear_groups([600, 500, 400], [2, 3, 1], common=1, periods=200), device="cpu")
    assert fit.groups.tolist() == [0] * 600 + [1] * 500 + [2] * 400
    assert (int(fit.n_factors), fit.n_group_factors.tolist()) == (1, [2, 3, 1])


@pytest.mark.slow
@pytest.mark.parametrize("case", ["exact", "copies", "sparse", "blank rows", "two series", "few periods"])
@pytest.mark.parametrize("start", ["spectral", "kmeans"])
def test_awkward_panels_give_finite_fits(case, start, backend):
    simulation = simulate(n_periods=40, group_size=10, incomplete_share=0)
    data = simulation.data[0].clone()
    if case == "sparse":
        data[2:, 0] = torch.nan
    elif case == "blank rows":
        data[[0, 17]] = torch.nan
    else:
        choices = {"exact": simulation.truth["common"][0], "copies": data[:, [0, 1] * 6]}
        data = (choices | {"two series": data[:, :2], "few periods": data[:4]})[case]
    fit = GroupedFactor(start=start, n_starts=2).fit(data, backend=backend)
    assert fit.imputed.abs().max() < 100
    assert fit.firmness.isfinite().all()
    assert len(fit.groups.unique()) == fit.n_groups
    assert "PIC" in fit.summary()
    if case in ("exact", "copies"):
        assert fit.mean_squared_residual < 1e-6


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("scale", [None, 0.9])
def test_unstandardised_data_may_have_any_unit(unit, scale):
    data, seen = clear_groups([30, 20], [2, 1], common=1), []
    plain = GroupedFactor(standardize=False, penalty_scale=scale).fit(data)
    model = GroupedFactor(standardize=False, penalty_scale=scale and scale * unit**2)
    fit = model.fit(data * unit, dtype=torch.float32, callback=seen.append)
    assert torch.equal(fit.groups, plain.groups)
    assert_close(fit.fitted.double() / unit, plain.fitted, atol=0.05, rtol=0)
    assert float(fit.pic) / unit**2 == pytest.approx(float(plain.pic), rel=1e-3)
    assert float(seen[-1].objective) / unit**2 == pytest.approx(float(plain.mean_squared_residual), rel=1e-3)
    assert float(plain.mean_squared_residual) == pytest.approx(float((data - plain.fitted).square().nansum()) / 6000)


def test_frames_name_the_series_and_rebuild_the_fit():
    data = pd.DataFrame(simulate().data[0].numpy()).add_prefix("x")
    fit = GroupedFactor(3, 1, (1, 2, 3), standardize=False).fit(data)
    frames = fit.to_frames()
    assert frames["group_factors"].shape == (80, 6)
    assert frames["groups"]["series"].tolist() == frames["series"]["group"].value_counts().sort_index().tolist()
    rebuilt = frames["factors"] @ frames["loadings"].T + frames["group_factors"] @ frames["group_loadings"].T
    pd.testing.assert_frame_equal(rebuilt, frames["fitted"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_groups": 0}, "n_groups"),
        ({"n_factors": -1}, "n_factors"),
        ({"n_group_factors": "3"}, "n_group_factors"),
        ({"n_group_factors": []}, "length of n_group_factors"),
        ({"n_group_factors": [2, 0]}, "each of n_group_factors"),
        ({"n_groups": 3, "n_group_factors": [2, 2]}, "2 numbers, but n_groups=3"),
        ({"start": "random"}, "spectral"),
        ({"penalty_scale": 0}, "penalty_scale"),
        ({"min_group_size": 0}, "min_group_size"),
        ({"n_starts": 0}, "n_starts"),
        ({"n_groups": 30, "n_group_factors": 2}, "fewer than the 60 series"),
        ({"n_factors": 30}, "at least 33 periods"),
    ],
)
def test_impossible_options_are_named(options, message):
    with pytest.raises(TorchfactorError, match=message):
        GroupedFactor(**options).fit(simulate(n_periods=20).data[0])


@pytest.mark.slow
def test_fred_qd_reaches_its_best_minimum_from_any_seed(data_dir):
    panel = read_panel(data_dir / "fred/qd_2020Q3.csv").transformed(start="1959Q3", end="2019Q4")
    for seed in range(3):
        fit = GroupedFactor(2, 0, (4, 3), seed=seed).fit(panel, device="cpu")
        assert fit.mean_squared_residual <= 0.525
        groups = fit.to_frames()["series"]["group"]
        assert groups[["GDPC1", "INDPRO", "PAYEMS", "UNRATE"]].eq(0).all()
        assert groups[["CPIAUCSL", "PCECTPI", "GDPCTPI", "PPIACO"]].eq(1).all()
