import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from tests.models.grouped.test_model import clear_groups
from torchfactor import GroupedFactor, TorchfactorError

DATA = clear_groups([14, 10], [2, 1], common=1)


def test_apply_is_least_squares_period_by_period():
    fit = GroupedFactor(2, 1, [2, 1]).fit(DATA[:90], backend="tensor")
    later, frames = fit.apply(DATA[20:]), fit.to_frames()
    loadings = np.hstack([frames["loadings"], frames["group_loadings"]])
    x = ((DATA[20:] - fit.sample.mean) / fit.sample.scale).numpy()
    factors = np.array([np.linalg.lstsq(loadings[~np.isnan(row)], row[~np.isnan(row)])[0] for row in x])
    paths = later.factor_paths()
    assert_allclose(paths.values[:, :4], factors, atol=1e-6)
    assert paths.blocks == [None, "0", "0", "1", "1"]
    assert (paths.loads[:, :4].numpy() == (loadings != 0)).all()
    squares = np.nansum((x - factors @ loadings.T) ** 2)
    penalty = sum(rank * (100 + size) * np.log(100 * size) for rank, size in ((1, 24), (2, 14), (1, 10)))
    assert_allclose(later.mean_squared_residual, squares / x.size)
    assert_allclose(later.pic, (squares + float(fit.penalty_scale) * penalty) / x.size)
    assert later.pic_table[1, 1] == later.pic
    own, rival = (np.linalg.lstsq(factors[:, columns], x[:, 1])[1][0] for columns in ([0, 1, 2], [0, 3]))
    assert_allclose(later.firmness[1], 1 - own / rival, atol=1e-6)


def test_apply_to_the_sample_gives_the_fit_back_whatever_its_structure():
    data = torch.stack([DATA, clear_groups([24], [2]), DATA * torch.inf])
    fits = GroupedFactor(max_groups=2, max_factors=1, max_group_factors=3, n_starts=1, tol=1e-12).fit(data)
    assert fits.n_groups.tolist() == [2, 1, -1]
    for fit, again in ((fits, fits.apply(data)), (fits[1], fits[1].apply(data[1]))):
        for name in ("factors", "group_factors", "firmness", "pic", "mean_squared_residual", "status"):
            assert_close(getattr(again, name), getattr(fit, name), atol=1e-3, rtol=0, equal_nan=True)


def test_refit_starts_from_the_earlier_groups():
    noise = torch.randn(60, 24, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    model = GroupedFactor(2, 0, 1, n_starts=1, min_group_size=12)  # No series can move, so the start shows.
    fit = model.fit(clear_groups([12, 12], [1, 1]))
    assert fit.refit(noise).groups.equal(fit.groups)
    assert not model.fit(noise).groups.equal(fit.groups)


def test_the_criterion_is_named():
    assert GroupedFactor("pic", "pic", "pic") == GroupedFactor()
    with pytest.raises(TorchfactorError, match="pic"):
        GroupedFactor(n_factors="bic")
