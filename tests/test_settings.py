"""No setting is ignored: over the whole registry, each either reaches the training or is refused."""

import inspect
import re
from contextlib import suppress
from typing import get_type_hints

import keras
import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.models.registry import MODELS, find_model
from keras_rs.training.recipes import Recipe
from keras_rs.training.settings import convert
from tests.support import scene_set

# These copy a recipe, or make one from another. What they read has not yet had an effect.
BOOKKEEPING = {"replace", "asdict", "updated", "resolved", "unused", "with_settings"}
VALUES = (2, 3, 4, 0.75, 0.25, True, False, "stage_1", {"hidden_size": 8})


def own(num_classes, input_shape):
    layers = [
        keras.layers.Conv2D(4, 3),
        keras.layers.GlobalAveragePooling2D(),
        keras.layers.Dense(num_classes),
    ]
    return keras.Sequential([keras.Input(input_shape), *layers])


def settings_read_in(training, monkeypatch):
    """The names of the recipe's attributes that a training looks at."""
    read = set()

    def watching(recipe, name):
        frame = inspect.currentframe()
        while frame and frame.f_code.co_name not in BOOKKEEPING:
            frame = frame.f_back
        if frame is None:
            read.add(name)
        return object.__getattribute__(recipe, name)

    def arguments_of(recipe, builder, original=Recipe.arguments_of):
        read.update(arguments := original(recipe, builder))
        return arguments

    with monkeypatch.context() as patch:
        patch.setattr(Recipe, "__getattribute__", watching, raising=False)
        patch.setattr(Recipe, "arguments_of", arguments_of)
        training()
    return read


def other_values(annotation, present):
    for value in (*re.findall(r"'(\w+)'", str(annotation)), *VALUES):
        with suppress(ValueError):
            if (converted := convert(value, annotation)) != present and value != "auto":
                yield converted


CASES = [
    *((name, {}) for name in MODELS),
    ("dinov2", {"epochs": 1, "freeze": "block_1"}),
    (own, {}),
    (own, {"method": "probe"}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "context"), CASES)
def test_every_setting_reaches_the_training_or_is_refused(model, context, monkeypatch):
    entry = find_model(model)
    scenes = scene_set(4)
    imagery = scenes.describe()
    context = {**entry.tiny, "precision": "float32", **context}
    read = settings_read_in(lambda: keras_rs.train(model, scenes, **context), monkeypatch)
    base = entry.recipe("fast", context).resolved(imagery, len(scenes))
    read &= set(base.names())

    def is_ignored(name, value):
        try:
            changed = entry.recipe("fast", context | {name: value}).resolved(imagery, len(scenes))
        except KerasRSError:
            return False
        return all(getattr(changed, key) == getattr(base, key) for key in read)

    annotations = get_type_hints(type(base), include_extras=True)
    ignored = []
    for name in set(base.names()) - {"start"}:  # The request opens that model itself.
        values = list(other_values(annotations[name], getattr(base, name)))
        if values and all(is_ignored(name, value) for value in values):
            ignored.append(name)
    assert not ignored


@pytest.mark.parametrize(
    "model", ["dinov2", "mobilenet_v3", "resnet50", "hf://owner/name", "keras:MobileNet"]
)
@pytest.mark.parametrize("setting", [{"epochs": 3}, {"freeze": "stage_3"}, {"learning_rate": 1e-3}])
def test_a_setting_of_gradient_descent_chooses_fine_tuning_and_is_refused_beside_a_probe(model, setting):
    entry = find_model(model)
    assert entry.recipe("fast", {"views": 2, "epochs": None}).is_probe
    assert not entry.recipe("fast", setting).is_probe
    with pytest.raises(KerasRSError, match=f"{next(iter(setting))} would have no effect.*method=probe"):
        entry.recipe("fast", setting | {"method": "probe"})


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("dinov2", {"epochs": 3, "visits": 100}),
        ("dinov2", {"epochs": 3, "probe": "ridge"}),
        ("dinov2", {"softmax_decay": 0.1, "probe": "ridge"}),
        ("dinov2", {"epochs": 3, "cached_views": 2}),
        ("dinov2", {"lora_rank": 4, "pretrained_rate": 0.1}),
        ("dinov2", {"config": {"hidden_size": 8}}),
        ("se_inception_v3", {"size": 128, "largest_size": 160}),
        ("se_inception_v3", {"gates": "none", "identity_gates": False}),
        (own, {"features": "all"}),
    ],
)
def test_a_setting_that_another_overrules_is_refused(model, settings):
    *others, last = settings
    find_model(model).recipe("fast", {key: settings[key] for key in others})
    with pytest.raises(KerasRSError, match=f"{last} would have no effect"):
        find_model(model).recipe("fast", settings)
