import pytest

from torchfactor import read_panel


@pytest.fixture
def read(tmp_path):
    """Read text as a file, with "¶" for a line end, or bytes as they are."""

    def read_content(content, **options):
        path = tmp_path / "données 1.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.replace("¶", "\n").encode())
        return read_panel(path, **options)

    return read_content
