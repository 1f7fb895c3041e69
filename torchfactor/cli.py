"""The `torchfactor` command. Nothing here imports torch, so help and errors in the config come at once."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from torchfactor.runs.build import import_scope
from torchfactor.runs.compose import Composer, parse_arguments
from torchfactor.runs.launch import execute, tune_process
from torchfactor.runs.messages import one_line, show_warning, wants_traceback
from torchfactor.runs.plan import make_plan
from torchfactor.runs.resume import resumed


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    if arguments is None:
        tune_process()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            options = parse_arguments(sys.argv[1:] if arguments is None else arguments)
            with Composer(options) as composer, import_scope(*map(str, composer.folders)):
                if not composer.explain():
                    execute(resumed(make_plan(composer)))
    except KeyboardInterrupt:
        print("interrupted; the same command goes on from what is stored", file=sys.stderr)
        return 130
    except BrokenPipeError:  # A reader such as `head` has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if wants_traceback():
            raise
        print(f"error: {one_line(error)}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
