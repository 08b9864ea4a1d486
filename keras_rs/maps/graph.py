"""Splits a network into a trunk, which computes feature maps, and a head, which sums them up."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import keras
import tensorflow as tf

from keras_rs.classifier.structure import feature_model, stage_grids
from keras_rs.classifier.tracing import LayerCall, last_maps, recorded_calls, trace, upstream


class _TrunkDone(BaseException):
    """Ends a pass early. Keras would rewrite an `Exception`."""


class Split:
    """A network for images of one shape, cut after its last stages, or after the last that are `sliding`.

    Attributes:
        grids, shapes: Those of the maps that pass from the trunk to the head, for one image.
        kernels: How many of the trunk's calls have a matrix of weights. Those do most of a network's work.
        largest_in_trunk: The values in the trunk's largest tensor, for one image.
    """

    def __init__(self, network: keras.Model, shape: Sequence[int], sliding: bool) -> None:
        self.network = network
        self.shape = tuple(shape)
        images, calls, logits = trace(network, shape)
        grids = stage_grids(network, images, calls)
        usable = {key for key, grid in grids.items() if min(grid[:2]) > 1 and (grid.sliding or not sliding)}
        maps = last_maps([logits], usable)
        self.grids = [grids[x.ref()] for x in maps]
        self.shapes = [tuple(x.shape[1:]) for x in maps]
        # The call that first gave each of the maps. None stands for the images.
        self._cut = [None if x is images else next(c[:2] for c in calls if c.output is x) for x in maps]

        in_trunk = {x.ref() for x in upstream(maps)}
        trunk = [call for call in calls if tf.is_tensor(call.output) and call.output.ref() in in_trunk]
        self.kernels = sum(any(weight.ndim > 1 for weight in call.layer.weights) for call in trunk)
        tensors = [images, *(call.output for call in trunk)]
        self.largest_in_trunk = max(math.prod(side or 1 for side in x.shape[1:]) for x in tensors)

    def trunk(self, images: tf.Tensor) -> list[tf.Tensor]:
        """The feature maps. A sliding trunk takes any size, if the images' static shape leaves it open."""
        outputs: dict[Any, tf.Tensor] = {None: images}

        def keep(call: LayerCall) -> Any:
            outputs[call[:2]] = call.output
            if all(key in outputs for key in self._cut):
                raise _TrunkDone
            return call.output

        with suppress(_TrunkDone), recorded_calls(self.network, keep):
            self.network(images, training=False)
        return [outputs[key] for key in self._cut]

    def head(self, *shared: tf.Tensor) -> list[tf.Tensor]:
        """The logits and the feature vectors. In a graph, the trunk that these maps replace is pruned."""
        maps = [tf.ensure_shape(x, (None, *shape)) for x, shape in zip(shared, self.shapes, strict=True)]
        given = dict(zip(self._cut, maps, strict=True))
        images = given.get(None, tf.zeros((tf.shape(maps[0])[0], *self.shape)))

        def replace(call: LayerCall) -> Any:
            return tf.cast(given[call[:2]], call.output.dtype) if call[:2] in given else call.output

        with recorded_calls(self.network, replace):
            return feature_model(self.network)(images)
