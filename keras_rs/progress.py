"""Progress with a time estimate, on standard error. `KERAS_RS_PROGRESS=0` turns it off."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

_NOTEBOOK_LINE = threading.Lock()


class Advance(Protocol):
    def __call__(self, steps: int = 1, note: str = "") -> None: ...


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Advance]:
    """Yields a function that advances a bar on a terminal, or a line in a notebook or a log."""
    console = Console(stderr=True)
    if os.environ.get("KERAS_RS_PROGRESS") == "0":
        yield lambda steps=1, note="": None
    elif console.is_jupyter:  # Rich's own bar would need ipywidgets there.
        with _notebook_line(title, total, done) as advance:
            yield advance
    elif not console.is_terminal:
        yield _Lines(title, total, done, lambda text: print(text, file=sys.stderr, flush=True), 5, 30)
    else:
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
            TextColumn("{task.fields[note]}", markup=False),
        )
        with Progress(*columns, console=console, refresh_per_second=2, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=total, completed=done, note="")
            yield lambda steps=1, note="": bar.update(task, advance=steps, note=note)


class _Lines:
    """Gives `show` a line of progress after `first` seconds, and then once in `every` seconds."""

    def __init__(
        self, title: str, total: int, done: int, show: Callable[[str], None], first: float, every: float
    ) -> None:
        self.title = title
        self.total = total
        self.done = done
        self.first_step: tuple[float, int] | None = None
        self.show = show
        self.every = every
        self.note = ""
        self.start = time.monotonic()
        self.due = self.start + first

    def __call__(self, steps: int = 1, note: str = "") -> None:
        self.done += steps
        self.note = note
        if self.first_step is None:  # It may have traced or converted a network, so it tells no pace.
            self.first_step = time.monotonic(), self.done
            self.due = max(self.due, time.monotonic() + min(self.every, 1))
        since, done_then = self.first_step
        if time.monotonic() >= self.due and self.done > done_then:
            self.due = time.monotonic() + self.every
            pace = (time.monotonic() - since) / (self.done - done_then)
            left = timedelta(seconds=round(pace * max(self.total - self.done, 0)))
            self.show(f"{self.title}: {self.done / self.total:.0%}, {left} left {note}".rstrip())


@contextmanager
def _notebook_line(title: str, total: int, done: int) -> Iterator[Advance]:
    """One line that is updated in place. A task within another, as in each epoch, gets none."""
    from IPython.display import display

    if not _NOTEBOOK_LINE.acquire(blocking=False):
        yield lambda steps=1, note="": None
        return
    try:
        output = display({"text/plain": f"{title}: starting"}, raw=True, display_id=True)
        lines = _Lines(title, total, done, lambda text: output.update({"text/plain": text}, raw=True), 0, 0.5)
        try:
            yield lines
        finally:
            seconds = timedelta(seconds=round(time.monotonic() - lines.start))
            lines.show(f"{title}: {lines.done} of {total} in {seconds} {lines.note}".rstrip())
    finally:
        _NOTEBOOK_LINE.release()
