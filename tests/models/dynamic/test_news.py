import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from tests.models.dynamic.cases import CASES, model_for, monthly_frame, peer_results, stationary
from torchfactor import DynamicFactor, Streams, TorchfactorWarning
from torchfactor.models.dynamic.bootstrap import simulate


def vintages(quarterly):
    new = monthly_frame(quarterly)
    old = new.iloc[:-1].copy()
    old.iloc[-4:, ::2] = old.iloc[-5:, 5] = np.nan
    old.iloc[-9:-5, :4] += 0.5
    return old, new


@pytest.mark.slow
@pytest.mark.parametrize(("errors", "blocks", "quarterly"), CASES)
def test_news_matches_statsmodels(errors, blocks, quarterly):
    old, new = vintages(quarterly)
    fit = stationary(model_for(errors, blocks, quarterly, max_iter=5).fit(old, device="cpu"), old)
    ours = fit.news(new, "gdp", "2006Q1")
    theirs = peer_results(fit, new).news(
        peer_results(fit, old), impact_date="2006-03", impacted_variable="gdp", comparison_type="previous"
    )
    mean, scale = float(fit.sample.mean[1]), float(fit.sample.scale[1])
    impacts, frames = theirs.impacts.iloc[0], ours.to_frames()
    expected = [impacts["estimate (prev)"], impacts["estimate (new)"]]
    assert_allclose([ours.old, ours.new], mean + scale * np.array(expected, float), atol=1e-8)
    assert_allclose(ours.revision_impacts.sum(), scale * impacts["impact of revisions"], atol=1e-8)
    details = theirs.details_by_impact.reset_index().set_index(["updated variable", "update date"])
    assert len(details) == len(frames["releases"])
    assert_allclose(frames["releases"]["impact"], scale * details["impact"][frames["releases"].index], atol=1e-8)
    assert_allclose(frames["by_block"]["total"].sum(), ours.new - ours.old, atol=1e-10)
    assert_allclose(ours.standard_error, fit.apply(new).forecast(3).standard_errors[-1, 1], atol=1e-10)


@pytest.mark.slow
def test_impacts_add_up_with_withdrawn_cells_and_a_released_target():
    old, new = vintages(("gdp",))
    new.iloc[60:64, 2:] = np.nan
    fit = model_for("ar1", True, ("gdp",), max_iter=5).fit(old)
    news = fit.news([new, old], "m2", "2005-12")
    assert_allclose(
        ((news.release_impacts + news.revision_impacts).sum((1, 2)) - news.new + news.old).cpu(), 0, atol=1e-10
    )
    assert not news.release_impacts[1].any() and not news.revision_impacts[1].any()
    known = fit.news(new.fillna({"m4": 1.5}), "m4", "2005-12")
    assert float(known.standard_error) == 0
    assert_allclose(known.to_frames()["releases"].loc["m4"]["weight"].iloc[-1], 1)
    assert "By block" in known.summary()
    known.plot().draw_without_rendering()


def test_news_names_what_does_not_match():
    old, new = vintages(())
    fit = DynamicFactor(max_iter=2).fit(old)
    for arguments, message in [
        ((new, "gnp", "2006-01"), "target 'gnp'"),
        ((new, "gdp", "1990Q1"), "period '1990Q1'"),
        ((new, "gdp", "soon"), "period 'soon'"),
        ((new.iloc[1:], "gdp", "2006-01"), "rows do not match"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.news(*arguments)
    with pytest.warns(TorchfactorWarning, match="m3.*withdrawn"):
        fit.news(new.drop(columns="m3"), "gdp", "2006-01")


@pytest.mark.parametrize("quarterly", [(), ("gdp",)])
def test_impulse_responses_match_statsmodels(quarterly):
    frame = monthly_frame(quarterly)
    fit = model_for("ar1", False, quarterly, max_iter=5).fit(frame, device="cpu")
    for shock in range(2):
        theirs = peer_results(fit, frame).impulse_responses(8, shock, orthogonalized=True, cumulative=True)
        ours = fit.impulse_responses(8, cumulative=True)[..., shock] / fit.sample.scale
        assert_allclose(ours, theirs[frame.columns], atol=1e-9)


@pytest.mark.slow
def test_bootstrap_bands_are_as_wide_as_the_sampling_error():
    frame = monthly_frame(("gdp",), periods=240, missing=0)
    truth = DynamicFactor(1, 1, "ar1", ratios={"gdp": 3}, tol=1e-4).fit(frame, device="cpu")
    fits = truth.as_batch()[[0] * 150]
    data = fits.sample.restore(simulate(fits._params(), truth.structure, 240, Streams.seeded(1, 150)))
    panels = [pd.DataFrame(x, frame.index, frame.columns).mask(frame.isna()) for x in data.numpy()]
    refits = truth.model.fit(panels, device="cpu")
    signs = (refits.loadings * truth.loadings).sum(1).sign()[:, None, None]
    spread = (refits.impulse_responses(2) * signs).std(0)
    bands = truth.bootstrap(150, steps=2, level=0.9)
    widths = (bands.responses_upper - bands.responses_lower) / (2 * 1.645 * spread)
    assert 0.85 < widths.median() < 1.15
    assert ((bands.responses_lower < bands.responses) & (bands.responses < bands.responses_upper)).all()
    assert ((bands.loadings_lower < truth.loadings) & (truth.loadings < bands.loadings_upper)).all()
    assert bands.n_failed == 0 and torch.equal(bands.responses, truth.impulse_responses(2))
    bands.plot(["gdp"]).draw_without_rendering()
