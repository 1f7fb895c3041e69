"""Save a run's progress, so that the same call resumes it."""

import hashlib
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

import torchfactor
from torchfactor.core.errors import TorchfactorWarning
from torchfactor.core.files import atomic_path
from torchfactor.core.trees import leaves

# Large runs wait this many times as long as a save takes, so that saving stays a small part of the work.
_PATIENCE = 10


class Checkpoint:
    """One file in a folder, named after everything that decides the draws, so that runs never mix."""

    def __init__(self, folder: str, seconds: float, options: object, inputs: Any) -> None:
        digest = hashlib.sha256(repr((torchfactor.__version__, options)).encode())
        for tensor in leaves(inputs):
            digest.update(repr((tensor.shape, tensor.dtype, tensor.device.type)).encode())
            digest.update(tensor.contiguous().cpu().numpy().data)
        self.path = Path(folder).expanduser() / f"chains-{digest.hexdigest()[:24]}.safetensors"
        self._seconds, self._due = seconds, time.monotonic() + seconds

    def restore(self, tables: Any) -> int:
        """Fill a tree of tensors from the file, if there is one; return the sweeps that were done."""
        if not self.path.is_file():
            return 0
        targets = leaves(tables)
        try:
            with safe_open(self.path, "pt") as stored:
                done = int(stored.metadata()["sweeps"])
                found = [stored.get_tensor(str(n)).view(target.shape) for n, target in enumerate(targets)]
        except (SafetensorError, OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
            message = f"the checkpoint {self.path} cannot be read ({error}); the chains start again"
            warnings.warn(message, TorchfactorWarning, stacklevel=2)
            return 0
        for target, tensor in zip(targets, found, strict=True):
            target.copy_(tensor)
        return done

    def offer(self, tables: Any, done: int) -> None:
        """Save, unless the last save is recent."""
        begun = time.monotonic()
        if begun < self._due:
            return
        tensors = {str(n): tensor.contiguous().cpu() for n, tensor in enumerate(leaves(tables))}
        with atomic_path(self.path) as scratch:
            try:
                save_file(tensors, scratch, {"sweeps": str(done)})
            except SafetensorError as error:
                raise OSError(str(error)) from error
        ended = time.monotonic()
        self._due = ended + max(self._seconds, _PATIENCE * (ended - begun))

    def discard(self) -> None:
        with suppress(OSError):
            self.path.unlink()
