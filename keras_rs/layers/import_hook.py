"""Registers our classes as soon as Keras is imported, so that its own `load_model` opens our files.

Keras imports no other package's module for a saved model, and `import keras_rs` must not start TensorFlow.
"""

import importlib
import os
import shutil
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_CLASSES = "keras_rs.models.serializable"


def await_keras() -> None:
    """Registers our classes now if Keras is imported, and else when it is."""
    if sys.modules.get("keras"):
        importlib.import_module(_CLASSES)
    else:
        sys.meta_path.insert(0, _Watcher())


class _Watcher:
    """Follows the imports of TensorFlow, Keras and our own modules, which nest in any order.

    Only when the outermost has ended can our classes be imported without meeting a half-made module.
    """

    def __init__(self) -> None:
        self.unfinished: set[str] = set()

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in ("tensorflow", "keras") and not name.startswith("keras_rs."):
            return None
        spec: Any = PathFinder.find_spec(name, path, target)
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            self.unfinished.add(name)
            try:
                with _quiet_start() if name == "tensorflow" and _is_our_call() else nullcontext():
                    execute(module)
            finally:
                self.unfinished.discard(name)
            if not self.unfinished and sys.modules.get("keras") and self in sys.meta_path:
                # A new list, since another thread may be going through this one.
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
                importlib.import_module(_CLASSES)

        spec.loader.exec_module = execute_and_register
        return spec


def _is_our_call() -> bool:
    callers = {frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None)}
    return any(name.startswith("keras_rs.") for name in callers - {__name__})


@contextmanager
def _quiet_start() -> Iterator[None]:
    """Hides the lines that TensorFlow prints as it starts, unless the user has asked for all its logs."""
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0" or sys.__stderr__ is None:
        yield
        return
    stderr = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
        if not shutil.which("nvidia-smi"):  # Without a driver, its first look for a GPU logs an error.
            sys.modules["tensorflow"].config.list_physical_devices("GPU")
    finally:
        os.dup2(stderr, 2)
        os.close(stderr)
