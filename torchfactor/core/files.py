"""Writing files so that a kill or a full disk leaves the earlier version whole."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchfactor.core.errors import TorchfactorError


class WriteError(TorchfactorError, OSError):
    """A file could not be written. Whatever stood at its path is unchanged."""


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path to write to, which replaces `path` once the block ends without error.

    Missing folders are made. A kill can leave a scratch file behind; its name is `.<random>.partial`.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))  # Write through a link, not over it.
    scratch = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch(exist_ok=False)
        mode = (target if target.is_file() else scratch).stat().st_mode
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # Some writers make their file private; some file systems have no modes.
            scratch.chmod(mode)
        scratch.replace(target)
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file's content in one step."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace a file's content in one step, as UTF-8 with the line ends given."""
    write_bytes(path, text.encode())
