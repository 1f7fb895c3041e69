"""`task=study`: call a function that returns a report."""

from torchfactor.core.errors import OptionError
from torchfactor.runs.build import build_callable
from torchfactor.runs.report import Report
from torchfactor.runs.run import Run


def study(run: Run) -> None:
    """Run the config's `study`, and publish what it finds."""
    report = build_callable(run.config["study"])(run)
    if not isinstance(report, Report):
        raise OptionError(f"a study must return a Report, not {type(report).__name__}")
    run.publish(report)
