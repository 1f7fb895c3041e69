"""Options, results and long runs of `HierarchicalFactor`."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from tests.models.contract import Contract, assert_same_fit, factor_panels
from torchfactor import HierarchicalFactor, Status, Streams, TorchfactorWarning, load, read_panel
from torchfactor.core.errors import LimitError, OptionError
from torchfactor.designs.hierarchical import HierarchicalDesign
from torchfactor.evaluation.hierarchical import hierarchy
from torchfactor.models.common.inputs import gather
from torchfactor.models.common.panels import Panels
from torchfactor.models.hierarchical import step
from torchfactor.models.hierarchical.state import Moves

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")

BLOCKS = [("a", "x")] * 4 + [("a", "y")] * 3 + ["b"] * 4 + [None]
SHORT = HierarchicalFactor(BLOCKS, 1, {"x": 2}, lags=2, loading_lags=1, draws=6, burn_in=4, thin=2, chains=2)


def short(**options):
    return dataclasses.replace(SHORT, **options)


class TestContract(Contract):
    model, direction, iterating = SHORT, None, None
    briefly = {"draws": 4, "burn_in": 0, "thin": 1}  # noqa: RUF012

    def step_case(self):
        data = self.data()
        tree = SHORT._tree(gather(data, data.device, data.dtype).labels)
        sweeper = SHORT._sweeper(tree, Panels.of(data), False)
        return step.sweep, sweeper.problem, sweeper.state, 1, Moves(edges=True)

    def main_results(self, fit):
        return [*super().main_results(fit), fit.block_factors, fit.variance_shares, fit.forecast(2).upper]

    def test_float32_stays_finite_over_500_iterations(self, device, many_iterations):
        fits = self.fit(self.data(), {"burn_in": many_iterations}, device=device, dtype=torch.float32)
        assert all(r.dtype == torch.float32 and r.isfinite().all() for r in self.main_results(fits))


@pytest.mark.slow
def test_recovers_the_factors_and_shares_from_either_start():
    options = {"n_block_factors": {"1/1": 2}, "loading_lags": 1}
    design = HierarchicalDesign(n_periods=200, block_sizes=[[8, 8], [8, 8], 8], idiosyncratic_var=0.3, **options)
    simulation = design.simulate(Streams.seeded(0, 2))
    model = HierarchicalFactor(
        design.blocks, lags=2, draws=100, burn_in=400, thin=4, chains=2, leader_rule="first", **options
    )
    fits = [dataclasses.replace(model, start=start).fit(simulation.data) for start in ("components", "random")]
    for fit in fits:
        scores = hierarchy(fit, simulation)
        assert scores["block_correlation"].min() > 0.85
        assert scores["share_error"].max() < 0.06
        assert scores["block_shape_coverage"].min() > 0.8
    assert (fits[0].fitted - fits[1].fitted).std() < 0.05


@pytest.mark.slow
def test_bands_cover_the_factors_in_the_units_of_chosen_leaders():
    design = HierarchicalDesign(n_periods=100, block_sizes=[6, 6, 6, 6], loading_sd=1.0, loading_mean=0.0)
    simulation = design.simulate(Streams.seeded(0, 32))
    fits = HierarchicalFactor(design.blocks, standardize=False, chains=1, burn_in=200, draws=200, thin=3).fit(
        simulation.data
    )
    assert (fits.leader_rows != torch.tensor(design._tree.fixed_leaders)).double().mean() > 0.5
    scores = hierarchy(fits, simulation)
    for name in ("coverage", "block_coverage"):
        error = 3 * float(scores[name].std()) / 32**0.5
        assert 0.85 - error < scores[name].mean() < 0.9 + error


@pytest.mark.slow
def test_the_default_chains_agree_on_the_groups_of_fred_md(data_dir):
    panel = read_panel(data_dir / "fred/md_2019M09.csv").transformed(start="1992-04", end="2008-02", outliers=10)
    fit = HierarchicalFactor(data_dir / "fred/md_groups.csv").fit(panel)
    assert fit.max_rhat < 1.05
    assert fit.leaders["Labor Market"][0] in ("PAYEMS", "USGOOD")


def test_the_identification_and_orders_are_those_asked_for():
    data = pd.DataFrame(factor_panels(1)[0].numpy(), columns=list("ABCDEFGHIJKL"))
    fit = short(
        leaders={"x": ["C", "A"], "a": "y", "common": "b"},
        leader_rule="first",
        loading_lags={"*": 1, "b": 0, "D": 0},
        block_lags={("a", "y"): 2, "b": 0},
        idiosyncratic_lags={"*": 0, "y": 1, "L": 2},
    ).fit(data)
    assert fit.block_factor_names == ["a", "a/x (1)", "a/x (2)", "a/y", "b"]
    assert fit.levels == ["common", "block", "sub-block", "idiosyncratic"]
    moving = {
        name: (draws.std((0, 1)) > 0).int().flatten(1).tolist()
        for name, draws in fit.posterior.items()
        if draws.ndim > 3
    }
    none, plain, lagged = [0, 0, 0, 0], [1, 0, 0, 0], [1, 0, 1, 0]
    assert moving["loadings"] == [plain, [1] * 4, none, [1, 1, 0, 0], none, lagged, lagged, none, *[plain] * 3, lagged]
    assert moving["block_loadings"] == [lagged, lagged, lagged, none, none]
    assert moving["block_ar"] == [[1, 0]] * 3 + [[1, 1], [0, 0]]
    assert moving["idiosyncratic_ar"] == [[0, 0]] * 4 + [[1, 0]] * 3 + [[0, 0]] * 4 + [[1, 1]]
    loadings = fit.posterior["loadings"][:, :, :, 0]
    assert (loadings[..., [2, 0], [0, 1]] == 1).all()
    assert_close(fit.loadings[7], torch.ones(1, dtype=torch.float64))
    assert_close(fit.variance_shares.sum(-1), torch.ones(12, dtype=torch.float64))
    assert (fit.variance_shares[7:, 2] == 0).all()


def noisy_but_for(columns, seed=0):
    """Simulate two blocks of five series that follow their factors loosely, except in these columns."""
    rng, noise = np.random.default_rng(seed), np.full(10, 1.5)
    noise[columns] = 0.1
    factors = rng.normal(size=(300, 1)) + rng.normal(size=(300, 2))
    return pd.DataFrame(factors.repeat(5, 1) + noise * rng.normal(size=(300, 10)), columns=list("ABCDEFGHIJ"))


TWO_BLOCKS = short(blocks=["p"] * 5 + ["q"] * 5, n_block_factors={"q": 2})


@pytest.mark.slow
def test_each_panel_is_led_by_the_series_that_follow_its_components(tmp_path):
    panels = [noisy_but_for([3, 9]), noisy_but_for([1, 6])]
    TWO_BLOCKS.fit(panels).save(tmp_path / "fits.safetensors")
    for fit, panel, best in zip(load(tmp_path / "fits.safetensors"), panels, ("DJ", "BG"), strict=True):
        assert (fit.leaders["p"][0], fit.leaders["q"][0]) == tuple(best)
        first, second = (panel.columns.get_loc(name) for name in fit.leaders["q"])
        loadings = fit.posterior["loadings"].flatten(3)
        assert (loadings[:, :, first] == torch.tensor([1, 0, 0, 0])).all()
        assert (loadings[:, :, second, 1:] == torch.tensor([1, 0, 0])).all()
        assert (loadings[:, :, 5].std((0, 1)) > 0).all() or "F" in fit.leaders["q"]
        # The leaders stay with the draws, whatever other data would choose.
        assert fit.apply(panels[0]).leaders == fit.leaders
        assert dataclasses.replace(TWO_BLOCKS, leaders=fit.leaders).fit(panels[0]).leaders == fit.leaders
        assert fit.to_frames()["leaders"].loc["p", "leader"] == best[0]


def test_a_second_leader_adds_to_the_first_and_a_short_series_does_not_lead():
    rng = np.random.default_rng(0)
    data, (one, two) = noisy_but_for([3, 4]), rng.normal(size=(2, 300, 1))
    data.iloc[:200, 3] = np.nan
    data.iloc[:, 5:] = np.hstack([one, one, one, two, two]) + rng.normal(size=(300, 5)) * [0.1, 0.1, 0.1, 1, 0.1]
    leaders = dataclasses.replace(TWO_BLOCKS, leaders={"q": "G"}).fit(data).leaders
    assert (leaders["p"], leaders["q"]) == (["E"], ["G", "J"])


def test_a_fit_without_stored_leaders_is_led_by_the_first_children():
    fit = load(Path(__file__).parents[2] / "fixtures" / "fits_format_1" / "hierarchical.safetensors")
    fit = fit[0] if fit.batched else fit
    assert fit.leader_rows is None
    assert fit.leaders["common"] == ["north"]
    for name in fit.leaders["north"] + fit.leaders["south"]:
        assert (fit.posterior["loadings"][:, :, fit.series.get_loc(name), 0, 0] == 1).all()


def test_only_the_common_results_decide_convergence():
    data, model = factor_panels(1)[0], short(draws=30, burn_in=100, thin=1)
    fit = model.fit(data)
    rhat = {name: float(values.nan_to_num().max()) for name, values in fit.rhat.items()}
    assert fit.common_rhat == max(rhat["factors"], rhat["block_variance_shares"])
    assert fit.loading_rhat == max(
        v for n, v in rhat.items() if n.endswith(("r_ar", "r_var", "k_ar", "k_var", "_loadings"))
    )
    assert fit.max_rhat == fit.loading_rhat > fit.common_rhat
    with pytest.warns(TorchfactorWarning, match="disagree on the factors' equations"):
        assert dataclasses.replace(model, rhat_limit=float(fit.common_rhat)).fit(data).converged


@pytest.mark.slow
def test_the_search_finds_the_main_mode_where_chains_from_the_first_component_stay_in_another():
    """Five loose series make the first component, but a factor that follows the three tight ones is far more likely."""
    rng = np.random.default_rng(0)
    loose, tight, other = rng.normal(size=(3, 150, 1))
    data = np.hstack([loose] * 5 + [tight] * 3 + [other] * 4) + rng.normal(size=(150, 12)) * np.repeat(
        [0.4, 0.1, 1], [5, 3, 4]
    )
    model = short(blocks=["p"] * 8 + ["q"] * 4, n_block_factors={"q": 2}, burn_in=400, draws=20, chains=3)
    for start, followed in (("modes", tight), ("components", loose)):
        paths = dataclasses.replace(model, start=start).fit(data).posterior["block_factors"][..., 0].mean(1)
        assert (abs(np.corrcoef(followed.T, paths)[0, 1:]) > 0.95).all()


@pytest.mark.slow
def test_a_run_killed_during_the_search_resumes_with_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr("torchfactor.models.hierarchical.checkpoint._PATIENCE", 0)
    model, data = short(burn_in=400), factor_panels(2, 30)
    with pytest.raises(Killed):
        model.fit(data, callback=kill_at(60), checkpoint=tmp_path, checkpoint_seconds=0)
    resumed = model.fit(data, checkpoint=tmp_path)
    assert_same_fit(resumed, model.fit(data), tolerance=0)
    assert_same_fit(resumed[1], model.fit(data[1]))


def test_factors_move_freely_where_a_whole_period_of_precise_series_is_missing():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(60, 2)).repeat(6, 1) + 0.02 * rng.normal(size=(60, 12))
    data[30] = np.nan
    fit = short(blocks=["p"] * 6 + ["q"] * 6, n_block_factors={"q": 2}, burn_in=50, draws=200, thin=1).fit(data)
    assert fit.ess_bulk["block_factors"][30, 0] > 100


def test_five_levels_need_nothing_more():
    blocks = [("a", "x", "p")] * 3 + [("a", "x", "q")] * 3 + [("a", "y")] * 3 + ["b"] * 3
    fit = short(blocks=blocks, n_block_factors={"b": 2}).fit(factor_panels(1)[0])
    assert fit.levels[3] == "sub-sub-block"
    assert (fit.variance_shares[:6] > 0).all()
    assert fit.to_frames()["block_variance_shares"].index.tolist() == ["a", "a/x", "a/x/p", "a/x/q", "a/y", "b"]


def test_tight_priors_hold_the_parameters():
    tight = {"prior_loading_var": 1e-10, "prior_ar_var": 1e-10, "prior_dof": 1e12}
    fit = short(
        prior_loading_mean=0.7, prior_ar_mean=0.4, prior_scale=0.3, burn_in=30, leader_rule="first", **tight
    ).fit(factor_panels(1)[0])
    for draws, value in (
        (fit.posterior["loadings"][:, :, 3, 0], 0.7),
        (fit.posterior["loadings"][:, :, 3, 1], 0),
        (fit.posterior["factor_ar"][..., 0], 0.4),
        (fit.posterior["block_var"], 0.3),
    ):
        np.testing.assert_allclose(draws, value, atol=1e-3)


def test_thinning_keeps_every_nth_sweep_and_the_seed_matters():
    data = factor_panels(1)[0]
    thinned, whole = short().fit(data), short(thin=1, draws=12).fit(data)
    assert_close(thinned.posterior["factors"], whole.posterior["factors"][:, 1::2])
    assert int(thinned.n_iter) == 16
    assert not torch.allclose(short(seed=1).fit(data).factors, thinned.factors)
    assert not torch.allclose(*thinned.posterior["factors"])


def test_chains_that_disagree_warn_and_do_not_count_as_converged():
    data = factor_panels(1)[0]
    with pytest.warns(TorchfactorWarning, match="the chains disagree: R-hat reaches"):
        fit = short(start="random").fit(data)
    assert fit.status == Status.MAX_ITER
    assert "the chains disagree" in fit.summary()
    assert "the chains disagree" in fit.as_batch().summary()
    assert "max_iter" not in fit.as_batch().summary()
    assert fit.max_rhat >= fit.rhat["block_var"].max()
    with warnings.catch_warnings(action="error"):
        assert short(start="random", rhat_limit=float(fit.max_rhat) + 0.01).fit(data).converged


@pytest.mark.slow
def test_dates_that_skip_periods_are_reported():
    data = pd.DataFrame(factor_panels(1)[0].numpy(), pd.period_range("2000-01", periods=60, freq="M"))
    skipping, fit = data.drop(data.index[52:55]), SHORT.fit(data[:50])
    for use in (SHORT.fit, fit.update, fit.apply):
        with pytest.warns(TorchfactorWarning, match="the dates jump"):
            use(skipping)


@pytest.mark.slow
def test_draws_bands_and_tables_describe_the_same_posterior():
    data = pd.DataFrame(factor_panels(1)[0].numpy(), pd.period_range("2000-01", periods=60, freq="M"))
    fit = short(draws=20).fit(data)
    given = fit.inference_data()
    for name, draws in given["posterior"].items():
        assert draws.shape == (2, 20, *(len(given["coords"][axis]) for axis in given["dims"][name]))
        assert fit.ess_bulk[name].shape == fit.ess_tail[name].shape == fit.rhat[name].shape == draws.shape[2:]
    paths = np.concatenate([given["posterior"][name] for name in ("factors", "block_factors")], -1)
    np.testing.assert_allclose(torch.stack(fit.bands(0.8)), np.quantile(paths, [0.1, 0.9], axis=(0, 1)))
    frames, shares = fit.to_frames(), given["posterior"]["variance_shares"]
    assert frames["block_variance_shares"].loc["a", "block sd"] == pytest.approx(
        shares[:, :, :7, 1].mean(2).std(ddof=1)
    )
    assert frames["dynamics"].loc["b", "variance"] == pytest.approx(given["posterior"]["block_var"][..., -1].mean())
    assert frames["estimates"].loc[("block_var", "b"), "rhat"] == pytest.approx(float(fit.rhat["block_var"][-1]))
    assert_close(fit.block_variance_shares, fit.posterior["block_variance_shares"].mean((0, 1)))
    signal = sum(
        fit.posterior["block_factors"][:, :, 1 - lag : 60 - lag, -1] * fit.posterior["loadings"][:, :, 9, lag, :1]
        for lag in (0, 1)
    )
    assert_close(fit.fitted[1:, 9], signal.mean((0, 1)) * fit.sample.scale[9] + fit.sample.mean[9])


class Killed(Exception):
    pass


def kill_at(sweep):
    def callback(progress):
        if progress.iteration >= sweep:
            raise Killed

    return callback


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [3, 11])
def test_a_killed_run_resumes_with_the_same_result(tmp_path, monkeypatch, backend, sweep):
    monkeypatch.setattr("torchfactor.models.hierarchical.checkpoint._PATIENCE", 0)
    data, seen = factor_panels(2), []
    options = {"backend": backend, "checkpoint": tmp_path, "checkpoint_seconds": 0}
    with pytest.raises(Killed):
        SHORT.fit(data, callback=kill_at(sweep), **options)
    resumed = SHORT.fit(data, callback=seen.append, **options)
    assert [progress.iteration for progress in seen] == list(range(sweep + 1, 17))
    assert_same_fit(resumed, SHORT.fit(data, backend=backend), tolerance=0)
    assert resumed.model is SHORT
    assert not list(tmp_path.iterdir())
    assert {"rhat/ar", "factor_var/chain_1"} <= set(seen[-1].extras)


@pytest.mark.slow
def test_a_checkpoint_of_another_run_or_a_damaged_one_is_not_used(tmp_path):
    data, options = factor_panels(2), {"checkpoint": tmp_path, "checkpoint_seconds": 0}
    with pytest.raises(Killed):
        SHORT.fit(data[0], callback=kill_at(5), **options)
    for model, panel in ((SHORT, data[1]), (short(seed=1), data[0]), (short(prior_dof=5), data[0])):
        assert_same_fit(model.fit(panel, **options), model.fit(panel), tolerance=0)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:200])
    with pytest.warns(TorchfactorWarning, match="cannot be read"):
        assert_same_fit(SHORT.fit(data[0], **options), SHORT.fit(data[0]), tolerance=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": ["a"] * 3}, "3 labels"),
        ({"blocks": ["common"] * 12}, "two nodes would be called 'common'"),
        ({"n_block_factors": 4}, "for block 'a/y' is more than the 3"),
        ({"n_block_factors": {"z": 1}}, "'z', which is not a block"),
        ({"n_block_factors": {"x": 0}}, "n_block_factors of 'x'"),
        ({"n_factors": 4}, "n_factors=4 is more than the 3"),
        ({"loading_lags": {"z": 1}}, "neither a block nor a series"),
        ({"idiosyncratic_lags": -1}, "idiosyncratic_lags"),
        ({"leaders": {"b": [0]}}, "directly under 'b'"),
        ({"leaders": {"b": [7, 8]}}, "has 1 factor"),
        ({"leaders": ["a"]}, "leaders must map"),
        ({"draws": 3}, "draws"),
        ({"thin": 2**30}, "burn_in \\+ draws"),
        ({"start": "pca"}, "start"),
        ({"max_iter": 5000}, "max_iter would have no effect"),
        ({"tol": 0}, "tol would have no effect"),
        ({"leader_rule": "best"}, "leader_rule"),
        ({"prior_loading_var": "adapt"}, 'unless "auto"'),
        ({"prior_scale": 0}, "prior_scale"),
    ],
)
def test_impossible_options_are_named(options, message):
    with pytest.raises(OptionError, match=message):
        short(**{"n_block_factors": 1} | options).fit(factor_panels(1)[0])


def test_a_run_too_large_for_memory_is_refused():
    with pytest.raises(LimitError, match="lower draws"):
        short(draws=10**7).fit(factor_panels(1)[0])
