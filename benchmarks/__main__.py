"""Run the named benchmark modules, or all of them, and print a Markdown table."""

import argparse
import importlib
import pkgutil
import platform
import sys
from pathlib import Path

from benchmarks.harness import CORES, Row

_FOLDER = Path(__file__).parent


def _amount(value: float | None, unit: str) -> str:
    if value is None:
        return ""
    if unit == "s" and value < 1:
        value, unit = (value * 1e3, "ms") if value >= 1e-3 else (value * 1e6, "µs")
    return f"{value:,.0f} {unit}" if abs(value) >= 100 else f"{value:.3g} {unit}"


def _line(row: Row) -> str:
    ratio = "" if row.theirs is None else _amount(row.theirs / row.ours, "").strip() + "x"
    target = "" if row.target is None else f"{row.target:g}x"
    if row.target is not None and row.theirs is not None and row.theirs / row.ours < row.target:
        target += " (missed)"
    cells = [
        row.work,
        _amount(row.ours, row.unit),
        row.peer,
        _amount(row.theirs, row.unit),
        ratio,
        target,
        row.note,
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    modules = pkgutil.iter_modules([str(_FOLDER)])
    known = [m.name for m in modules if not m.ispkg and "\ndef run(" in (_FOLDER / f"{m.name}.py").read_text()]
    known.append("cuda")
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(known))
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark is called {unknown.pop()}; there are {', '.join(known)}")
    print(f"{platform.machine()}, {CORES} cores, Python {platform.python_version()}\n")
    if "cuda" in names:  # Counts, not times, so it has a table of its own.
        print(*importlib.import_module("benchmarks.cuda").report(), "", sep="\n", flush=True)
    names = [name for name in names if name != "cuda"]
    if names:
        print("| Work | Ours | Peer | Theirs | Ratio | Target | Note |\n|---|---|---|---|---|---|---|")
    failed = False
    for name in names:
        try:
            for row in importlib.import_module(f"benchmarks.{name}").run():
                print(_line(row), flush=True)
        except (AssertionError, FileNotFoundError) as error:
            print(f"{name}: {error}", file=sys.stderr)
            failed = True
    sys.exit(failed)


if __name__ == "__main__":
    main()
