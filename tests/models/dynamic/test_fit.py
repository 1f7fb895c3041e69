import pytest

from tests.models.dynamic.cases import BLOCKS, COLUMNS, model_for, monthly_frame
from torchfactor import DynamicFactor


def test_factor_paths_name_each_factor_s_block_and_series():
    fits = model_for("white", True, (), method="two-step").fit([monthly_frame()] * 2, backend="tensor")
    paths = fits.factor_paths()
    assert paths.values.equal(fits.factors)
    assert paths.blocks == [None, "real", "real", "soft"]
    expected = [[True, name in BLOCKS["real"], name in BLOCKS["real"], name in BLOCKS["soft"]] for name in COLUMNS]
    assert paths.loads.tolist() == [expected] * 2


@pytest.mark.slow
def test_results_have_tables_and_the_level_has_a_position():
    fit = DynamicFactor(2, method="two-step").fit(monthly_frame(), backend="tensor")
    assert fit.forecast(2, 0.5).upper.equal(fit.forecast(2, level=0.5).upper)
    bands = fit.bootstrap(4, steps=2)
    assert bands.to_frames()["loadings"].loc[("gdp", "factor 2"), "upper"] == bands.loadings_upper[1, 1]
    assert bands.to_frames()["responses"].loc[(2, "m0", "factor 2"), "lower"] == bands.responses_lower[2, 0, 1]
