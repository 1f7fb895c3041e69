"""Errors and warnings as single lines."""

import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from torchfactor.core.errors import TorchfactorError

T = TypeVar("T")


class Failure(str):
    """Why a piece of work failed."""


class JobsFailed(TorchfactorError):
    """Some jobs of a command failed. The others' results are stored."""


def wants_traceback() -> bool:
    """Follow Hydra's switch for debugging."""
    return os.environ.get("HYDRA_FULL_ERROR") == "1"


def one_line(error: BaseException) -> str:
    """Describe an error. One that bad input does not explain also says where it arose."""
    text = " ".join(str(error).split())
    if isinstance(error, TorchfactorError):
        return text
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    place = f"at {Path(own[-1].filename).name}:{own[-1].lineno}; " if own else ""
    return f"{type(error).__name__}: {text} ({place}HYDRA_FULL_ERROR=1 shows the traceback)"


def attempt(work: Callable[..., T], *arguments: object) -> T | Failure:
    """Return the work's result, or its error as one line, so that other work can go on."""
    try:
        return work(*arguments)
    except Exception as error:
        if wants_traceback():
            raise
        return Failure(one_line(error))


def show_warning(message: Warning | str, *details: object, **more: object) -> None:
    """Stand in for `warnings.showwarning`, without the source line."""
    print("warning:", *str(message).split(), file=sys.stderr)
