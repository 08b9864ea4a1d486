"""What the commands print, and what they keep off the screen."""

import atexit
import functools
import gc
import glob
import io
import logging
import os
import platform
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr
from typing import Any

import click

from keras_rs.cli.interrupts import interruptible
from keras_rs.errors import LOGGER, KerasRSError, KerasRSWarning

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]+))?`")
_ENVIRONMENT = {"TF_CPP_MIN_LOG_LEVEL": "3", "HF_HUB_VERBOSITY": "error"}
if platform.machine().lower() in ("x86_64", "amd64"):
    # TensorFlow leaves it off without AVX-512, where it pays too.
    _ENVIRONMENT["TF_ENABLE_ONEDNN_OPTS"] = "1"


def plain(text: object) -> str:
    """Text without the control characters by which a file name could steer a terminal."""
    return _CONTROL.sub("?", str(text))


def with_flags(message: object, command: click.Command) -> str:
    """A message in which each `argument` or `argument=value` is spelt as this command's flag."""
    flags = {}
    for option in command.params:
        if isinstance(option, click.Option):
            flags[option.name] = flags[option.opts[0].lstrip("-").replace("-", "_")] = option

    def spell(found: re.Match[str]) -> str:
        name, value = found[1], (found[2] or "").strip("\"'")
        if name in flags and value == "False" and flags[name].secondary_opts:
            return flags[name].secondary_opts[0]
        if name in flags:
            flag = flags[name].opts[0]
            return flag if value in ("", "True") else f"{flag} {value}"
        return f"--set {name}={value}" if value and "set" in flags else found[0]

    return plain(_ARGUMENT.sub(spell, str(message)))


def after_interrupt(advice: str = "To go on, run the same command (without --overwrite).") -> None:
    """Sets what the running command says if it is interrupted from here on."""
    click.get_current_context().meta["after_interrupt"] = advice


@contextmanager
def _messages_to(show: Callable[[str], None]) -> Iterator[None]:
    """Shows our notes and warnings, and no other library's warnings."""

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            show(record.getMessage())

    def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, KerasRSWarning):
            show(f"Warning: {message}")

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="always", category=KerasRSWarning))
        warnings.showwarning = show_warning
        handler = Notes()
        stack.callback(LOGGER.removeHandler, handler)
        stack.callback(LOGGER.setLevel, LOGGER.level)
        LOGGER.addHandler(handler)
        LOGGER.setLevel(logging.INFO)
        yield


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
            gc.set_threshold(20_000, 20, 100)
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
            encoding = None if sys.stdout.isatty() else "utf-8"
            sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")

        def spelt(message: object) -> str:
            return with_flags(message, self.commands.get(ctx.invoked_subcommand or "", self))

        @functools.cache  # Each is shown once.
        def show(message: str) -> None:
            click.echo(spelt(message), err=True)

        with _messages_to(show), tensorflow_set_up():
            try:
                with interruptible():
                    return super().invoke(ctx)
            except KerasRSError as error:
                raise click.ClickException(spelt(error)) from None
            except BrokenPipeError:
                raise
            except OSError as error:
                message = f"{error.filename or 'The system says'}: {error.strerror or error}."
                raise click.ClickException(plain(message)) from None
            except KeyboardInterrupt:
                advice = ctx.meta.get("after_interrupt", "Nothing partial was left.")
                click.echo(f"\nInterrupted. {advice}", err=True)
                ctx.exit(130)


@contextmanager
def native_output_hidden() -> Iterator[None]:
    """Hides what compiled code writes to standard error, which no logging setting reaches."""
    sys.stderr.flush()
    with open(os.dup(2), "w", 1, errors="replace") as visible, open(os.devnull, "w") as nowhere:
        try:
            os.dup2(nowhere.fileno(), 2)
            with redirect_stderr(visible if sys.stderr is sys.__stderr__ else sys.stderr):
                yield
        finally:
            os.dup2(visible.fileno(), 2)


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
            silence = logging.NullHandler()  # Without a handler, Python would print other libraries' logs.
            logging.root.addHandler(silence)
            stack.callback(logging.root.removeHandler, silence)
            only_ours = logging.Filter(LOGGER.name)
            for logger in map(logging.getLogger, ("tensorflow", "absl")):  # These have handlers of their own.
                logger.addFilter(only_ours)
                stack.callback(logger.removeFilter, only_ours)
        yield


def echo_table(header: Sequence[str], rows: Iterable[Sequence[object]], numbers_from: int = 1) -> None:
    """Prints aligned columns. Those from `numbers_from` on are aligned to the right."""
    from rich.cells import cell_len

    lines = [list(header), *([plain(cell) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        cells = []
        for column, (cell, width) in enumerate(zip(line, widths, strict=True)):
            gap = " " * (width - cell_len(cell))
            cells.append(gap + cell if column >= numbers_from else cell + gap)
        click.secho("  ".join(cells).rstrip(), bold=number == 0)
