"""What every builder does alike."""

import itertools
from collections.abc import Collection, Iterator, Sequence

import keras
import numpy as np

from keras_rs.errors import KerasRSError

InputShape = Sequence[int | None]
Seeds = Iterator[int | None]


def seed_stream(seed: int | None) -> Seeds:
    """A different seed for each layer, all settled by `seed`."""
    if seed is None:
        return itertools.repeat(None)
    random = np.random.default_rng(seed)
    return (int(random.integers(2**30)) for _ in itertools.count())


def image_input(num_classes: int, input_shape: InputShape) -> keras.KerasTensor:
    """Checks the two arguments that every builder has, and returns the input."""
    if num_classes < 2:
        raise KerasRSError(f"num_classes must be 2 or more; got {num_classes}.")
    if len(input_shape) != 3 or not input_shape[2]:
        raise KerasRSError(
            f"input_shape must be (height, width, bands), with the bands known; got {input_shape}."
        )
    return keras.Input(tuple(input_shape), name="image")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuses a value that is not among the choices."""
    if value not in choices:
        raise KerasRSError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}.")


def build_model(
    image: keras.KerasTensor, logits: keras.KerasTensor, activation: str | None, name: str
) -> keras.Model:
    """The model, ending in probabilities, or in logits if `activation` is None."""
    check_choice("classifier_activation", activation, ("softmax", None))
    outputs = keras.layers.Softmax(dtype="float32", name="probabilities")(logits) if activation else logits
    return keras.Model(image, outputs, name=name)
