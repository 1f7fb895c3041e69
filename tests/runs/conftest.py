"""Run command lines in this process."""

from pathlib import Path
from types import SimpleNamespace

import pytest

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
def toy(command, monkeypatch):
    """Run the toy sweep, with a blank for each figure: drawing would take most of the time."""
    blank = SimpleNamespace(savefig=lambda *_, **__: None)
    monkeypatch.setattr("torchfactor.plots.sweeps.plot_sweep", lambda *_: blank)
    return lambda *arguments, **options: command("experiment=toy", *arguments, **options)
