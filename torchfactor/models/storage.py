"""Save and load fits: one safetensors file, whose metadata hold the rest of the fit as JSON.

Our classes are stored by their bare names, so they may move between modules but must keep their names, and a
field added to one needs a default. Nothing is imported or run on a file's say.
"""

import json
import pkgutil
import sys
from collections.abc import Iterator
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

import torchfactor
from torchfactor import models
from torchfactor.core.devices import resolve_device
from torchfactor.core.encoding import Decoder, Encoder, is_record
from torchfactor.core.errors import FormatError
from torchfactor.core.files import atomic_path
from torchfactor.models.fit import Fit

FORMAT = "torchfactor.fit"
FORMAT_VERSION = 1

_SYMPTOMS_OF_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


def save(fit: Fit, path: str | PathLike[str]) -> None:
    """Write a fit, or a batch of them. A failure leaves an earlier file at `path` as it was."""
    encoder = Encoder(_name_of)
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "torchfactor": torchfactor.__version__,
        "model": _name_of(type(fit.model)),
        "fit": json.dumps(encoder.encode(fit), allow_nan=False, separators=(",", ":")),
    }
    with atomic_path(path) as scratch:
        try:
            save_file(_separate(encoder.tensors), scratch, metadata)
        except SafetensorError as error:
            raise OSError(str(error)) from error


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
        if metadata["model"] in torchfactor.__all__:
            getattr(torchfactor, metadata["model"])  # Loads the module that defines its classes.
        fit = Decoder(_class_of, tensors).decode(json.loads(metadata["fit"]))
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


def _separate(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Give each tensor dense memory of its own on the host, as safetensors requires."""
    separate, seen = {}, set()
    for key, tensor in tensors.items():
        dense = tensor.detach().cpu().contiguous()
        storage = dense.untyped_storage()
        shared = storage.data_ptr() in seen or storage.nbytes() != dense.nbytes
        seen.add(storage.data_ptr())
        separate[key] = dense.clone() if shared else dense
    return separate


def _ours(module: str) -> bool:
    return module.startswith("torchfactor.")


def _name_of(kind: type) -> str:
    return kind.__name__ if _ours(kind.__module__) else f"{kind.__module__}:{kind.__qualname__}"


def _class_of(name: str, holder: type | None) -> type:
    """Find one of our classes, or one of the user's that is already imported."""
    for kind in _candidates(name, holder):
        if is_record(kind) and _name_of(kind) == name:
            return kind
    if ":" in name:
        raise FormatError(f"it uses the class {name}; import that first")
    raise FormatError(f"it uses the class {name!r}, which this release does not have; upgrade torchfactor")


def _candidates(name: str, holder: type | None) -> Iterator[Any]:
    if ":" in name:
        module, _, qualified = name.partition(":")
        found: Any = sys.modules.get(module)
        for part in qualified.split("."):
            found = getattr(found, "__dict__", {}).get(part)
        yield found
        return
    # Families reuse names such as Params, so look first where the class that holds this one was defined.
    near = [base.__module__ for base in holder.__mro__] if holder else []
    family = near[0].rpartition(".")[0] if near else "torchfactor.models"
    for module in (*near, *sorted(sys.modules, key=lambda other: not other.startswith(family))):
        if _ours(module):
            yield vars(sys.modules[module]).get(name)
    for module_info in pkgutil.walk_packages(models.__path__, f"{models.__name__}."):
        yield vars(import_module(module_info.name)).get(name)
