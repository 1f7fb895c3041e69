"""Progress and tables in the terminal, or in a log file."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

Advance = Callable[[int], None]

_LOG_EVERY = 10.0  # seconds


def say(text: object = "") -> None:
    """Print text without its control characters, which a name from a file could hold."""
    print(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(text)), flush=True)


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 100 else str(timedelta(seconds=round(seconds)))


@contextmanager
def progress(description: str, total: int | None, done: int = 0) -> Iterator[Advance]:
    """Show how far work has come and the time left: as a bar in a terminal, and otherwise as occasional lines.

    Yields a function that takes the amount of work just finished.
    """
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _Lines(description, total, done)
        return
    columns: list[bars.ProgressColumn | str] = [bars.TextColumn("{task.description}", markup=False)]
    columns += [bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn()]
    columns += [bars.TimeRemainingColumn(), "left"] if total else []
    with bars.Progress(
        *columns, console=console, transient=True, refresh_per_second=4, speed_estimate_period=600
    ) as display:
        task = display.add_task(description, total=total, completed=done)
        display.advance(task, 0)  # The first sample of speed.
        yield lambda amount: display.advance(task, amount)


class _Lines:
    def __init__(self, description: str, total: int | None, done: int) -> None:
        self.description, self.total, self.initial, self.done = description, total, done, done
        self.started = time.monotonic()
        self.due = self.started + (1 if total else _LOG_EVERY)

    def __call__(self, amount: int) -> None:
        self.done += amount
        now = time.monotonic()
        if now < self.due or amount <= 0:
            return
        self.due, line = now + _LOG_EVERY, f"{self.description}: {self.done:,}"
        if self.total:
            left = max(self.total - self.done, 0) * (now - self.started) / (self.done - self.initial)
            line += f" of {self.total:,}, about {duration(left)} left"
        print(line, file=sys.stderr, flush=True)
