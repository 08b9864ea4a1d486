"""The errors, warnings and notes that tell users about their input and their installation.

A message names an argument as `name` or `name=value`, in backticks. A command shows its flag in that place.
"""

import importlib
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import metadata
from types import ModuleType

LOGGER = logging.getLogger("keras_rs")
_KEPT: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class KerasRSError(ValueError):
    """A fault in the input or the environment. The message names the cause and the remedy.

    Examples:
        >>> import keras_rs
        >>> try:
        ...     keras_rs.load_model("absent.keras")
        ... except keras_rs.KerasRSError as error:
        ...     print(error)
        absent.keras does not exist. ...
    """


class UnreadableError(KerasRSError):
    """A file that cannot be read as an image."""


class DivergedError(KerasRSError):
    """Training reached a loss or a weight that is not finite."""


class KerasRSWarning(UserWarning):
    """Doubt that no one can settle from the files, such as imagery unlike the training scenes.

    Examples:
        >>> import warnings, keras_rs
        >>> with warnings.catch_warnings(action="error", category=keras_rs.KerasRSWarning):
        ...     len(keras_rs.load_scenes("scenes"))  # Any doubt would now stop the program.
        24
    """


def note(message: str) -> None:
    """Says what was done, through the logger `keras_rs`."""
    LOGGER.info(message)


def warn(message: str) -> None:
    """Issues a `KerasRSWarning`, for doubt that no one can settle from the files."""
    if (kept := _KEPT.get()) is not None:
        kept.append(message)
    warnings.warn(message, KerasRSWarning, stacklevel=2)


@contextmanager
def keeping_warnings() -> Iterator[None]:
    """Keeps a job's warnings for its report. A job within another shares that one's."""
    outer = _KEPT.get()
    token = _KEPT.set([] if outer is None else outer)
    try:
        yield
    finally:
        _KEPT.reset(token)


def kept_warnings() -> list[str]:
    """The warnings of the running job, each once."""
    return list(dict.fromkeys(_KEPT.get() or ()))


def first_few(items: Iterable[object], most: int = 5) -> str:
    """Lists the first few items for a message, and counts the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def first_line(error: BaseException) -> str:
    """The root cause of another library's error, as one line."""
    while error.__cause__ is not None:
        error = error.__cause__
    lines = str(error).strip().splitlines()
    return lines[0].rstrip(".") if lines else type(error).__name__


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise KerasRSError(
            f"This needs {module}, which cannot be imported. "
            f'In the keras_rs checkout, run: pip install ".[{extra}]"'
        ) from error


def warn_of_name_clash() -> None:
    """Warns if Keras Recommenders is installed too, because each package overwrites the other's files."""
    for name in ("keras-rs", "keras-rs-nightly"):
        if list(metadata.distributions(name=name)):
            warn(
                f"Keras Recommenders ({name}) is installed too, and also imports as keras_rs. "
                "The two cannot share an environment: install keras-rs-scenes in one of its own."
            )
