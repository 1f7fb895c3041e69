"""The variance decomposition of Cicconi (2008, section 5.1), on the European Commission's industry surveys."""

import pandas as pd

from torchfactor.core.errors import OptionError
from torchfactor.models.block import BlockFactor
from torchfactor.plots.block import plot_shares
from torchfactor.runs.files import data_file
from torchfactor.runs.report import Report, Section
from torchfactor.runs.run import Run

_FILE = "euro/ec_industry_survey_monthly.csv"
_QUESTIONS = {
    "1": "recent production",
    "2": "order books",
    "3": "export order books",
    "4": "stocks of finished products",
    "5": "production expectations",
}


def surveys(run: Run, model: BlockFactor) -> Report:
    """Fit the balances of opinion with countries as blocks, and report the shares of variance."""
    if not isinstance(model, BlockFactor):
        raise OptionError(f"this study needs model=block, not {type(model).__name__}")
    path = run.config["data"]["path"] or data_file(_FILE, publisher="the European Commission (DG ECFIN)")
    panel = run.read_data(path=str(path))
    fit = run.fit(model, panel)
    if fit.batched:
        raise OptionError("this study fits one file, but data.path names a batch")
    fit.save(run.out / "fit.safetensors")
    frames = fit.to_frames()
    shares = frames["variance_shares"]
    codes = pd.Series(shares.index.astype(str)).str.extract(r"\.TOT\.([^.]+)\.", expand=False).fillna("other")
    by_question = shares.groupby(codes.replace(_QUESTIONS).to_numpy(), sort=False).mean().rename_axis("question")
    decomposition = Section(
        "Shares of variance",
        "Means over series of the shares that the model implies. Cicconi (2008) fits the same five questions "
        "for 14 Italian sectors, and finds that the blocks explain more than 20 per cent.",
        fit.summary().facts,
        {
            "block_variance_shares": frames["block_variance_shares"],
            "question_variance_shares": by_question,
            "variance_shares": shares,
        },
        {"By block": fit.plot("variance_shares"), "By question": plot_shares(by_question)},
    )
    factors = Section(
        "Factors",
        "Bands cover 95 per cent, given the parameters.",
        tables={name: frames[name] for name in ("factors", "block_factors", "loadings")},
        figures={"Common": fit.plot("factors"), "By block": fit.plot("block_factors")},
    )
    return Report("Industry surveys: common and national shocks", [decomposition, factors], panel.describe())
