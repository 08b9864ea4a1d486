"""Prepares scenes for a network, once, and runs networks over them."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Literal

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.batching import batch_size_for, never_alone, run_batches
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.scene_classifier import mean_over_views
from keras_rs.classifier.structure import feature_model
from keras_rs.layers.precision import constant_weights, mixed_precision
from keras_rs.progress import progress
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.resampling import for_model
from keras_rs.scenes.orientations import dihedral
from keras_rs.scenes.pipeline import Batches
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.scenes.store import ArrayStore
from keras_rs.threads import map_ahead
from keras_rs.training.job import Examples, Fitted, Job

FLOAT16_MAX = float(np.finfo(np.float16).max)


def z_score_normalisation(imagery: Imagery, size: Sequence[int], downscale: int = 1) -> ScenePreparation:
    """A preparation that gives each band a mean of 0 and a deviation of 1."""
    return ScenePreparation(size, downscale, imagery.mean, imagery.mean, [std or 1.0 for std in imagery.std])


def square_size(imagery: Imagery, side: int) -> tuple[tuple[int, int], int]:
    """The size and downscale that bring scenes to `side` pixels with little aliasing."""
    downscale = max(1, round(max(imagery.tile_size) / side + 0.2))
    return (side * downscale, side * downscale), downscale


def min_max_normalisation(
    imagery: Imagery, side: int, top: Literal[1, 255], together: Sequence[int] = ()
) -> ScenePreparation:
    """A preparation that brings values to about 0 to `top`. The bands `together` keep their balance."""
    low, high = np.array(imagery.low), np.array(imagery.high)
    if imagery.dtype == "uint8" and (imagery.scale, imagery.offset) == (1, 0):
        low[:], high[:] = 0, 255
    elif shared := list(together):
        low[shared], high[shared] = low[shared].min(), high[shared].max()
    spread = np.where(high > low, high - low, 1) / top
    return ScenePreparation(*square_size(imagery, side), imagery.mean, low.tolist(), spread.tolist())


def to_half(values: tf.Tensor) -> tf.Tensor:
    """float16, for a cache: half the memory, and finer than bfloat16."""
    return tf.cast(tf.clip_by_value(tf.cast(values, tf.float32), -FLOAT16_MAX, FLOAT16_MAX), tf.float16)


def prepare(scenes: SceneSet | Examples, preparation: ScenePreparation, imagery: Imagery) -> ArrayStore:
    """Each scene, prepared as for a prediction."""
    signature = [tf.TensorSpec((None, None, preparation.output_size[-1]))]
    function = tf.function(
        lambda image: to_half(preparation(image[None])[0]), signature, autograph=False
    ).get_concrete_function()

    def prepared_scene(index: int) -> np.ndarray:
        return function(tf.constant(for_model(scenes.pixels(index), imagery.tile_size))).numpy()

    store = ArrayStore()
    with progress("Preparing the scenes", len(scenes)) as advance:
        for prepared in map_ahead(prepared_scene, range(len(scenes))):
            store.append(prepared)
            advance()
    return store


def zoomed_out(store: ArrayStore, indexes: Iterable[int]) -> ArrayStore:
    """These prepared scenes at four fifths of their size, with a mirrored border that fills the rest."""
    zoomed = ArrayStore()
    for index in indexes:
        size = store[index].shape[:2]
        padded = np.pad(store[index], [(side // 8,) * 2 for side in (*size, 0)], "symmetric")
        zoomed.append(to_half(tf.image.resize(padded.astype(np.float32), size, antialias=True)).numpy())
    return zoomed


def augmented_batches(
    job: Job,
    store: ArrayStore,
    targets: np.ndarray,
    seed: int,
    ratios: Sequence[float] | None = None,
    repeats: int = 1,
) -> Batches:
    """Batches of prepared, standardised scenes, turned and jittered as the job's recipe says."""
    recipe, (height, width, _) = job.recipe, store[0].shape
    return Batches(
        lambda index, view: (dihedral(store[index], view),),
        targets,
        job.examples.weights,
        recipe.batch_size,
        seed,
        views=1 if not recipe.flips else 8 if height == width else 4,
        repeats=repeats,
        ratios=tuple(ratios or ()),
        jitter=(recipe.jitter, 2 * recipe.jitter),
    )


def redrawn(job: Job, preparation: ScenePreparation, batches: Batches) -> Batches:
    """The batches on a new pass of the job's scenes. Each takes the place of one with its label."""
    assert job.redraw is not None
    scenes = job.redraw()
    store = prepare(scenes, preparation, job.imagery)
    by_label = defaultdict(list)
    for index, scene in enumerate(scenes.records):
        by_label[scene.label].append(index)
    supplies = {label: itertools.cycle(indexes) for label, indexes in by_label.items()}
    new = {
        at: next(supplies[scene.label])
        for at, scene in enumerate(job.scenes.records)
        if scene.label in supplies
    }

    def read(index: int, view: int) -> tuple[np.ndarray, ...]:
        return (dihedral(store[new[index]], view),) if index in new else batches.read(index, view)

    return replace(batches, read=read)


class BatchPredictor:
    """Runs a network over prepared scenes, averaged over views. It is traced once.

    It sees later changes of the weights, unless they are `final`, which is faster. `with_features` gives the
    feature vectors beside the outputs.
    """

    def __init__(
        self,
        network: keras.Model,
        shape: Sequence[int],
        precision: str,
        views: int = 1,
        final: bool = False,
        with_features: bool = False,
    ) -> None:
        def predict(images: tf.Tensor) -> Any:
            run = feature_model(network) if with_features else network
            with (
                mixed_precision(network, precision),
                constant_weights(network) if final and precision != "float32" else nullcontext(),
            ):
                outputs = mean_over_views(run, tf.cast(images, tf.float32), views)
            return tf.nest.map_structure(lambda x: tf.cast(x, tf.float32), outputs)

        self._predict = tf.function(predict, [tf.TensorSpec((None, *shape), tf.float16)], autograph=False)
        self.batch_size = batch_size_for(network, shape, views)

    def batches(self, read: Callable[[int], np.ndarray], count: int, title: str) -> Iterator[Any]:
        """The outputs for the scenes `read(0)` to `read(count - 1)`, a batch at a time."""
        with progress(title, count) as advance:

            def stacked(start: int) -> np.ndarray:
                indexes = range(start, min(start + self.batch_size, count))
                advance(len(indexes))
                return np.stack([read(index) for index in indexes])

            function = never_alone(self._predict.get_concrete_function())
            yield from run_batches(function, map(stacked, range(0, count, self.batch_size)))

    def __call__(self, store: ArrayStore, title: str) -> Any:
        outputs = self.batches(store.__getitem__, len(store), title)
        return tf.nest.map_structure(lambda *parts: np.concatenate(parts), *outputs)


def validator(job: Job, fitted: Fitted) -> Callable[[], dict[str, float]]:
    """A function that scores the network as it then is on the job's validation scenes, if there are any."""
    if job.validation is None:
        return dict
    store = prepare(job.validation, fitted.preparation, job.imagery)
    predict = BatchPredictor(fitted.network, fitted.preparation.output_size, job.recipe.precision)
    return lambda: job.validation_scores(predict(store, "Checking on validation scenes"))
