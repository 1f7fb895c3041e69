import numpy as np
import pandas as pd
import torch

from tests.models.grouped.test_model import clear_groups
from torchfactor import GroupedFactor, Streams
from torchfactor.designs.grouped import GroupedDesign


def test_many_missing_cells_do_not_inflate_the_ranks():
    design = GroupedDesign(incomplete_share=1, n_missing=75, missing_pattern="random")
    simulation = design.simulate(Streams.seeded(0, 3))
    fits = GroupedFactor(n_starts=4).fit(simulation.data, device="cpu")
    # With half the cells gone a marginal factor may get in, but not the bound of eight.
    assert (fits.n_groups == 3).all()
    assert ((fits.n_group_factors[:, :3] - 3).abs().sum(1) <= 1).all()
    errors = (fits.imputed - simulation.truth["complete"])[simulation.data.isnan()]
    assert errors.square().mean() < 2  # The noise alone gives 1.


def test_sizes_may_come_from_an_earlier_fit_or_from_numpy():
    data = clear_groups([20, 20], [2, 1])
    fit = GroupedFactor(n_starts=2).fit(data)
    again = GroupedFactor(fit.n_groups, fit.n_factors, fit.n_group_factors, n_starts=2).fit(data)
    assert torch.equal(again.groups, fit.groups)
    assert GroupedFactor(np.int64(2), np.int64(0), np.int64(2), n_starts=2).fit(data).converged


def test_the_summary_names_series_that_are_too_short():
    data, model = pd.DataFrame(clear_groups([20, 20], [2, 2]).numpy()).add_prefix("x"), GroupedFactor(2, 0, 2)
    assert "too short" not in str(model.fit(data).summary())
    data.iloc[:-3, 5] = np.nan
    assert model.fit(data).summary().facts["too short to impute well"] == "'x5'"
