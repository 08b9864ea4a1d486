"""Progress with a time estimate, on standard error. `KERAS_RS_PROGRESS=0` turns it off."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

_LISTENER: ContextVar[Callable[[str], None]] = ContextVar(
    "status", default=logging.getLogger("keras_rs").info
)


def status(text: str) -> None:
    """Says what a job has decided, such as its device. It is logged, unless someone listens."""
    _LISTENER.get()(text)


@contextmanager
def status_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Gives each `status` in this context to `listener`."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


class Advance(Protocol):
    def __call__(self, steps: int = 1, note: str = "") -> None: ...


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Advance]:
    """Yields a function that advances a bar on a terminal, or an occasional line in a log."""
    console = Console(stderr=True)
    if os.environ.get("KERAS_RS_PROGRESS") == "0":
        yield lambda steps=1, note="": None
    elif not (console.is_terminal or console.is_jupyter):
        yield _LogLines(title, total, done)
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


class _LogLines:
    def __init__(self, title: str, total: int, done: int) -> None:
        self.title, self.total, self.first, self.done = title, total, done, done
        self.start = time.monotonic()
        self.due = self.start + 5

    def __call__(self, steps: int = 1, note: str = "") -> None:
        self.done += steps
        now = time.monotonic()
        if now >= self.due and self.done > self.first:
            self.due = now + 30
            left = (now - self.start) / (self.done - self.first) * max(self.total - self.done, 0)
            line = f"{self.title}: {self.done / self.total:.0%}, {timedelta(seconds=round(left))} left {note}"
            print(line.rstrip(), file=sys.stderr, flush=True)
