"""Record a kernel's launch, and replay it under a sanitizer."""

import contextlib
import os
import subprocess
from array import array
from dataclasses import replace
from unittest import mock

import torch

from tests.cuda import build
from torchfactor.core.kernels.spec import HEADER_WORDS
from torchfactor.core.kernels.teams import Launch

# The form of the kernel, and what watches it.
CHECKS = {
    "cuda races": (True, "-fsanitize=thread"),
    "cuda addresses": (True, "-fsanitize=address"),
    "cpu addresses": (False, "-fsanitize=address"),
}


@contextlib.contextmanager
def recording():
    """Collect each launch on the CPU as it was before it ran, cut to three members."""
    launches, run = [], Launch.run

    def record(launch):
        launches.append(launch.copied(torch.clone, 3))
        run(launch)

    with mock.patch.object(Launch, "run", record):
        yield launches


def complaints(launch, check):
    """Return what the sanitizer or the bounds checks report; an empty text if all is well."""
    on_cuda, flag = CHECKS[check]
    form = replace(launch, device=torch.device("cuda" if on_cuda else "cpu")).form
    source = form.source().replace("__attribute__((always_inline))", "")  # Plain calls compile far faster.
    program = build.native(source + (build.HERE / "replay.h").read_text(), "-O0", "-g1", flag)
    words = [launch.batch, *[0] * (HEADER_WORDS - 1), *launch.words()]
    first = len(words) - 3 * len(launch.spec.tensors)
    tensors = [(first + 3 * i, launch.tensors[argument.name]) for i, argument in enumerate(launch.spec.tensors)]
    contents = [(place, tensor.numpy().tobytes()) for place, tensor in tensors if tensor is not None]
    message = array("q", [len(words), *words, len(contents)]).tobytes()
    message += b"".join(array("q", [place, len(content)]).tobytes() + content for place, content in contents)
    options = {"ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0", "TSAN_OPTIONS": "halt_on_error=1"}
    done = subprocess.run([program], input=message, capture_output=True, env=os.environ | options)
    return f"exit code {done.returncode}\n{(done.stdout + done.stderr).decode()[:3000]}" if done.returncode else ""
