"""What a network is made of. Our builders record it, and `structure_of` infers it for any other network."""

import itertools
import json
import math
import weakref
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.tracing import (
    Grid,
    LayerCall,
    last_maps,
    layer_paths,
    recorded_calls,
    trace,
    upstream,
)
from keras_rs.layers.patch_sampling import CentreCrop
from keras_rs.layers.registration import register

# A pool to a grid of this side or less says little about where things are, so it belongs to the head.
COARSE_GRID = 4
_MOST_CLASS_TOKENS = 8
_POOLS = layers.MaxPooling2D | layers.AveragePooling2D
_SLIDING = layers.Conv2D | layers.DepthwiseConv2D | layers.SeparableConv2D | _POOLS
_ACTIVATIONS = layers.Activation | layers.ELU | layers.LeakyReLU | layers.ReLU
_SCALINGS = layers.BatchNormalization | layers.LayerNormalization | layers.Normalization | layers.Rescaling
_PER_PIXEL = layers.Add | layers.Concatenate | layers.Dense | layers.Multiply | _ACTIVATIONS | _SCALINGS
_SAME_STRIDE = (layers.ZeroPadding2D, layers.Cropping2D, layers.CenterCrop, CentreCrop)


class Stage(NamedTuple):
    """A layer that gives feature maps, or a transformer's tokens.

    Attributes:
        name: Its path among the layers, such as "learner_1/relu_3".
        stride: The input's pixels from one cell to the next. None stretches the cells over the input.
        class_tokens: How many tokens come before those of the patches. None for plain maps.
        sliding: It and all layers before it slide without padding, so they treat all places alike.
        call: Which of the layer's calls is meant, counted from 0. None means all.
    """

    name: str
    stride: float | None
    class_tokens: int | None = None
    sliding: bool = False
    call: int | None = None


class Structure(NamedTuple):
    """A network's parts, by the paths of its layers.

    Attributes:
        stages: The trunk's stages, from the first to the last.
        head_inputs: Other maps that the head reads, such as those of a side branch.
        classifiers: The layers that give a value per class. Their inputs are the feature vector.
        head: The head's other layers with weights.
        added: The layers that pretrained weights do not cover.
        pixels: The values that it takes: "0_to_255", "0_to_1", or those "stored". None if that is not known.
        per_cell: The classifiers answer for each cell of the input, and the output is their mean.
        norm: A transformer's last normalisation, which the tokens of any stage pass before they are read.
        origin: The "source", "revision" and "licence" of its pretrained weights.
        probed: The layers that a probe of all blocks reads in place of the stages. It takes the roots of
            their statistics.
    """

    stages: Sequence[Stage] = ()
    head_inputs: Sequence[Stage] = ()
    classifiers: Sequence[str] = ("logits",)
    head: Sequence[str] = ()
    added: Sequence[str] = ()
    pixels: str | None = None
    per_cell: bool = False
    norm: str | None = None
    origin: dict[str, str | None] | None = None
    probed: Sequence[str] = ()


@register
class ImageInput(layers.InputLayer):
    """An input that holds its network's record, which is thus saved and nested with the network."""

    def __init__(self, record: str = "{}", digest: int = -1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.record = record  # As JSON, which Keras neither tracks nor rewrites.
        self.digest = digest

    @property
    def structure(self) -> Structure:
        """The record."""
        fields = json.loads(self.record)
        stages = {key: [Stage(*row) for row in fields.get(key, ())] for key in ("stages", "head_inputs")}
        return Structure(**fields | stages)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"record": self.record, "digest": self.digest}


def with_structure(network: keras.Model, structure: Structure) -> keras.Model:
    """Records the structure of a network that starts at an `ImageInput`, and returns the network."""
    network.layers[0].record = json.dumps(structure._asdict())
    network.layers[0].digest = _digest(network)
    return network


def _digest(network: keras.Model) -> int:
    return zlib.crc32(" ".join(sorted(layer.name for layer in network.layers if layer.weights)).encode())


_INFERRED: weakref.WeakKeyDictionary[keras.Model, Structure] = weakref.WeakKeyDictionary()


def has_record(network: keras.Model) -> bool:
    """Whether a builder of ours made the network, and no layer with weights was added or taken since."""
    first = network.layers[0]
    return isinstance(first, ImageInput) and first.digest == _digest(network)


def structure_of(network: keras.Model) -> Structure:
    """The builder's record. It is inferred if there is none, or if the network was cut or extended since."""
    if has_record(network):
        return network.layers[0].structure
    if network not in _INFERRED:
        _INFERRED[network] = _infer(network)
    return _INFERRED[network]


