"""What the commands print, and what they keep off the screen."""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from keras_rs.errors import KerasRSError, KerasRSWarning

if TYPE_CHECKING:
    from keras_rs.evaluation.metrics import Evaluation

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def plain(text: object) -> str:
    """Text without the control characters by which a file name could steer a terminal."""
    return _CONTROL.sub("?", str(text))


class Commands(click.Group):
    """Shows a user's mistake, or a warning, as a line without a traceback."""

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

        with warnings.catch_warnings():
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


def start_tensorflow() -> None:
    """Imports TensorFlow, and hides its chatter from now on. `TF_CPP_MIN_LOG_LEVEL=0` shows it."""
    if os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") != "3":
        return
    click.get_current_context().with_resource(native_output_hidden())
    os.environ.setdefault("HF_HUB_VERBOSITY", "error")
    import tensorflow  # noqa: F401

    for name in ("tensorflow", "absl", "tf2onnx", "rasterio", "matplotlib", "distributed"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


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


def echo_evaluation(result: "Evaluation") -> None:
    """Prints the headline metrics."""
    low, high = result.overall_accuracy_interval
    kappa = "n/a" if result.kappa is None else f"{result.kappa:.3f}"
    click.echo(
        f"Overall accuracy {result.overall_accuracy:.2%} (95%: "
        f"{low:.1%} to {high:.1%}) on {result.scene_count} scenes"
    )
    click.echo(
        f"Average accuracy {result.average_accuracy:.2%}, kappa {kappa}, macro F1 {result.macro_f1:.3f}"
    )
