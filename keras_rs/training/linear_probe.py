"""Fits a network's last dense layer to fixed features."""

import tempfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_rs.classifier.runner import Runner
from keras_rs.outputs import writing_to
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.resampling import for_model
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.threads import map_ahead
from keras_rs.training.devices import has_accelerator
from keras_rs.training.job import Examples, Fitted, Job
from keras_rs.training.label_propagation import with_unlabelled
from keras_rs.training.linear_head import fit_linear_head
from keras_rs.training.ridge import LabelledFeatures

_MOST_BYTES = 2**28


def fit_probe(job: Job, fitted: Fitted, *, is_frozen: bool = False, **options: Any) -> Fitted:
    """Fits the layer `logits` to the output of the layer `features`, as the recipe's `probe` says.

    Args:
        is_frozen: The features do not depend on the training scenes, so they are kept in the cache.
        **options: For `fit_linear_head`.
    """
    # After training in 16 bits, a CPU computes the features as the trained model will.
    precision = job.recipe.precision if job.recipe.is_probe or has_accelerator() else "float32"
    extract = feature_extractor(fitted, job.imagery, precision, keep=is_frozen)
    examples = job.examples
    features = extract(examples)
    head = fit_linear_head(
        features,
        examples.targets,
        examples.weights,
        examples.groups,
        kind=job.recipe.probe,
        decay=job.recipe.softmax_decay,
        multi_label=job.multi_label,
        seed=job.seed,
        **options,
    )
    if job.unlabelled is not None and job.recipe.is_probe:
        labelled = LabelledFeatures(features, examples.targets, examples.weights, examples.groups, False)
        unlabelled = extract(job.unlabelled)
        head = with_unlabelled(head, labelled, unlabelled, options.get("skippable", 0), job.seed)
    if job.validation is not None:
        head.history[-1].update(job.validation_scores(head.logits(extract(job.validation))))
    for step, row in enumerate(head.history, 1):
        job.log("softmax", step, **row)
    fitted.network.get_layer("logits").set_weights([head.kernel, head.bias])
    return replace(fitted, features=features, held_out_logits=head.held_out_logits)


def feature_extractor(
    fitted: Fitted, imagery: Imagery, precision: str, keep: bool
) -> Callable[[SceneSet | Examples], np.ndarray]:
    """A function from scenes to the output of the layer `features`, which the cache may `keep`."""
    features = fitted.network.get_layer("features").output
    if len(features.shape) == 4:  # A vector for each cell.
        features = keras.layers.GlobalAveragePooling2D()(features)
    trunk = keras.Model(fitted.network.input, features)
    runner = Runner.of(trunk, fitted.preparation, views=fitted.views, precision=precision, keep=keep)

    def extract(scenes: SceneSet | Examples) -> np.ndarray:
        def read(index: int) -> Any:
            return for_model(scenes.pixels(index), imagery.tile_size)

        outputs = runner(map_ahead(read, range(len(scenes))), len(scenes), "Describing the scenes")
        return _table((output[0] for output in outputs), len(scenes), features.shape[-1])

    return extract


def _table(rows: Iterable[np.ndarray], count: int, width: int) -> np.ndarray:
    """The rows as one array. A large one is mapped from a temporary file, which dies with the array."""
    if 4 * count * width <= _MOST_BYTES:
        return np.stack(list(rows))
    where = Path(tempfile.gettempdir()) / "(the features; TMPDIR moves them)"
    with writing_to(where), tempfile.TemporaryFile(prefix="keras-rs-") as file:
        for row in rows:
            file.write(row.astype(np.float32).tobytes())
        file.flush()
        return np.memmap(file, np.float32, "r", shape=(count, width))