def stage_grids(network: keras.Model, images: tf.Tensor, calls: Sequence[LayerCall]) -> dict[Any, Grid]:
    """The grids of the images and of the stages' outputs in these calls, by each tensor's `ref()`."""
    structure = structure_of(network)
    stages = {(stage.name, stage.call): stage for stage in (*structure.stages, *structure.head_inputs)}
    height, width = images.shape[1:3]
    grids = {images.ref(): Grid(height, width, 1, sliding=True)}
    for call in calls:
        if stage := stages.get((call.name, call.number)) or stages.get((call.name, None)):
            rows, columns = call.output.shape[1:3]
            if stage.class_tokens is not None:
                cells = rows - stage.class_tokens
                divisors = [count for count in range(1, cells + 1) if cells % count == 0]
                rows = min(divisors, key=lambda count: abs(count**2 - cells * height / width))
                columns = cells // rows
            grids[call.output.ref()] = Grid(rows, columns, stage.stride, stage.class_tokens, stage.sliding)
    return grids


def feature_model(network: keras.Model) -> Callable[..., list[tf.Tensor]]:
    """A function from prepared scenes to their logits and feature vectors, averaged over their positions."""
    classifiers = structure_of(network).classifiers

    def run(images: tf.Tensor, training: bool = False) -> list[tf.Tensor]:
        with recorded_calls(network) as calls:
            logits = network(images, training=training)
        inputs = [tf.cast(call.input, tf.float32) for call in calls if call.name in classifiers] or [logits]
        means = [tf.reduce_mean(x, [*range(1, x.ndim - 1)]) if x.ndim > 2 else x for x in inputs]
        return [logits, tf.concat(means, axis=-1)]

    return run


def _infer(network: keras.Model) -> Structure:
    """Follows one pass through the network. Networks of ours inside it add their stages and pixel range."""
    paths = layer_paths(network)
    images, calls, output = trace(network, [side or 224 for side in network.input_shape[1:]])
    grids: dict[Any, Grid | None] = {images.ref(): Grid(images.shape[1], images.shape[2], 1, sliding=True)}
    found = {}
    for call in calls:
        if tf.is_tensor(call.output) and call.output.ref() not in grids:
            grid = grids[call.output.ref()] = _grid_of(call, grids)
            if grid:
                found[call.output.ref()] = Stage(call.name, *grid[2:], call.number)
    sliding = {key for key, stage in found.items() if stage.sliding}
    read = {x.ref() for maps in (found, sliding) for x in last_maps([output], maps)}

    # The last layer with a kernel that gives a value per class. An ensemble has one in each member.
    kernels = {path: layer for path, layer in paths.items() if getattr(layer, "kernel", None) is not None}
    fitting = [path for path in kernels if kernels[path].kernel.shape[-1] == output.shape[-1]] or [*kernels]
    classifiers = [
        path for path in fitting if kernels[path].name == kernels[fitting[-1]].name and output.ndim == 2
    ]

    # Our networks inside it, by the start of their layers' paths.
    ours = {
        path.removesuffix(layer.name): layer.structure
        for path, layer in paths.items()
        if isinstance(layer, ImageInput)
    }
    names = {start + stage.name for start, record in ours.items() for stage in record.stages}
    stages = [found[call.output.ref()] for call in calls if call.name in names and call.output.ref() in found]
    before_head = itertools.takewhile(lambda call: call.name not in classifiers, calls)
    trunk = itertools.dropwhile(lambda call: call.name not in kernels, before_head)
    return Structure(
        stages=stages or _last_of_each_stride(list(trunk), found, images, output),
        head_inputs=[stage for key, stage in found.items() if key in read],
        classifiers=classifiers,
        pixels=_pixels(network, images.shape[1:]),
        norm=next((start + record.norm for start, record in ours.items() if record.norm), None),
        origin=next((record.origin for record in ours.values() if record.origin), None),
        probed=[
            start + name for start, record in ours.items() for name in record.probed if start + name in paths
        ],
    )


def _last_of_each_stride(
    calls: Sequence[LayerCall], found: dict[Any, Stage], images: tf.Tensor, output: tf.Tensor
) -> list[Stage]:
    """For each stride, the last maps through which all paths lead, or else just the last."""
    by_stride: dict[Any, list[Any]] = {}
    for call in calls:
        key = call.output.ref() if tf.is_tensor(call.output) else None
        if key in found and not isinstance(call.layer, _SAME_STRIDE):
            by_stride.setdefault(found[key].stride or call.output.shape[1], []).append(key)

    def is_narrow(key: Any) -> bool:
        return len(last_maps([output], {key, images.ref()})) == 1

    return [found[next(filter(is_narrow, reversed(keys)), keys[-1])] for keys in by_stride.values()]


