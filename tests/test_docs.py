"""The manual's examples run, its commands compose, and its links lead somewhere."""

import os
import re
import shlex
from pathlib import Path

import pytest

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


@over(PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor
