"""The trained model: raw pixels in, class probabilities out."""

import functools
import json
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import keras
import pandas as pd
import tensorflow as tf

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.stored_pixels import StoredPixels
from keras_rs.classifier.structure import structure_of
from keras_rs.errors import KerasRSError
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape
from keras_rs.scenes.orientations import VIEW_ORDER
from keras_rs.upgrades import FORMAT_VERSION, upgraded

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def oriented(images: tf.Tensor, view: int) -> tf.Tensor:
    """A batch of images in one of the eight orientations."""
    x = functools.reduce(lambda x, axis: tf.reverse(x, [axis]) if view & axis else x, (1, 2), images)
    return tf.transpose(x, [0, 2, 1, 3]) if view & 4 else x


def mean_over_views(
    network: Callable[..., Any], images: tf.Tensor, views: int, training: bool = False
) -> Any:
    """Each of the network's outputs, averaged over the first `views` orientations of square images."""
    if views == 1:
        return network(images, training=training)

    turned = tf.concat([oriented(images, view) for view in VIEW_ORDER[:views]], axis=0)
    outputs = network(turned, training=training)
    return tf.nest.map_structure(
        lambda x: tf.reduce_mean(tf.reshape(tf.cast(x, tf.float32), [views, -1, x.shape[-1]]), 0), outputs
    )


@register
class SceneClassifier(keras.Model):
    """A trained model. It takes stored pixel values of any height and width, and returns probabilities.

    It is a `keras.Model`. Get one from `train`, `wrap` or `load_model`. It applies the training's scale and
    offset itself. NaN, or the training's nodata value, marks a missing value.

    Args:
        preparation: The layer that resizes and normalises scenes.
        network: Maps prepared scenes to logits.
        metadata: What the model records about itself.
        views: The logits are averaged over this many orientations of each scene.

    Examples:
        >>> import numpy as np, keras_rs
        >>> model = keras_rs.load_model("model.keras")
        >>> model.class_names
        ['checks', 'smooth', 'stripes']
        >>> tuple(model(np.zeros((2, 40, 40, 3))).shape)
        (2, 3)
    """

    def __init__(
        self,
        preparation: ScenePreparation,
        network: keras.Model,
        metadata: Metadata,
        views: int = 1,
        **kwargs: Any,
    ) -> None:
        name = re.sub(r"[^\w.-]", "_", metadata.architecture.rpartition("/")[2], flags=re.ASCII)
        super().__init__(**{"name": name, "dtype": "float32"} | kwargs)
        self.preparation = preparation
        self.network = network
        self.views = views
        self.stored_pixels = StoredPixels(metadata.imagery, preparation.resizes)
        self._metadata = metadata
        self._fit_history: keras.callbacks.History | None = None
        self.build(self.input_shape)

    @property
    def metadata(self) -> Metadata:
        """What the model records about itself."""
        return self._metadata

    @property
    def class_names(self) -> list[str]:
        """The classes, in the order of the probabilities."""
        return list(self.metadata.class_names)

    @property
    def multi_label(self) -> bool:
        """Whether a scene may have several labels, each with a probability of its own."""
        return self.metadata.multi_label

    @property
    def thresholds(self) -> list[float] | None:
        """For a multi-label model, the probability from which each label counts as present."""
        return None if self.metadata.thresholds is None else list(self.metadata.thresholds)

    @property
    def history(self) -> Any:
        """The training's history as a table, like `history.csv`. Keras's `fit` replaces it with its own."""
        return self._fit_history or pd.DataFrame(self.metadata.history)

    @history.setter
    def history(self, history: keras.callbacks.History) -> None:
        self._fit_history = history

    def plot_history(self) -> "Figure":
        """The loss and the accuracy over the training, as a Matplotlib figure."""
        from keras_rs.classifier.history import curves  # Matplotlib is slow to import.

        if not self.metadata.history:
            raise KerasRSError("This model has no history, since keras_rs did not record its training.")
        return curves(pd.DataFrame(self.metadata.history))

    def __repr__(self) -> str:
        if not hasattr(self, "_metadata"):
            return super().__repr__()
        height, width = self.tile_size
        recipe = ", ".join(f"{key}={value}" for key, value in sorted(self.recipe.items()))
        return (
            f"<SceneClassifier {self.metadata.architecture}, for scenes of {width} x {height} px\n"
            f"  classes: {', '.join(self.class_names)}\n"
            f"  bands: {', '.join(self.band_names)}\n"
            f"  recipe: {recipe or 'none'}>"
        )

    __str__ = __repr__

    @property
    def band_names(self) -> list[str]:
        """The bands that the model takes, in order."""
        return list(self.metadata.imagery.band_names)

    @property
    def tile_size(self) -> tuple[int, int]:
        """The height and width of the training scenes."""
        return self.metadata.imagery.tile_size

    @property
    def ground_resolution(self) -> float | None:
        """Metres per pixel in the training scenes, if they were georeferenced."""
        return self.metadata.imagery.ground_resolution

    @property
    def recipe(self) -> dict[str, Any]:
        """The settings that trained the model."""
        return json.loads(json.dumps(self.metadata.recipe))

    @property
    def pretrained_weights(self) -> dict[str, str | None] | None:
        """The "source", "revision" and "licence" of the weights that its training began with, if recorded."""
        return structure_of(self.network).origin

    @property
    def input_shape(self) -> Shape:
        """Batch, height, width and bands."""
        return (None, None, None, self.metadata.imagery.band_count)

    @property
    def output_shape(self) -> Shape:
        """Batch and classes."""
        return (None, len(self.metadata.class_names))

    def build(self, input_shape: Shape) -> None:
        self.stored_pixels.build(input_shape)
        self.preparation.build(input_shape)

    def call(self, image: tf.Tensor, training: bool = False) -> tf.Tensor:
        return self.classify(self.prepare(image), training)

    def prepare(self, image: tf.Tensor) -> tf.Tensor:
        """The network's input, from stored values."""
        return self.preparation(self.stored_pixels(image))

    def classify(self, prepared: tf.Tensor, training: bool = False) -> tf.Tensor:
        """Probabilities from the network's input."""
        return self.activate(mean_over_views(self.network, prepared, self.views, training))

    def exported(self, prepared: tf.Tensor) -> dict[str, tf.Tensor]:
        """What an export gives: the `probabilities`, and `cell_probabilities` if it answers per cell."""
        if self.metadata.cell_size is None:
            return {"probabilities": self.classify(prepared)}
        outputs = [self.network.output, self.network.get_layer("logits").output]
        scene_logits, cell_logits = keras.Model(self.network.input, outputs)(prepared)
        return {
            "probabilities": self.activate(scene_logits),
            "cell_probabilities": self.activate(cell_logits),
        }

    def activate(self, logits: tf.Tensor) -> tf.Tensor:
        """Calibrated probabilities from the network's logits."""
        logits = tf.cast(logits, tf.float32) / self.metadata.temperature
        return tf.sigmoid(logits) if self.multi_label else tf.nn.softmax(logits)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], self.output_shape[1])

    def get_config(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "metadata": self.metadata.to_config(),
            "views": self.views,
            "preparation": keras.saving.serialize_keras_object(self.preparation),
            "network": keras.saving.serialize_keras_object(self.network),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = upgraded("model", config, "The model")
        preparation, network = (
            keras.saving.deserialize_keras_object(config[key]) for key in ("preparation", "network")
        )
        metadata = Metadata.from_config(config["metadata"])
        return cls(preparation, network, metadata, config["views"], name=config["name"])