def _pixels(network: keras.Model, shape: Sequence[int]) -> str | None:
    """The range in the record of a network inside, or the one that the network's own rescaling implies."""
    for layer in layer_paths(network).values():
        if isinstance(layer, ScenePreparation):
            return "stored"
        if isinstance(layer, ImageInput) and layer.structure.pixels:
            return layer.structure.pixels
        if isinstance(layer, layers.Rescaling | layers.Normalization):
            break
    black, white = _first_kernel_inputs(network, shape)
    gain = (white - black) / 255
    if 0 < gain < 1 / 8:  # It brings large values to about 1.
        is_for_8_bits = gain > 1 / 300 and black > -255 * gain
        return "0_to_255" if is_for_8_bits else "stored"
    if math.isclose(gain, 1, rel_tol=0.01) and -160 < black < -80:  # It removes their mean, as in Caffe.
        return "0_to_255"
    return "0_to_1" if 1.5 < gain < 8 and black < 0 else None


class _Reached(BaseException):
    """Ends a pass early. Keras would rewrap an `Exception`."""


def _first_kernel_inputs(network: keras.Model, shape: Sequence[int]) -> list[float]:
    """The usual values that reach the first layer with a kernel, from a black image and from a white one."""
    values = [math.nan, math.nan]

    def stop_at_a_kernel(call: LayerCall) -> Any:
        if getattr(call.layer, "kernel", None) is not None and tf.is_tensor(call.input):
            values[:] = np.median(np.float32(call.input).reshape(2, -1), axis=1).tolist()
            raise _Reached
        return call.output

    with tf.init_scope(), recorded_calls(network, stop_at_a_kernel), suppress(_Reached):
        network(tf.stack([tf.zeros(shape), tf.fill(shape, 255.0)]), training=False)
    return values


def _grid_of(call: LayerCall, grids: dict[Any, Grid | None]) -> Grid | None:
    """The grid of a call's output, or None if that no longer tells one place from another."""
    shape = call.output.shape[1:]
    sources = list(filter(None, (grids[x.ref()] for x in last_maps([call.output], grids))))
    if not sources or not call.output.dtype.is_floating or shape.rank not in (2, 3) or None in shape:
        return None
    source = min(sources, key=lambda grid: abs(grid.rows - shape[0]))
    if shape.rank == 2:
        for rows, columns in (source[:2], (math.isqrt(shape[0]),) * 2):
            if 0 <= shape[0] - rows * columns <= _MOST_CLASS_TOKENS and rows > 1:
                stride = source.stride if rows == source.rows else None
                return Grid(rows, columns, stride, class_tokens=shape[0] - rows * columns)
        return None
    rows, columns, _ = shape
    least = COARSE_GRID + 1 if hasattr(call.layer, "output_size") else 2
    if min(rows, columns) < least or not 0.5 < (rows / columns) / (source.rows / source.columns) < 2:
        return None

    factors = getattr(call.layer, "strides", getattr(call.layer, "stride", None))
    if isinstance(call.layer, _SAME_STRIDE) or (rows, columns) == source[:2]:
        factors = 1
    down, *across = keras.tree.flatten(factors or [source.rows / rows, source.columns / columns])
    stride = source.stride * down if source.stride and across in ([], [down]) else None
    inputs = upstream(keras.tree.flatten(call.input), grids) if _slides(call.layer) else [call.output]
    is_direct = all(x.ref() in grids or x.op.type == "Cast" for x in inputs)
    is_aligned = all(grid.sliding and grid.stride == source.stride for grid in sources)
    return Grid(rows, columns, stride, sliding=bool(stride) and is_direct and is_aligned)


def _slides(layer: keras.Layer) -> bool:
    """Whether a layer treats all places alike, the edges too."""
    if isinstance(layer, _SLIDING):
        is_unpadded = layer.padding == "valid" or tuple(getattr(layer, "kernel_size", ())) == (1, 1)
        return is_unpadded and layer.data_format == "channels_last"
    axes = keras.tree.flatten(getattr(layer, "axis", None))
    return isinstance(layer, _PER_PIXEL) and all(axis in (None, -1, 3) for axis in axes)
