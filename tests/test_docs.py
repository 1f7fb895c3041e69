"""The manual's examples run, its commands run in small, and its links lead somewhere."""

import contextlib
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.data.writers import write_workbook
from tests.runs.shortcuts import remembered_configs, undrawn  # noqa: F401
from torchfactor import read_panel
from torchfactor.cli import main
from torchfactor.runs.compose import Composer, parse_arguments
from torchfactor.runs.plan import make_plan

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if re.match(r"(torchfactor|scripts/run)\b", line)]


def over(pages):
    return pytest.mark.parametrize("page", pages, ids=[str(page.relative_to(ROOT)) for page in pages])


@pytest.mark.slow
@over([page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, request, tmp_path, monkeypatch):
    code = "\n".join(blocks(page, "python"))
    if "TORCHFACTOR_DATA" in code:
        monkeypatch.setenv("TORCHFACTOR_DATA", os.path.abspath(request.getfixturevalue("data_dir")))
    monkeypatch.chdir(tmp_path)
    exec(compile(code, str(page), "exec"), {"__name__": "example"})


@pytest.mark.slow
@over([page for page in PAGES if commands(page)])
def test_commands_compose(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    for words in commands(page):
        if not {"--help", "--cfg"} & set(words):
            with Composer(parse_arguments(words)) as composer:
                assert make_plan(composer), words


@pytest.fixture(scope="module")
def example_files(data_dir, tmp_path_factory):
    """Make a folder that holds a file for each name that the commands mention."""
    folder, data_dir = tmp_path_factory.mktemp("examples"), data_dir.resolve()
    with contextlib.chdir(folder):
        write_examples(data_dir)
    return folder


def write_examples(data_dir):
    copies = {"fred_md.csv": "fred/md_2022M03.csv", "fred_qd.csv": "fred/qd_2022Q1.csv"}
    copies |= {file.name: file for file in (data_dir / "frbny").glob("*.xls")}
    for name, source in copies.items():
        shutil.copyfile(data_dir / source, name)
    monthly = (
        read_panel("fred_md.csv", series=["INDPRO", "IPMAT", "PAYEMS"]).transformed(start="2005", end="2019").frame
    )
    monthly.to_csv("monthly.csv")
    read_panel("fred_qd.csv").transformed(start="2005", end="2019").series("GDPC1").rename("GDP").to_csv(
        "quarterly.csv"
    )
    prices = read_panel("fred_md.csv", series="CPI*").frame.dropna()
    rows = [["date", *prices.columns], *([str(date), *values] for date, *values in prices.itertuples())]
    write_workbook("prices.xlsx", {"monthly": rows})
    for folder in ("countries", "vintages"):
        Path(folder).mkdir()
        for end in monthly.index[-4:]:
            monthly[: end - 1].to_csv(f"{folder}/{end}.csv")
    shutil.copytree(ROOT / "docs/example", "docs/example")


def sessions():
    """Group the commands that share a folder; each other one stands alone, and runs once.

    What needs a GPU or a cluster is left out, and so are the presets that have tests of their own.
    """
    apart, found = re.compile(r"device=cuda|launcher=|experiment=(?!heavy_tails|subspace)"), {}
    for page in PAGES:
        for number, words in enumerate(commands(page)):
            if not apart.search(line := " ".join(words)):
                shared = next((word for word in words if word.startswith("out=")), line)
                found.setdefault(shared, (f"{page.stem}-{number}", {}))[1][line] = words
    return [pytest.param(list(lines.values()), id=name) for name, lines in found.values()]


def in_small(words):
    """Cut the replications and the iterations, and leave every option that the command shows."""
    words = [os.path.expandvars(word) for word in words]
    given = dict(word.split("=", 1) for word in words if "=" in word)
    if "task" not in given:
        few = "replications=128" if "shards" in given else "replications=8"
        words = [*(word for word in words if not word.startswith("replications=")), few]
    if given.get("task") in ("report", "replay", "check") or "experiment" in given or not given:
        return words
    small = {
        "hierarchical": ["model.draws=8", "model.burn_in=4", "model.thin=1"],
        "grouped": ["model.n_starts=2", "model.max_iter=5"],
    }.get(given.get("model"), ["model.max_iter=5"])
    if given.get("task") == "backtest" and "fred_" in given["data.path"]:
        small.append("stride=24")
    return [*words, *(word for word in small if word.partition("=")[0] not in given)]


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("session", sessions())
def test_commands_run_in_small(session, example_files, data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHFACTOR_DATA", str(data_dir.resolve()))
    monkeypatch.chdir(shutil.copytree(example_files, tmp_path / "work"))
    for words in map(in_small, session):
        assert main(words) == 0, words


@over(PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor
