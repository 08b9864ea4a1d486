"""What every builder does alike."""

import functools
import inspect
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, ParamSpec

import keras
import numpy as np

from keras_rs.classifier.preset_models import with_preset
from keras_rs.classifier.structure import ImageInput, Structure, with_structure
from keras_rs.errors import KerasRSError
from keras_rs.layers.layout import channels_last
from keras_rs.presets import is_preset, preset_names

Activation = str | Callable[..., Any] | None
InputShape = Sequence[int | None]
Seeds = Iterator[int | None]
P = ParamSpec("P")

_GLOBAL_POOLS = {"avg": keras.layers.GlobalAveragePooling2D, "max": keras.layers.GlobalMaxPooling2D}


def builder(build: Callable[P, keras.Model]) -> Callable[P, keras.Model]:
    """Lets a builder take a preset as its `weights`, and keeps its bands last."""
    signature = inspect.signature(build)
    is_pretrained = getattr(signature.parameters.get("weights"), "default", None) is not None

    @functools.wraps(build)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> keras.Model:
        given = signature.bind(*args, **kwargs).arguments
        weights = given.get("weights")
        with channels_last():
            if is_preset(weights):
                if not is_pretrained:  # The preset's preparation takes the place of its rescaling.
                    given["include_preprocessing"] = False
                return with_preset(build, given)
            if weights is not None and not is_pretrained:  # It has no others.
                presets = [name for name in preset_names() if name.startswith(build.__name__)]
                check_choice(f"The weights of {build.__name__}", weights, (None, *presets))
            return build(*args, **kwargs)

    return wrapper


def seed_stream(seed: int | None) -> Seeds:
    """A different seed for each layer, all settled by `seed`."""
    if seed is None:
        return itertools.repeat(None)
    random = np.random.default_rng(seed)
    return (int(random.integers(2**30)) for _ in itertools.count())


def image_input(
    num_classes: int | None, input_shape: InputShape, include_top: bool = True
) -> keras.KerasTensor:
    """Checks the arguments that every builder has, and returns the input."""
    if include_top and (num_classes is None or num_classes < 2):
        raise KerasRSError(f"num_classes must be 2 or more; got {num_classes}.")
    if len(input_shape) != 3 or not input_shape[2]:
        raise KerasRSError(
            f"input_shape must be (height, width, bands), with the bands known; got {input_shape}."
        )
    return ImageInput(shape=tuple(input_shape), name="image").output


def standardised_pixels(image: keras.KerasTensor) -> keras.KerasTensor:
    """Pixels from 0 to 255, brought to about -2 to 2: the range of the standardised bands of `train`."""
    return keras.layers.Rescaling(1 / 64, -2.0, dtype="float32", name="rescaling")(image)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuses a value that is not among the choices."""
    if value not in choices:
        raise KerasRSError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}.")


def build_model(
    image: keras.KerasTensor, x: keras.KerasTensor, activation: Activation, name: str, structure: Structure
) -> keras.Model:
    """The model with its record. It ends in `x`, after the `activation` if there is one."""
    return with_structure(keras.Model(image, activated(x, activation), name=name), structure)


def activated(logits: keras.KerasTensor, activation: Activation) -> keras.KerasTensor:
    """The logits after a builder's `classifier_activation`."""
    if activation is None:
        return logits
    if activation == "softmax":
        return keras.layers.Softmax(dtype="float32", name="probabilities")(logits)
    try:
        return keras.layers.Activation(activation, dtype="float32", name="probabilities")(logits)
    except ValueError:
        raise KerasRSError(
            f"classifier_activation must be None or an activation, such as softmax; got {activation!r}."
        ) from None


def without_top(
    image: keras.KerasTensor, maps: keras.KerasTensor, pooling: str | None, name: str, structure: Structure
) -> keras.Model:
    """The model that ends in its last feature maps, or in their global `pooling`."""
    if pooling is not None:
        pooling = "avg" if pooling == "mean" else pooling
        check_choice("pooling", pooling, (None, *_GLOBAL_POOLS))
        maps = _GLOBAL_POOLS[pooling](name=f"{pooling}_pool")(maps)
    return build_model(image, maps, None, name, structure._replace(classifiers=(), head=()))


def inner_pooling(pooling: str | None, include_top: bool) -> str:
    """The pool inside HCSAE or GBRCN. Without the top, "avg" and None name the global pool alone."""
    check_choice("pooling", pooling, ("max", "mean", "avg", None))
    return "mean" if pooling == "mean" or (pooling == "avg" and include_top) else "max"
