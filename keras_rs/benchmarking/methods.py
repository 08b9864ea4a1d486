"""What a benchmark compares: models of the zoo, baselines and users' builders, each with its settings."""

import functools
import hashlib
import inspect
import itertools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, NamedTuple

from keras_rs.baselines import BASELINES
from keras_rs.baselines.methods import baseline_settings
from keras_rs.errors import KerasRSError
from keras_rs.models.registry import MODELS, find_model
from keras_rs.training.settings import Settings
from keras_rs.upgrades import recipe_revision

Model = str | Callable[..., Any]
Models = Model | Sequence[Model] | Mapping[str, Model]


class ComparedMethod(NamedTuple):
    """`name` stands in the results, and `settings` is the JSON of those that replace the recipe's."""

    name: str
    model: Model
    settings: str


def plan_methods(
    models: Models | None, recipe: str, settings: Mapping[str, Any], sweep: Mapping[str, Sequence[Any]]
) -> list[ComparedMethod]:
    """Each model with each combination of the settings that it has."""
    named = _named(models or list(MODELS))
    bases = {name: recipe_of(model, recipe) for name, model in named.items()}
    known = sorted({key for base in bases.values() for key in base.names()})
    if unknown := [key for key in (*settings, *sweep) if key not in known]:
        raise KerasRSError(
            f"None of these models has the setting {unknown[0]!r}. The known ones are: {', '.join(known)}."
        )
    methods = {}
    for (name, base), values in itertools.product(bases.items(), itertools.product(*sweep.values())):
        chosen = {**settings, **dict(zip(sweep, values, strict=True))}
        given = {key: value for key, value in chosen.items() if key in base.names()}
        checked = base.updated(given)
        text = _settings_text({key: getattr(checked, key) for key in given})
        methods[name, text] = ComparedMethod(name, named[name], text)
    return list(methods.values())


def _settings_text(settings: Mapping[str, Any]) -> str:
    def refuse(value: object) -> None:
        raise KerasRSError(
            f"results.csv cannot record a {type(value).__name__}. Give settings as text or numbers."
        )

    return json.dumps(settings, sort_keys=True, default=refuse) if settings else ""


def is_ours(model: Model) -> bool:
    """Whether this is the name of a baseline, or of a model of the zoo."""
    return isinstance(model, str) and (model in BASELINES or model in MODELS)


def recipe_of(model: Model, recipe: str, dataset: str | None = None) -> Settings:
    """A model's named recipe for a data set, or a baseline's settings."""
    if isinstance(model, str) and model in BASELINES:
        return baseline_settings(model)
    if isinstance(model, str) and model not in MODELS and ":" not in model:
        raise KerasRSError(
            f"There is no model {model!r}. Choose from: {', '.join([*MODELS, *BASELINES])}; "
            "or give your own, as FILE.py:BUILDER."
        )
    return find_model(model).recipe(recipe, {}, dataset)


def revision(model: Model, recipe: str, dataset: str) -> str:
    """What tells a method's rows from those that it gave before its recipe, or its builder, was changed."""
    name = "baseline" if isinstance(model, str) and model in BASELINES else find_model(model).name
    found = recipe_revision(name, asdict(recipe_of(model, recipe, dataset)))
    return found if is_ours(model) else _hash([found or {}, _definition(find_model(model).builder)])


def _named(models: Models) -> dict[str, Model]:
    if isinstance(models, Mapping):
        if taken := [name for name, model in models.items() if not name or (is_ours(name) and model != name)]:
            raise KerasRSError(f"The name {taken[0]!r} is not free for another model. Choose another.")
        return {str(name): model for name, model in models.items()}
    named: dict[str, Model] = {}
    for model in [models] if isinstance(models, str) or not isinstance(models, Sequence) else models:
        name = _name(model)
        if named.setdefault(name, name if is_ours(name) else model) not in (name, model):
            raise KerasRSError(
                f"Two builders are called {name}. Rename one, or in Python pass models={{NAME: builder}}."
            )
    return named


def _name(model: Model) -> str:
    if isinstance(model, str) and ":" not in model:
        return model
    name = find_model(model).name
    return f"own_{name}" if name in BASELINES else name


def _definition(builder: Callable[..., Any]) -> list[Any]:
    """A builder's source, with the plain values that it was given or closes over."""
    if isinstance(builder, functools.partial):
        return [_definition(builder.func), _plain([*builder.args, *builder.keywords.items()])]
    found: list[Any] = []
    with suppress(OSError, TypeError):  # Not every callable has a source.
        found.append(inspect.getsource(builder))
    if inspect.isfunction(builder):
        outer = inspect.getclosurevars(builder)
        found += _plain([builder.__defaults__, *outer.nonlocals.items(), *sorted(outer.globals.items())])
    return found


def _plain(values: Sequence[Any]) -> list[str]:
    def is_plain(value: Any) -> bool:
        if isinstance(value, tuple):
            return all(map(is_plain, value))
        return isinstance(value, str | int | float | os.PathLike | None)

    return [repr(value) for value in values if is_plain(value)]


def _hash(values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:8]
