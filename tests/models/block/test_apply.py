import dataclasses

import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from tests.models.block import dense
from tests.models.block.test_model import EVEN, MODELS, free_loadings, simulate
from torchfactor import BlockFactor, Status


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("name", MODELS)
def test_apply_matches_the_dense_posterior(name, missing, backend):
    data = simulate(MODELS[name], 1, 90, missing)[0].numpy()
    fit = dataclasses.replace(MODELS[name], max_iter=10).fit(data[:60], backend=backend)
    assert fit.standard_errors is fit.factor_errors  # Now cached, they must not outlive `apply`.
    later = fit.apply([data, data[50:]])[1]
    loadings = torch.cat([fit.loadings, fit.block_loadings], 1).numpy()
    standardized = (data[50:] - fit.sample.mean.numpy()) / fit.sample.scale.numpy()
    loglik, means, errors = dense.posterior(standardized, loadings, fit.idiosyncratic_var.numpy())
    paths = later.factor_paths()
    assert_allclose(later.loglik, loglik)
    assert_allclose(paths.values, means, atol=1e-8)
    assert_allclose(torch.cat([later.factor_errors, later.block_factor_errors], 1), errors, atol=1e-8)
    assert (paths.loads.numpy() == free_loadings(MODELS[name])).all()
    assert set(paths.blocks) <= {None, *fit.block_names}


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["tensor", "fused"])
def test_refit_reaches_the_same_maximum_sooner_and_revives_a_failed_panel(backend):
    model = BlockFactor(EVEN, stopping="likelihood", tol=1e-10)
    data = torch.as_tensor(simulate(model, 3, 300))
    earlier = data[:, :299].clone()
    earlier[1, 0, 0] = torch.inf
    fits, cold = model.fit(earlier, backend=backend), model.fit(data, backend=backend)
    assert fits.apply(data).status.tolist() == [Status.OK, Status.INFINITE_VALUE, Status.OK]
    warm = fits.refit(data)
    assert_close(warm.loglik, cold.loglik, rtol=1e-6, atol=0)
    assert (warm.n_iter[::2] < cold.n_iter[::2]).all()


@pytest.mark.slow
def test_refit_does_not_mistake_its_start_for_a_settled_angle():
    data = simulate(MODELS["even"], 2, 200)
    assert BlockFactor(EVEN, stopping="angle").fit(data[0][:60], backend="tensor").refit(data[0]).n_iter > 3
