"""The zoo's one list of models. The command line, the benchmark and the contract tests derive from it."""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from keras_rs.errors import KerasRSError
from keras_rs.training.recipes import GENERAL_RECIPES, Recipe

Function = Callable[..., Any]


@dataclass(frozen=True)
class Architecture:
    """One model of the zoo.

    Attributes:
        build: The builder of the untrained network. As "module:function", it is imported on use, so that
            the registry starts no TensorFlow.
        fit: The trainer, likewise. By default the general one, which suits any network.
        tiny: Settings for a model under 2 MB that trains in seconds, for tests.
    """

    name: str
    summary: str
    citation: str
    build: str | Function
    fit: str | Function = "keras_rs.training.general:fit"
    recipes: Mapping[str, Recipe] = field(default_factory=GENERAL_RECIPES.copy)
    tiny: Mapping[str, Any] = field(default_factory=dict)
    takes_unlabelled: bool = False
    is_distributed: bool = True

    @property
    def builder(self) -> Function:
        """The function that builds the untrained network."""
        return pkgutil.resolve_name(self.build) if isinstance(self.build, str) else self.build

    @property
    def trainer(self) -> Function:
        """The function that fits it."""
        return pkgutil.resolve_name(self.fit) if isinstance(self.fit, str) else self.fit

    def recipe(self, name: str, settings: Mapping[str, Any]) -> Recipe:
        """A named recipe with some settings replaced."""
        if name not in self.recipes:
            raise KerasRSError(f"{self.name} has no recipe {name!r}. Choose {' or '.join(self.recipes)}.")
        return self.recipes[name].updated(settings)


MODELS: dict[str, Architecture] = {}


def register(name: str, *arguments: Any, **options: Any) -> None:
    """Adds a model to the zoo. The arguments are those of `Architecture`."""
    MODELS[name] = Architecture(name, *arguments, **options)


def find_model(name: str) -> Architecture:
    """The registry's entry for `name`."""
    if not isinstance(name, str) or name not in MODELS:
        raise KerasRSError(f"There is no model {name!r}. Choose one of: {', '.join(MODELS)}.")
    return MODELS[name]
