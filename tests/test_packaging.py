import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_the_wheel_holds_every_file_and_runs_from_an_empty_folder(tmp_path):
    source, site, empty = (tmp_path / name for name in ("source", "site", "empty"))
    for folder in ("torchfactor", "conf"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {f"torchfactor/{p.relative_to(source)}" for p in (source / "conf").rglob("*.*")}
    expected |= {str(p.relative_to(source)) for p in (source / "torchfactor").rglob("*.*")}
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("torchfactor/")} == expected
        wheel.extractall(site)

    empty.mkdir()
    code = (
        "import sys, torchfactor.cli, torchfactor.conf\n"
        f"assert torchfactor.conf.__file__.startswith({str(site)!r})\n"
        "sys.exit(torchfactor.cli.main(['model=pca', 'replications=8']))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=empty, check=True, env=os.environ | {"PYTHONPATH": str(site)})
    assert list(empty.glob("outputs/*/report.html"))
