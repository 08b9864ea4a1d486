"""What the commands print, and what they keep off the screen."""

import atexit
import gc
import glob
import io
import logging
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import click

from keras_rs.errors import KerasRSError, KerasRSWarning
from keras_rs.progress import status_to

if TYPE_CHECKING:
    from keras_rs.evaluation.metrics import Result

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_ENVIRONMENT = {"TF_CPP_MIN_LOG_LEVEL": "3", "HF_HUB_VERBOSITY": "error"}
if platform.machine().lower() in ("x86_64", "amd64"):
    # TensorFlow leaves it off without AVX-512, where it pays too.
    _ENVIRONMENT["TF_ENABLE_ONEDNN_OPTS"] = "1"


def plain(text: object) -> str:
    """Text without the control characters by which a file name could steer a terminal."""
    return _CONTROL.sub("?", str(text))


class _Files(click.Argument):
    """Any number of files. A pattern stands for its matches, since no shell of Windows expands it."""

    def type_cast_value(self, ctx: click.Context, value: Any) -> Any:
        if isinstance(value, tuple | list):
            value = [match for text in value for match in _matches(text)]
        return super().type_cast_value(ctx, value)


def _matches(text: str) -> list[str]:
    if os.path.exists(text):  # A name may hold brackets.
        return [text]
    return sorted(glob.glob(text, recursive=True)) or [text]


class Commands(click.Group):
    """Shows a user's mistake, or a warning, as a line without a traceback."""

    def main(self, args: Sequence[str] | None = None, *others: Any, **settings: Any) -> Any:
        if args is None:  # The process is ours. Searching TensorFlow's objects for garbage costs it a second.
            gc.set_threshold(*gc.get_threshold()[:2], 100)
            atexit.register(gc.freeze)
        # On Windows, Click would also expand a quoted pattern that stands for one raster.
        if args is None and platform.system() == "Windows":
            args = [os.path.expandvars(os.path.expanduser(text)) for text in sys.argv[1:]]
        settings["windows_expand_args"] = False
        return super().main(args, *others, **settings)

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        for index, old in enumerate(cmd.params):
            if old.nargs == -1:
                settings = {key: getattr(old, key) for key in ("nargs", "required", "type", "metavar")}
                cmd.params[index] = _Files(old.opts, **settings)
        super().add_command(cmd, name)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # A redirected CSV is UTF-8, whatever the locale.
            sys.stdout.reconfigure(
                encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace"
            )
        shown = set()

        def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
            if issubclass(category, KerasRSWarning) and str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {plain(message)}", err=True)

        with warnings.catch_warnings(), tensorflow_set_up(), status_to(lambda text: click.echo(plain(text))):
            warnings.simplefilter("always", KerasRSWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except KerasRSError as error:
                raise click.ClickException(plain(error)) from None
            except BrokenPipeError:
                raise
            except OSError as error:
                raise click.ClickException(
                    plain(f"{error.filename or 'The system says'}: {error.strerror or error}.")
                ) from None
            except KeyboardInterrupt:
                click.echo(
                    f"\nInterrupted. {ctx.meta.get('after_interrupt', 'Nothing partial was left.')}", err=True
                )
                ctx.exit(130)


@contextmanager
def native_output_hidden() -> Iterator[None]:
    """Hides what compiled code writes to standard error, which no logging setting reaches."""
    sys.stderr.flush()
    saved = os.dup(2)
    stream = sys.stderr
    try:
        with (
            open(os.devnull, "w") as nowhere,
            open(saved, "w", 1, errors="replace", closefd=False) as visible,
        ):
            os.dup2(nowhere.fileno(), 2)
            if stream is sys.__stderr__:
                sys.stderr = visible
            yield
    finally:
        sys.stderr = stream
        os.dup2(saved, 2)
        os.close(saved)


@contextmanager
def tensorflow_set_up() -> Iterator[None]:
    """Makes TensorFlow fast and quiet, should the library come to import it.

    It is never imported here: it takes seconds, and a mistake is refused before that.
    `TF_CPP_MIN_LOG_LEVEL=0` shows its messages.
    """
    unset = {name: value for name, value in _ENVIRONMENT.items() if name not in os.environ}
    with ExitStack() as stack:
        for name, value in unset.items():
            os.environ[name] = value
            stack.callback(os.environ.pop, name, None)
        if os.environ["TF_CPP_MIN_LOG_LEVEL"] == "3":
            stack.enter_context(native_output_hidden())
            logging.disable(logging.ERROR)
            stack.callback(logging.disable, logging.NOTSET)
        yield


def echo_table(header: Sequence[str], rows: Iterable[Sequence[object]], numbers_from: int = 1) -> None:
    """Prints aligned columns. Those from `numbers_from` on are aligned to the right."""
    from rich.cells import cell_len

    lines = [list(header), *([plain(cell) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [
            gap + cell if at >= numbers_from else cell + gap
            for at, (cell, gap) in enumerate(zip(line, gaps, strict=True))
        ]
        click.secho("  ".join(cells).rstrip(), bold=number == 0)


def echo_evaluation(result: "Result") -> None:
    """Prints the headline metrics."""
    click.echo(plain(result.summary()))
