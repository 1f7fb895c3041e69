"""Save a fit as one safetensors file, whose metadata hold the rest of the fit as JSON."""

import json
from os import PathLike
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

import torchfactor
from torchfactor.core.encoding import Encoder
from torchfactor.core.files import atomic_path
from torchfactor.models.common.stored_names import name_of

FORMAT = "torchfactor.fit"
FORMAT_VERSION = 1


def save(fit: Any, path: str | PathLike[str]) -> None:
    """Write a fit, or a batch of them. A failure leaves an earlier file at `path` as it was."""
    encoder = Encoder(name_of)
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "torchfactor": torchfactor.__version__,
        "model": name_of(type(fit.model)),
        "fit": json.dumps(encoder.encode(fit), allow_nan=False, separators=(",", ":")),
    }
    with atomic_path(path) as scratch:
        try:
            save_file(_separate(encoder.tensors), scratch, metadata)
        except SafetensorError as error:
            raise OSError(str(error)) from error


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
