"""Inception-V3 with a squeeze-and-excitation gate after each block."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import keras
import tensorflow as tf
from keras import layers

from keras_rs.backbones.applications import application_origin, load_application
from keras_rs.backbones.backbone import PickBands, Top, rgb_indexes
from keras_rs.backbones.hub import read_tensors
from keras_rs.classifier.building import (
    Activation,
    InputShape,
    Seeds,
    builder,
    check_choice,
    image_input,
    seed_stream,
)
from keras_rs.classifier.structure import Stage, Structure, with_structure
from keras_rs.errors import KerasRSError
from keras_rs.layers.normalization import FusedBatchNormalization
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape

BLOCKS = tuple(f"mixed{number}" for number in range(11))
_STRIDES = dict(zip(BLOCKS, (8,) * 3 + (16,) * 5 + (32,) * 3, strict=True))
GATE_SETS = {"all": BLOCKS, "early": BLOCKS[:8], "none": ()}
SMALLEST_SIDE = 75
# It holds the very weights of Keras's own download.
_IMAGENET = "timm/inception_v3.tv_in1k"


@register
class SqueezeExcite(keras.Layer):
    """Scales each channel by a gate that is computed from the means of all channels.

    Args:
        reduction: The hidden layer has this many times fewer units than there are channels.
        identity: Start with every gate at 1 (twice the sigmoid, last kernel zero), so that a pretrained
            network is unchanged. False gives the plain sigmoid.
        seed: For the initial weights.

    Examples:
        >>> import numpy as np, keras_rs
        >>> maps = np.ones((1, 8, 8, 32), "float32")
        >>> np.allclose(keras_rs.layers.SqueezeExcite()(maps), maps)
        True
    """

    def __init__(
        self, reduction: int = 16, identity: bool = True, seed: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if reduction < 1:
            raise KerasRSError(f"reduction must be 1 or more; got {reduction}.")
        self.reduction = reduction
        self.identity = identity
        self.seed = seed
        self.input_spec = keras.InputSpec(ndim=4)

    def build(self, input_shape: Shape) -> None:
        channels = input_shape[-1]
        hidden = max(1, channels // self.reduction)
        last = "zeros" if self.identity else keras.initializers.GlorotUniform(self.seed)
        self.squeeze_kernel = self.add_weight(
            (channels, hidden), keras.initializers.HeNormal(self.seed), name="squeeze_kernel"
        )
        self.squeeze_bias = self.add_weight((hidden,), "zeros", name="squeeze_bias")
        self.excite_kernel = self.add_weight((hidden, channels), last, name="excite_kernel")
        self.excite_bias = self.add_weight((channels,), "zeros", name="excite_bias")

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        means = tf.reduce_mean(inputs, (1, 2))
        hidden = tf.nn.relu(tf.matmul(means, self.squeeze_kernel) + self.squeeze_bias)
        gates = tf.sigmoid(tf.matmul(hidden, self.excite_kernel) + self.excite_bias)
        return inputs * (2 * gates if self.identity else gates)[:, None, None, :]

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        names = ("reduction", "identity", "seed")
        return super().get_config() | {name: getattr(self, name) for name in names}


@builder
def se_inception_v3(
    num_classes: int | None = None,
    input_shape: InputShape = (None, None, 3),
    *,
    weights: str | None = "imagenet",
    gates: str | Sequence[str] | None = "all",
    identity_gates: bool = True,
    reduction: int = 16,
    last_block: str = "mixed10",
    features: str = "last",
    rgb_bands: Sequence[int] | None = None,
    freeze: str | int | None = "paper",
    dropout: float = 0.5,
    include_top: bool = True,
    include_preprocessing: bool = True,
    pooling: str | None = None,
    classifier_activation: Activation = "softmax",
    name: str = "se_inception_v3",
    seed: int | None = None,
) -> keras.Model:
    """Builds SE-Inception-V3 (Cai, Weng and Ye). It takes pixels from 0 to 255.

    Args:
        num_classes: The number of classes.
        input_shape: Height, width and bands; at least 75 px.
        weights: "imagenet" downloads `timm/inception_v3.tv_in1k` from Hugging Face. Also a folder with its
            files, a ".h5" file of Keras's `InceptionV3(include_top=False)`, or None for random weights.
        gates: The blocks that get a gate: names from "mixed0" to "mixed10", "all", "early" (not the last
            stage's three) or "none", which gives plain Inception-V3.
        identity_gates: Start as Inception-V3 exactly. False gives the paper's plain sigmoid.
        reduction: A gate's hidden layer has this many times fewer units than channels.
        last_block: End the network after this block, for a smaller one.
        freeze: Freeze through a layer ("mixed5", with its gate), or so many convolutions. "paper" freezes
            the first three, if they are pretrained. None or 0 freezes nothing.
        include_preprocessing: False leaves out the rescaling, so that it takes pixels from -1 to 1.
        name: The model's name.
        features, rgb_bands, dropout, include_top, pooling, classifier_activation, seed: As in `backbone`.

    Returns:
        A plain Keras model.

    Raises:
        KerasRSError: If an argument is out of range, or the weights cannot be had or do not fit.

    References:
        Cai, Weng and Ye, Research on SE-Inception in high-resolution remote sensing image classification.

    Examples:
        >>> import keras_rs
        >>> keras_rs.se_inception_v3(21, weights=None, last_block="mixed0").output_shape
        (None, 21)
    """
    image = image_input(num_classes, input_shape, include_top)
    seeds = seed_stream(seed)
    rgb = rgb_indexes(image, rgb_bands)
    if any(side is not None and side < SMALLEST_SIDE for side in input_shape[:2]):
        raise KerasRSError(
            f"Inception-V3 needs an input of at least {SMALLEST_SIDE} px; got {tuple(input_shape)}."
        )
    check_choice("last_block", last_block, BLOCKS)
    gated = _gated_blocks(gates)
    stages = []

    def gate(block: str, x: keras.KerasTensor) -> keras.KerasTensor:
        if block in gated:
            x = SqueezeExcite(reduction, identity_gates, next(seeds), name=f"{block}_gate")(x)
        if block in BLOCKS:
            stages.append(Stage(f"{block}_gate" if block in gated else block, _STRIDES[block]))
        return x

    units = ([127.5], [127.5]) if include_preprocessing else ([0.0], [1.0])
    x = PickBands(rgb, *units, name="rgb")(image)  # 299 x 299 x 3
    inception, origin = _inception_v3(weights)
    # mixed0 to 2: 35 x 35 x 288; mixed3 to 7: 17 x 17 x 768; mixed8 to 10: 8 x 8 x 2048
    x = _inception_blocks(x, inception, weights is not None, last_block, gate, seeds)
    added = [f"{block}_gate" for block in sorted(gated)]
    pixels = "0_to_255" if include_preprocessing else "-1_to_1"
    structure = Structure(stages, added=added, pixels=pixels, origin=origin)
    if freeze == "paper":
        freeze = None if weights is None else 3
    top = Top(num_classes, features, dropout, freeze, include_top, pooling, classifier_activation)
    return top.on(with_structure(keras.Model(image, x, name=name), structure), rgb, seeds)


def _gated_blocks(gates: str | Sequence[str] | None) -> set[str]:
    names = [gates] if isinstance(gates, str) else gates or ()
    for name in names:
        check_choice("A gate", name, (*GATE_SETS, *BLOCKS))
    return {block for name in names for block in GATE_SETS.get(name, (name,))}


def _inception_v3(weights: str | None) -> tuple[keras.Model, dict[str, str | None] | None]:
    """Keras's network with these weights, and their origin."""
    if weights is None or str(weights).endswith(".h5"):
        return load_application("InceptionV3", weights), application_origin("InceptionV3", weights)
    tensors, origin = read_tensors(_IMAGENET if weights == "imagenet" else str(weights))
    # Keras numbers its layers as it makes them: by timm's names, but with 5 x 5 before the double 3 x 3.
    units = [name.removesuffix(".conv.weight") for name in tensors if re.match(r"(Conv|Mixed).*conv\.", name)]
    units.sort(key=lambda name: name.replace("5x5", "2x2"))
    inception = load_application("InceptionV3", None)
    norms = [layer for layer in inception.layers if isinstance(layer, layers.BatchNormalization)]
    norms.sort(key=lambda layer: (len(layer.name), layer.name))
    convolutions = {id(layer.output): layer for layer in inception.layers}
    if len(units) != len(norms):
        raise KerasRSError(f"The weights {weights} do not fit Inception-V3. Give `weights` like {_IMAGENET}.")
    for unit, norm in zip(units, norms, strict=True):
        kernel = tensors[f"{unit}.conv.weight"]().transpose(2, 3, 1, 0)
        scale, shift, mean, variance = (
            tensors[f"{unit}.bn.{kind}"]() for kind in ("weight", "bias", "running_mean", "running_var")
        )
        convolutions[id(norm.input)].set_weights([kernel * scale])  # Keras's normalisation has no scale.
        norm.set_weights([shift, mean * scale, variance])
    return inception, origin


def _inception_blocks(
    x: keras.KerasTensor,
    inception: keras.Model,
    is_pretrained: bool,
    last_block: str,
    gate: Callable[[str, keras.KerasTensor], keras.KerasTensor],
    seeds: Seeds,
) -> keras.KerasTensor:
    """Keras's network laid out again, for the gates, and for names that do not depend on earlier models."""
    tensors = {id(inception.input): x}
    counts: Counter[str] = Counter()
    for original in inception.layers[1:]:
        kind = type(original).__name__.lower()
        counts[kind] += 1
        name = original.name if original.name in BLOCKS else f"{kind}_{counts[kind]}"
        config = original.get_config() | {"name": name}
        if isinstance(original, layers.Conv2D):
            config["kernel_initializer"] = (
                "zeros" if is_pretrained else keras.initializers.HeNormal(next(seeds))
            )
        if isinstance(original, layers.BatchNormalization):  # 0.99 would trail behind a short fine-tuning.
            layer = FusedBatchNormalization.from_config(config | {"momentum": 0.9})
        else:
            layer = type(original).from_config(config)
        x = layer(keras.tree.map_structure(lambda tensor: tensors[id(tensor)], original.input))
        if is_pretrained:
            layer.set_weights(original.get_weights())
        x = tensors[id(original.output)] = gate(layer.name, x)
        if layer.name == last_block:
            break
    return x
