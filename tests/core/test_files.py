import os
import subprocess
import sys

import pytest

from torchfactor import TorchfactorError
from torchfactor.core.files import write_text


def test_a_kill_while_writing_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "résumé 1.txt"
    write_text(path, "earlier")
    code = (
        "import os, sys; from torchfactor.core.files import atomic_path\n"
        "with atomic_path(sys.argv[1]) as scratch: scratch.write_text('half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", code, path], check=False).returncode == 9
    assert path.read_text() == "earlier"
    assert [other.suffix for other in tmp_path.iterdir() if other != path] == [".partial"]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path):
    path, link = tmp_path / "file", tmp_path / "link"
    write_text(path, "one")
    path.chmod(0o640)
    link.symlink_to(path)
    write_text(link, "two")
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == ("two", 0o640, True)


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    write_text(tmp_path / "file", "")
    for path in (tmp_path / "file" / "below", tmp_path):
        with pytest.raises(TorchfactorError, match="cannot write"):
            write_text(path, "text")
