"""`wrap`: any fitted Keras classifier as a trained model of ours."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import keras

from keras_rs.classifier.logits import declared_shape, functional, last_activation, with_logits
from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError, first_few
from keras_rs.layers.layout import standard_config
from keras_rs.layers.precision import has_16_bits
from keras_rs.raster.bands import RGB, named
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.loading import as_scenes
from keras_rs.training.own_networks import copied
from keras_rs.version import __version__

_DEFAULT_TILE = (128, 128)


def wrap(
    network: keras.Model,
    class_names: Sequence[Any],
    *,
    tile_size: int | Sequence[int] | None = None,
    band_names: Sequence[str] | None = None,
    scenes: Any = None,
    from_logits: bool | None = None,
    multi_label: bool | None = None,
) -> SceneClassifier:
    """Makes a fitted Keras classifier a trained model, with the same probabilities.

    The result goes through `evaluate`, `predict`, `map_raster`, `export` and `save`. It shares the network's
    weights, unless the network computes in 16 bits: then it is a float32 copy. The network must take raw
    pixel values, so put any rescaling inside it.

    Args:
        network: A Sequential, Functional or subclassed model of batch x height x width x bands.
        class_names: The classes, in the order of its outputs. With one output, that is the second class's.
        tile_size: The side, or the height and width, to which scenes are resized. By default it is the
            network's input size. If that is free, scenes are not resized.
        band_names: The bands that it takes. By default, three are red, green and blue.
        scenes: Scenes like those that fitted it. They give the bands, the tile for maps, and the ground
            resolution and value range by which unsuitable imagery is noticed.
        from_logits: Whether the outputs are logits. By default that is read from the network.
        multi_label: Whether a scene may have several labels. By default, whether it ends in sigmoids.

    Returns:
        The trained model.

    Raises:
        KerasRSError: The network's input or output does not fit the bands, the tile or the classes.

    Examples:
        >>> import keras, keras_rs
        >>> network = keras.Sequential(
        ...     [keras.Input((32, 32, 3)), keras.layers.Flatten(), keras.layers.Dense(3, "softmax")]
        ... )
        >>> model = keras_rs.wrap(network, ["checks", "smooth", "stripes"])
        >>> len(keras_rs.predict(model, "scenes"))
        24
    """
    if isinstance(network, SceneClassifier) or not isinstance(network, keras.Model):
        raise KerasRSError(f"wrap takes a plain keras.Model; got {type(network).__name__}.")
    if not network.built:
        raise KerasRSError("The network has no weights yet. Fit it first, or give its builder to train.")
    names = _checked_names(class_names)
    measured = None if scenes is None else as_scenes(scenes, ReadOptions()).describe()
    band_names = band_names or (measured.band_names if measured else None)
    shape = _input_shape(network, tile_size, band_names)
    imagery = _imagery(measured, shape, band_names)

    with standard_config():
        graph = functional(network, shape, len(names))
    if has_16_bits(graph):
        graph = copied(graph)
    traced_size = shape[:2] if shape[0] else imagery.tile_size
    activation = "linear" if from_logits else last_activation(graph, (*traced_size, shape[2]))
    is_binary = graph.output.shape[-1] == 1
    if activation == "linear" and from_logits is False:
        activation = "sigmoid" if multi_label or is_binary else "softmax"
    multi_label = activation == "sigmoid" and not is_binary if multi_label is None else multi_label
    if activation != "linear" and multi_label != (activation == "sigmoid" and not is_binary):
        raise KerasRSError(f"The network ends in a {activation}, so `multi_label` cannot be {multi_label}.")

    thresholds = (0.5,) * len(names) if multi_label else None
    metadata = Metadata("wrapped", names, imagery, {}, 0, __version__, multi_label, thresholds)
    preparation = ScenePreparation(shape[:2], 1, imagery.mean, [0] * shape[2], [1] * shape[2])
    return SceneClassifier(preparation, with_logits(graph, activation), metadata)


def _checked_names(class_names: Sequence[Any]) -> tuple[str, ...]:
    names = () if isinstance(class_names, str) else tuple(map(str, class_names))
    if len(names) < 2 or len(set(names)) < len(names):
        raise KerasRSError(f"`class_names` must list two or more different names; got {class_names!r}.")
    return names


def _input_shape(
    network: keras.Model, tile_size: int | Sequence[int] | None, band_names: Sequence[str] | None
) -> tuple[Any, Any, int]:
    declared = declared_shape(network)
    height, width, bands = declared or _built_shape(network)
    if band_names and bands and len(band_names) != bands:
        raise KerasRSError(f"The network takes {bands} bands; got {first_few(band_names, 20)}.")
    if tile_size is not None:
        height, width = (tile_size, tile_size) if isinstance(tile_size, int) else tile_size
    elif not (height and width) or (declared is None and _takes_other_sizes(network, height, width, bands)):
        height = width = None
    return height, width, bands or len(band_names or RGB)


def _built_shape(network: keras.Model) -> Sequence[Any]:
    shape = (network.get_build_config() or {}).get("input_shape") or ()
    return shape[1:] if len(shape) == 4 else (None, None, None)


def _takes_other_sizes(network: keras.Model, height: int, width: int, bands: int | None) -> bool:
    """A subclassed model remembers the size of its first scenes, whether it needs it or not."""
    try:
        network(keras.ops.zeros((1, 2 * height, 2 * width, bands or 3)), training=False)
    except Exception:  # It is the user's code.
        return False
    return True


def _imagery(
    measured: Imagery | None, shape: tuple[Any, Any, int], band_names: Sequence[str] | None
) -> Imagery:
    count = shape[2]
    names = tuple(band_names or (RGB if count == 3 else (f"band {n}" for n in range(1, count + 1))))
    if measured is None:
        return Imagery.of(names, shape[:2] if shape[0] else _DEFAULT_TILE)
    if measured.band_count != count:
        raise KerasRSError(f"The network takes {count} bands, but the scenes have {measured.band_count}.")
    if names == measured.band_names:
        return measured
    pairs = zip(measured.bands, named(names), strict=True)
    bands = [replace(band, name=new.name, common_name=new.common_name) for band, new in pairs]
    return replace(measured, bands=tuple(bands))
