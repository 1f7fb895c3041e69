"""What a task or a study works with: its config, folder, logs and report."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from torchfactor.core.errors import OptionError
from torchfactor.runs.board import Board, Curves
from torchfactor.runs.build import accepts, build
from torchfactor.runs.folder import note, versions
from torchfactor.runs.names import safe_name
from torchfactor.runs.report import Report, Section, aligned, shown, write_html
from torchfactor.runs.spreadsheets import write_csv
from torchfactor.runs.terminal import Advance, progress, say

if TYPE_CHECKING:
    from torchfactor.core.loop import Callback, Progress

_MOST_PRINTED_ROWS, _MOST_PRINTED_COLUMNS = 30, 12


@dataclass(eq=False)
class Run:
    """One call of a task.

    Attributes:
        config: the resolved config, as plain values.
        out: where its files go.
        root: the command's folder, which holds `out` if the command has several cells.
        command: the command line.
    """

    config: dict[str, Any]
    out: Path
    root: Path
    command: str
    _places: dict[str, dict[str, None]] = field(default_factory=dict, init=False)

    @cached_property
    def fit_options(self) -> dict[str, Any]:
        """The `device`, `dtype` and `backend` to fit a large batch with: "auto" stands for a GPU if there is one."""
        return fit_options(self.config)

    def build(self, node: Any) -> Any:
        """Make the object that a config node names."""
        return build(node)

    def read_data(self, **changes: Any) -> Any:
        """Read and transform the panel, or the batch, that the `data` keys describe, and say what was read."""
        from torchfactor.data.read import read_panel

        options = (self.config["data"] or {}) | changes
        if not options.get("path"):
            raise OptionError("data.path needs a value: add data.path=FILE")
        transform = {key: options.pop(key, None) for key in ("codes", "start", "end", "outliers")}
        screen = {key: options.pop(key) for key in ("drop_constant", "min_observed") if key in options}
        panel: Any = read_panel(**{key: value for key, value in options.items() if value is not None})
        if transform["outliers"] == "auto":
            coded = any(member.codes for member in (panel if isinstance(panel, list) else [panel]))
            transform["outliers"] = 10.0 if coded else None
        panel = panel.transformed(**transform)
        panel = panel.select(**screen) if any(screen.values()) else panel
        say(panel.describe())
        return panel

    def fit(self, model: Any, *data: Any, name: str = "fit", **options: Any) -> Any:
        """Fit a model with a progress bar and curves in TensorBoard. With "auto", the data decide the device."""
        from torchfactor.core.devices import choose_device
        from torchfactor.runs.streaming import fit_within_memory

        device = choose_device(options.get("device", self.config["device"]), data[0] if data else None)
        options |= {"device": device} if "device" in options else {}
        total = getattr(model, "max_iter", None) if getattr(model, "tol", None) == 0 else None
        with self.watch(name, getattr(model, "_fixed_iterations", total)) as callback:
            offered = self.fit_options | {"device": device, "callback": callback}
            taken = {key: value for key, value in offered.items() if accepts(model.fit, key)}
            fit = fit_within_memory(model, *data, **taken | options)
        self._worked_on(device, getattr(fit, "backend", None))
        return fit

    def _worked_on(self, device: Any, backend: str | None = None) -> None:
        """Note a device, and perhaps a path, for the record of the run."""
        self._places.setdefault(describe_device(device), {}).update({backend: None} if backend else {})

    @contextmanager
    def watch(self, name: str, total: int | None = None) -> Iterator["Callback"]:
        """Yield a callback for `fit` that logs curves, and counts iterations up to `total` if that is known."""
        with self.board(name) as board, progress(f"{name}, iterations", total) as advance:
            curves = Curves(board)

            def callback(state: "Progress") -> None:
                before = curves.step
                curves(state)
                advance(curves.step - before)

            yield callback
            curves.close()

    def board(self, name: str) -> Board:
        """Open a TensorBoard log, to be used in a `with` statement."""
        folder = self.root / "tensorboard" / self.out.relative_to(self.root) / safe_name(name)
        return Board(folder if self.config["tensorboard"] else None)

    def progress(self, description: str, total: int | None, done: int = 0) -> AbstractContextManager[Advance]:
        """Show a bar with the time left; the context gives the function that advances it."""
        return progress(description, total, done)

    def publish(self, report: Report) -> None:
        """Write each table as a CSV file and the whole as report.html; print the facts and the short tables."""
        taken: set[str] = set()
        for section in report.sections:
            for name, table in section.tables.items():
                stem = safe_name(name)
                while stem.lower() in taken:
                    stem = safe_name(f"{section.title}_{stem}")
                taken.add(stem.lower())
                write_csv(table, self.out / f"{stem}.csv")
            _print(section)
        self.write_report(report)

    def write_report(self, report: Report) -> None:
        """Write report.html alone, ending with the record of the run."""
        used = self._places or {describe_device(self.fit_options["device"]): {}}
        places = [f"{device}, {' and '.join(paths)} path" if paths else device for device, paths in used.items()]
        note(self.root, computed_on=places)
        about = about_run(self.command, self.config, places, versions())
        title, text = self.config["title"] or report.title, self.config["description"] or ""
        page = replace(report, title=title, text=f"{text}\n\n{report.text}", sections=[*report.sections, about])
        write_html(page, self.out / "report.html")
        say(f"\nComputed on {'; '.join(places)}. Report: {self.out / 'report.html'}")


def fit_options(config: dict[str, Any], panels: int | None = None) -> dict[str, Any]:
    """Resolve a config's device, for so many panels if that is known, and its precision. This first needs torch."""
    from torchfactor.core.devices import device_for, resolve_device, resolve_dtype

    device = resolve_device(config["device"]) if panels is None else device_for(config["device"], panels)
    return {"device": device, "dtype": resolve_dtype(config["dtype"]), "backend": config["backend"]}


def describe_device(device: Any) -> str:
    import torch

    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


def about_run(command: str, config: dict[str, Any], places: list[str], releases: dict[str, str]) -> Section:
    """Return the section that says how a report's results were made."""
    facts = {"command": command, "seed": config["seed"], "computed on": "; ".join(places)}
    facts |= {"precision": config["dtype"], "versions": ", ".join(f"{k} {v}" for k, v in releases.items())}
    return Section("This run", facts=facts, listing=yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def _print(section: Section) -> None:
    short = {
        name: table
        for name, table in section.tables.items()
        if 0 < len(table) <= _MOST_PRINTED_ROWS and table.shape[1] <= _MOST_PRINTED_COLUMNS
    }
    if section.facts or short:
        say(f"\n{section.title}")
    width = max((len(str(name)) for name in section.facts), default=0)
    for name, value in section.facts.items():
        say(f"  {name!s:<{width}}  {shown(value)}")
    for name, table in short.items():
        say(f"\n{name}\n{aligned(table)}")
