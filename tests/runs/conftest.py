"""Run command lines in this process."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.runs.shortcuts import remembered_configs, undrawn, unplotted  # noqa: F401
from torchfactor.cli import main


@pytest.fixture
def command(capsys, tmp_path):
    """Run `torchfactor` with the toy presets at hand, on a folder whose name has a space and an accent."""

    def run(*arguments, out="résultats (1)", code=0):
        folder = tmp_path / out
        returned = main(["--config-dir", str(Path(__file__).parent / "conf"), *arguments, f"out={folder}"])
        printed = capsys.readouterr()
        assert returned == code, printed.err
        return SimpleNamespace(out=folder, stdout=printed.out, stderr=printed.err)

    return run


@pytest.fixture
def toy(command, request):
    """Run the toy sweep, without its figures."""
    request.getfixturevalue("unplotted")
    return lambda *arguments, **options: command("experiment=toy", *arguments, **options)
