"""Describes all that a program can call: names, arguments, commands, flags and recipe fields."""

import dataclasses
import inspect
import json
import pkgutil

import click

import keras_rs
from keras_rs.cli import main
from keras_rs.models.registry import MODELS

# Public, although `keras_rs.__all__` does not list them.
OTHER_NAMES = ("keras_rs.cli:main", "keras_rs.data.tfds:CatalogueBuilder", "keras_rs.data.tfds:without_cloud")


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def describe(value):
    if inspect.isfunction(value):
        return {"": arguments(value)}
    if not inspect.isclass(value):
        return {}
    members = (
        {field.name: [] for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else {}
    )
    for base in reversed(value.__mro__):
        if base.__module__.startswith("keras_rs"):
            members |= {n: arguments(m) if inspect.isfunction(m) else [] for n, m in vars(base).items()}
    return {name: found for name, found in members.items() if name == "__init__" or not name.startswith("_")}


def flags(command):
    """Each flag or argument: whether it is required, and whether it takes a value."""
    return {
        name: [parameter.required, not getattr(parameter, "is_flag", False)]
        for place, parameter in enumerate(command.params)
        for name in (parameter.opts if isinstance(parameter, click.Option) else [f"argument {place + 1}"])
    }


def interface():
    names = [
        *(f"keras_rs:{name}" for name in keras_rs.__all__),
        *(f"keras_rs.layers:{name}" for name in keras_rs.layers.__all__),
        *OTHER_NAMES,
    ]
    found = {
        "names": {name: describe(pkgutil.resolve_name(name)) for name in names},
        "commands": {name: flags(command) for name, command in main.commands.items()},
        "recipes": {
            model: {name: dataclasses.asdict(recipe) for name, recipe in entry.recipes.items()}
            for model, entry in MODELS.items()
        },
    }
    return json.loads(json.dumps(found))
