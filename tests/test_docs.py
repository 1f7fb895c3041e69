"""The manual's examples run, its commands run in small, and its links lead somewhere."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.data.writers import write_workbook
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


@over([page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, request, tmp_path, monkeypatch):
    code = "\n".join(blocks(page, "python"))
    if "TORCHFACTOR_DATA" in code:
        monkeypatch.setenv("TORCHFACTOR_DATA", os.path.abspath(request.getfixturevalue("data_dir")))
    monkeypatch.chdir(tmp_path)
    exec(compile(code, str(page), "exec"), {"__name__": "example"})


@over([page for page in PAGES if commands(page)])
def test_commands_compose(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    for words in commands(page):
        if not {"--help", "--cfg"} & set(words):
            with Composer(parse_arguments(words)) as composer:
                assert make_plan(composer), words


@pytest.fixture
def example_files(data_dir, tmp_path, monkeypatch):
    """Work in a folder that holds a file for each name that the commands mention."""
    data_dir = data_dir.resolve()
    monkeypatch.setenv("TORCHFACTOR_DATA", str(data_dir))
    monkeypatch.chdir(tmp_path)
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


def runnable(page):
    """Leave out what needs a GPU or a cluster, and the presets that have tests of their own."""
    apart = re.compile(r"device=cuda|launcher=|experiment=(?!heavy_tails|subspace)")
    return [words for words in commands(page) if not apart.search(" ".join(words))]


@over([page for page in PAGES if runnable(page)])
@pytest.mark.usefixtures("example_files")
def test_commands_run_in_small(page):
    for words in runnable(page):
        words = [os.path.expandvars(word) for word in words]
        if not any(word.startswith("task=") for word in words):
            few = "replications=128" if "shards=64" in words else "replications=24"
            words = [*(word for word in words if not word.startswith("replications=")), few]
        if "model=hierarchical" in words:
            words += ["model.draws=8", "model.burn_in=4", "model.thin=1"]
        assert main(words) == 0, words


@over(PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor
