"""Imports a builder that is named as "package.module:function" or "file.py:function"."""

import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from keras_rs.errors import KerasRSError, first_line


def check_reference(reference: str) -> None:
    """Refuses a file or a package that is not there. Nothing is imported, so no TensorFlow starts."""
    source = reference.rpartition(":")[0]
    package = source.partition(".")[0]
    with _on_path(Path.cwd()):
        is_there = (
            Path(source).is_file()
            if source.endswith(".py")
            else package in sys.modules or (package.isidentifier() and importlib.util.find_spec(package))
        )
    if not is_there:
        raise KerasRSError(
            f"Cannot find {source}. Name a builder as my_file.py:builder or my.module:builder."
        )


def import_builder(reference: str) -> Callable[..., Any]:
    """The function that `reference` names."""
    source, _, name = reference.rpartition(":")
    path = Path(source).resolve() if source.endswith(".py") else None
    try:
        with _on_path(Path.cwd() if path is None else path.parent):
            module = importlib.import_module(source) if path is None else _run(path, path.read_bytes())
    except KerasRSError:
        raise
    except Exception as error:  # It is the user's code.
        raise KerasRSError(f"Cannot import {source}: {type(error).__name__}: {first_line(error)}.") from error
    if not callable(function := getattr(module, name, None)):
        raise KerasRSError(
            f"{source} has no function {name!r}. Define {name}(num_classes, input_shape) there."
        )
    return function


@functools.cache
def _run(path: Path, code: bytes) -> ModuleType:
    module = ModuleType(path.stem)
    module.__file__ = str(path)
    sys.modules.setdefault(path.stem, module)
    exec(compile(code, path, "exec"), vars(module))
    return module


@contextmanager
def _on_path(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
