"""A model's entry in the zoo: its builder, its trainer and its recipes."""

import functools
import importlib
import importlib.util
import inspect
import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from keras_rs.errors import KerasRSError, first_line
from keras_rs.training.recipes import GENERAL_RECIPES, Recipe

Function = Callable[..., Any]


@dataclass(frozen=True)
class Architecture:
    """One model of the zoo.

    Attributes:
        build: The builder of the untrained network. As "module:function", it is imported on use, so that
            the registry starts no TensorFlow.
        fit: The trainer, likewise. By default the general one, which suits any network.
        published: By catalogue data set, the settings of `paper` that were published for it.
        tiny: Settings for a model of 2 MB or so that trains in seconds, for tests.
        for_cells: For a model that can answer per cell, what builds it for `train_map`, likewise by name.
        cut: For an ensemble, the function that keeps a network's first learners, likewise.
        source: For a backbone that was named by its weights, that name. `build` takes it first.
        original: For a user's variant, the entry whose builder `build` stands in for.
    """

    name: str
    summary: str
    citation: str
    build: str | Function
    fit: str | Function = "keras_rs.training.transfer:fit"
    recipes: Mapping[str, Recipe] = field(default_factory=GENERAL_RECIPES.copy)
    tiny: Mapping[str, Any] = field(default_factory=dict)
    takes_unlabelled: bool = False
    is_distributed: bool = True
    published: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    for_cells: str | None = None
    cut: str | None = None
    source: str | None = None
    original: "Architecture | None" = None

    @property
    def builder(self) -> Function:
        """The function that builds the untrained network."""
        build = import_builder(self.build) if isinstance(self.build, str) else self.build
        if self.original is not None:
            return functools.partial(_call_variant, build, self.original.builder)
        return build if self.source is None else functools.partial(build, self.source)

    @property
    def trainer(self) -> Function:
        """The function that fits it."""
        return pkgutil.resolve_name(self.fit) if isinstance(self.fit, str) else self.fit

    def recipe(self, name: str, settings: Mapping[str, Any], data_set: str | None = None) -> Recipe:
        """A named recipe, for a catalogue data set if one is given, with some settings replaced."""
        if name not in self.recipes:
            raise KerasRSError(f"{self.name} has no recipe {name!r}. Choose from: {', '.join(self.recipes)}.")
        published = self.published.get(data_set or "", {}) if name == "paper" else {}
        return self.recipes[name].updated(published).with_settings(settings)


def _call_variant(build: Function, original: Function, *shape: Any, **arguments: Any) -> Any:
    """A variant gets those of the original's arguments that it takes, with their defaults."""
    parameters = inspect.signature(original).parameters.values()
    arguments = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY} | arguments
    taken = inspect.signature(build).parameters
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in taken.values()):
        arguments = {name: value for name, value in arguments.items() if name in taken}
    return build(*shape, **arguments)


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
