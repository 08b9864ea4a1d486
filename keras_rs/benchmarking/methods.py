"""What a benchmark compares: models of the zoo, baselines and users' builders, each with its settings."""

import itertools
import json
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from keras_rs.benchmarking.baseline_names import BASELINES
from keras_rs.benchmarking.baselines import baseline_settings
from keras_rs.errors import KerasRSError
from keras_rs.models.registry import MODELS, Architecture, find_model, named_model
from keras_rs.training.recipes import Recipe
from keras_rs.training.settings import Settings
from keras_rs.upgrades.recipe_fields import recipe_revision

Model = str | Callable[..., Any] | Architecture
Models = Model | Sequence[Model] | Mapping[str, Model]


class ComparedMethod(NamedTuple):
    """`name` stands in the results, and `settings` is the JSON of those that replace the recipe's."""

    name: str
    model: Model
    recipe: str
    settings: str
    callbacks: Sequence[Any] = ()
    is_swept: bool = False

    @property
    def used_settings(self) -> dict[str, Any]:
        """Its settings, without those that only its rivals have a use for."""
        settings = json.loads(self.settings or "{}")
        base = recipe_of(self.model, self.recipe)
        return {key: value for key, value in settings.items() if key not in _unused(base, settings)}


def _unused(base: Settings, settings: Mapping[str, Any]) -> Mapping[str, str]:
    if not isinstance(base, Recipe):
        return {}
    recipe = base.updated(settings)
    if any(settings.get(key) is not None for key in getattr(base, "FINE_TUNING_FIELDS", ())):
        recipe = recipe.updated({"method": settings.get("method", "finetune")})
    return {key: why for key, why in recipe.unused().items() if settings.get(key) is not None}


def plan_methods(
    models: Models | None,
    recipe: str,
    settings: Mapping[str, Any],
    sweep: Mapping[str, Sequence[Any]],
    callbacks: Any = None,
) -> list[ComparedMethod]:
    """Each model with each combination of the settings that it has."""
    named = _named(models or list(MODELS))
    bases = {name: recipe_of(model, recipe) for name, model in named.items()}
    callbacks = [callbacks] if hasattr(callbacks, "on_epoch_end") else list(callbacks or ())
    tried = {key: [value] for key, value in _flattened(settings, bases).items()}
    tried |= {key: list(values) for key, values in _flattened(sweep, bases).items()}
    grids = _grids(bases, tried)
    methods = []
    for name, base in bases.items():
        grid = grids[name]
        combinations = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
        texts = dict.fromkeys(settings_text(base, combination) for combination in combinations)
        for text in texts:
            method = ComparedMethod(name, named[name], recipe, text, is_swept=len(texts) > 1)
            if isinstance(base, Recipe) and base.with_settings(method.used_settings).takes_callbacks:
                method = method._replace(callbacks=callbacks)
            methods.append(method)
    used = {key for method in methods for key in method.used_settings}
    for method in methods:
        settings = json.loads(method.settings or "{}")
        for key in settings.keys() - used:
            reason = _unused(bases[method.name], settings)[key]
            raise KerasRSError(f"The setting {key} would have no effect: {reason}.")
    if callbacks and not any(method.callbacks for method in methods):
        raise KerasRSError("None of these models trains in one run of epochs. Leave out `callbacks`.")
    return methods


def _flattened(given: Mapping[str, Any], names: Container[str]) -> dict[str, Any]:
    """With `lpcnn={"depth": 4}` spelt as the key "lpcnn.depth"."""
    flat: dict[str, Any] = {}
    for key, value in given.items():
        if key in names and isinstance(value, Mapping):
            flat |= {f"{key}.{setting}": item for setting, item in value.items()}
        else:
            flat[key] = value
    return flat


def _grids(bases: Mapping[str, Settings], tried: Mapping[str, list[Any]]) -> dict[str, dict[str, list[Any]]]:
    """For each model, the values of each of its settings. A model's own win over those for all."""
    grids: dict[str, dict[str, list[Any]]] = {name: {} for name in bases}
    for key in sorted(tried, key=lambda key: "." in key):
        owner, _, setting = key.rpartition(".")
        if owner and owner not in bases:
            raise KerasRSError(f"{owner}.{setting} names none of these models: {', '.join(bases)}.")
        takers = [owner] if owner else [name for name, base in bases.items() if setting in base.names()]
        if not takers:
            known = sorted({key for base in bases.values() for key in base.names()})
            raise KerasRSError(
                f"None of these models has the setting {setting!r}. The known ones are: {', '.join(known)}."
            )
        if not tried[key]:
            raise KerasRSError(f"The sweep of {setting} has no values. Give some, or leave it out.")
        for name in takers:
            grids[name][setting] = tried[key]
    return grids


def settings_text(base: Settings, settings: Mapping[str, Any]) -> str:
    """The settings as `results.csv` holds them: checked, and spelt in one way."""

    def refuse(value: object) -> None:
        raise KerasRSError(
            f"results.csv cannot record a {type(value).__name__}. Give settings as text or numbers."
        )

    checked = base.updated(settings)
    values = {key: getattr(checked, key) for key in settings}
    return json.dumps(values, sort_keys=True, default=refuse) if values else ""


def is_ours(model: Model) -> bool:
    """Whether this is the name of a baseline, or of a model of the zoo."""
    return isinstance(model, str) and (model in BASELINES or model in MODELS)


def recipe_of(model: Model, recipe: str, dataset: str | None = None) -> Settings:
    """A model's named recipe for a data set, or a baseline's settings."""
    if isinstance(model, str) and model in BASELINES:
        return baseline_settings(model)
    if isinstance(model, str) and not named_model(model) and ":" not in model and "+" not in model:
        raise KerasRSError(
            f"There is no model {model!r}. Choose from: {', '.join([*MODELS, *BASELINES])}; "
            "or give a backbone, as hf://OWNER/NAME, or your own, as [MODEL+]FILE.py:BUILDER."
        )
    return find_model(model).recipe(recipe, {}, dataset)


def revision(model: Model, recipe: str, dataset: str) -> str:
    """What tells a method's rows from those that it gave before its recipe was changed."""
    name = "baseline" if model in BASELINES else find_model(model).name
    return recipe_revision(name.partition("+")[0], asdict(recipe_of(model, recipe, dataset)))


def _named(models: Models) -> dict[str, Model]:
    if isinstance(models, Mapping):
        if taken := [name for name, model in models.items() if not name or (is_ours(name) and model != name)]:
            raise KerasRSError(f"The name {taken[0]!r} is not free for another model. Choose another.")
        return {str(name): _name(model) if is_ours(_name(model)) else model for name, model in models.items()}
    named: dict[str, Model] = {}
    for model in [models] if isinstance(models, str) or not isinstance(models, Sequence) else models:
        name = _name(model)
        if named.setdefault(name, name if is_ours(name) else model) not in (name, model):
            raise KerasRSError(
                f"Two builders are called {name}. Rename one, or in Python pass models={{NAME: builder}}."
            )
    return named


def _name(model: Model) -> str:
    if isinstance(model, str) and ":" not in model and not named_model(model):
        return model
    name = find_model(model).name
    return f"own_{name}" if name in BASELINES else name
