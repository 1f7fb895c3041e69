"""Load a saved fit. Nothing is imported or run on a file's say."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

from torchfactor.core.devices import resolve_device
from torchfactor.core.encoding import Decoder
from torchfactor.core.errors import FormatError
from torchfactor.models.common.fit import Fit
from torchfactor.models.common.saving import FORMAT, FORMAT_VERSION
from torchfactor.models.common.stored_names import class_of

_SYMPTOMS_OF_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


def load(path: str | PathLike[str], device: str | torch.device = "auto") -> Any:
    """Read a fit that `save` wrote, onto any device.

    Raises:
        ValueError: the file is missing, damaged, not a fit, or from a newer release.
    """
    target, file = resolve_device(device), Path(path).expanduser()
    if not file.is_file():
        raise FormatError(f"cannot load {path}: {'it is a folder' if file.is_dir() else 'no such file'}")
    try:
        with safe_open(file, "pt") as stored:
            metadata = stored.metadata() or {}
            _check_format(metadata)
            # Copies, because a mapped tensor would change or vanish with the file.
            tensors = {key: stored.get_tensor(key).to(target, copy=True) for key in stored.keys()}  # noqa: SIM118
        fit = Decoder(class_of, tensors).decode(json.loads(metadata["fit"]))
        if not isinstance(fit, Fit):
            raise FormatError("it holds no fit")
    except (FormatError, OSError) as error:
        raise FormatError(f"cannot load {path}: {error}") from error
    except (SafetensorError, *_SYMPTOMS_OF_DAMAGE) as error:
        raise FormatError(f"cannot load {path}: it is truncated, damaged or not a saved fit ({error})") from error
    return fit


def _check_format(metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise FormatError("it is a safetensors file, but not a saved fit")
    if int(metadata["format_version"]) > FORMAT_VERSION:
        raise FormatError(
            f"it has format version {metadata['format_version']}, from a newer release; this one reads up to "
            f"version {FORMAT_VERSION}, so upgrade torchfactor"
        )
