"""`task=backtest`: forecast a file's series from past origins, and score the forecasts."""

from dataclasses import fields
from typing import Any

from torchfactor.core.errors import OptionError, TorchfactorError
from torchfactor.data.calendar import Calendar
from torchfactor.evaluation.backtest.engine import Backtest
from torchfactor.runs.backtest.execute import execute, read_unscreened
from torchfactor.runs.backtest.report import design_section, score_sections, write_forecasts
from torchfactor.runs.outliers import outlier_ranges
from torchfactor.runs.report import Report, aligned
from torchfactor.runs.run import Run
from torchfactor.runs.terminal import say

_PRINTED = ["target", "horizon", "round", "model", "n", "rmsfe", "relative_msfe", "coverage", "dm_p_value"]
_MOST_PRINTED_ROWS = 40


def backtest(run: Run) -> None:
    """Write forecasts.csv, summary.csv, failures.csv and the report."""
    config = run.config
    if config["target"] is None:
        raise OptionError("target needs a value: add target=SERIES")
    forecasters, benchmark = _forecasters(run), config["benchmark"]
    if benchmark is not None and str(benchmark).partition(": ")[0] not in forecasters:
        raise OptionError(f"benchmark must be one of {', '.join(forecasters)}, not {benchmark!r}")
    data = read_unscreened(run)
    options = {field.name: config[field.name] for field in fields(Backtest) if field.name in config}
    options.update(calendar=_calendar(config["calendar"], data), outliers=outlier_ranges(config["data"]))
    result = execute(run, Backtest(**options), data, config["target"], forecasters, chunk_size=config["chunk_size"])

    write_forecasts(result.forecasts, run.out)
    sections = [design_section(result), *score_sections(result, None if benchmark is None else str(benchmark))]
    summary = sections[1].tables["summary"]
    printed = summary[[name for name in _PRINTED if name in summary]].head(_MOST_PRINTED_ROWS)
    say(f"\n{aligned(printed)}" if len(printed) else "\nNothing is scored: no actual value is in the data yet.")
    if len(summary) > _MOST_PRINTED_ROWS:
        say(f"and {len(summary) - _MOST_PRINTED_ROWS:,} more rows in summary.csv")
    run.publish(Report("Backtest", sections, data.describe()))


def _forecasters(run: Run) -> dict[str, Any]:
    nodes, built = run.config["forecasters"], {}
    if not isinstance(nodes, dict):
        raise OptionError(f"forecasters must map names to configs, not {nodes!r}")
    for key, node in nodes.items():
        if node is not None:
            try:
                forecaster = run.build(node)
            except TorchfactorError as error:
                raise OptionError(f"{key}: {error}") from error
            name = _model_name(forecaster) if key == "model" else str(key)
            built[key if name in nodes else name] = forecaster
    return {str(name): forecaster for name, forecaster in built.items()}


def _model_name(model: Any) -> str:
    """Call a built-in model what the command line calls it, and another by its class."""
    parts = type(model).__module__.split(".")
    return parts[2] if parts[:2] == ["torchfactor", "models"] else type(model).__name__


def _calendar(node: Any, data: Any) -> Calendar | None:
    if node is not None and (not isinstance(node, dict) or set(node) - {"lags", "rounds"}):
        raise OptionError(f"calendar has the keys lags and rounds, as in calendar.lags=1; it cannot be {node!r}")
    lags, rounds = (node or {}).get("lags"), (node or {}).get("rounds")
    if lags is None and rounds is None:
        return None
    if lags == "edge":
        lags = Calendar.from_edge(data[-1] if isinstance(data, list) else data).lags
    return Calendar(lags or 0, rounds)
