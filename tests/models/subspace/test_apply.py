import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchfactor
from tests.models.contract import assert_same_fit, factor_panels
from tests.models.subspace import dense
from torchfactor import PCA, Status, Subspace, TorchfactorError

pytestmark = pytest.mark.filterwarnings("ignore::torchfactor.TorchfactorWarning")


def results(fit):
    return [fit.factors, fit.next_state, fit.factor_errors, fit.series_impact, fit.forecast(3).upper]


@pytest.mark.parametrize("shape", [(60, 6), (20, 70)])
@pytest.mark.parametrize("count", [2, "aic"])
def test_applying_a_fit_to_its_own_data_changes_nothing(shape, count, device):
    data = factor_panels(2, *shape, missing=0)
    panels = [data[0], data[1, :-3]]
    fits = Subspace(count, 2, 2).fit(panels, device=device)
    assert_same_fit(results(fits.apply(panels)[1]), results(fits[1]))


def test_later_periods_get_the_held_weights_and_leave_the_matrices_alone(tmp_path):
    data = factor_panels(1, 200, 70, missing=0)[0]
    fit = Subspace(2, 2, 2).fit(data[:180], device="cpu")
    later = fit.apply(data)
    paths = dense.every_past(((data - fit.sample.mean) / fit.sample.scale).numpy(), 2) @ fit.state_weights.numpy().T
    assert_allclose(torch.cat([later.factors, later.next_state[None]]), paths, atol=1e-10)
    assert_close(later.series_impact, fit.series_impact)
    assert_close(later.forecast(3).standard_errors, fit.forecast(3).standard_errors)
    assert_close(later.factor_errors[:180], fit.factor_errors)
    later.save(tmp_path / "fit.safetensors")
    assert_same_fit(results(torchfactor.load(tmp_path / "fit.safetensors").apply(data[:180])), results(fit))


def test_held_principal_components_stay_principal_components():
    data = factor_panels(1, 40, 50, missing=0)[0]
    options = {"standardize": False}
    loadings = PCA(2, **options).fit(data[1:30], device="cpu").loadings
    later = Subspace(2, **options).fit(data[:30], device="cpu").apply(data)
    assert_close(later.fitted[1:], data[1:] @ loadings @ loadings.pinverse())


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 12), (40, 60)])
def test_gaps_are_filled_about_as_well_as_by_a_new_estimate(shape):
    full, data = (factor_panels(4, *shape, missing=share) for share in (0, 0.15))
    model, gaps = Subspace(2, 2), data.isnan()
    held, fresh = model.fit(data[:, :-8], device="cpu").apply(data), model.fit(data, device="cpu")
    assert_close(held.imputed[~gaps], data[~gaps])
    errors = [(fit.imputed - full)[gaps].square().mean() for fit in (held, fresh)]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.slow
def test_unsuitable_data_are_flagged_or_refused():
    data = factor_panels(3)
    fit = Subspace(2, 2, 2).fit(data[0])
    data[1, 3, 2] = torch.inf
    applied = fit.apply([data[0], data[1], data[2, :3]])
    assert applied.status.tolist() == [Status.OK, Status.INFINITE_VALUE, Status.TOO_SHORT]
    assert applied.forecast(1).mean.isnan().all(-1)[:, 0].tolist() == [False, True, True]
    assert_close(applied[0].factors, fit.apply(data[0]).factors)
    for bad, message in ((data[1], "infinite"), (data[0, :3], "at least 4 periods"), (data[0, :, :5], "5 series")):
        with pytest.raises(TorchfactorError, match=message):
            fit.apply(bad)
