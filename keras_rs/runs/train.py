"""`train`: from scenes to a trained model."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import note
from keras_rs.inference.load_model import Trained
from keras_rs.outputs import PathLike
from keras_rs.raster.read_options import ReadOptions
from keras_rs.runs.fit import fit_job
from keras_rs.runs.plan import plan_job
from keras_rs.runs.request import Request
from keras_rs.runs.teaching import teach
from keras_rs.scenes.arrays import from_memory, is_random
from keras_rs.scenes.loading import READ_ONCE, SceneSource, as_scenes
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.training.devices import choose_strategy


def train(
    model: str | Callable[..., keras.Model],
    scenes: SceneSource,
    recipe: str = "fast",
    *,
    seed: int = 0,
    validation: "SceneSource | None" = None,
    unlabelled: SceneSet | PathLike | None = None,
    teacher: "str | Callable[..., keras.Model] | Trained | None" = None,
    callbacks: Sequence[keras.callbacks.Callback] | None = None,
    multi_label: bool = False,
    strategy: tf.distribute.Strategy | None = None,
    **settings: Any,
) -> SceneClassifier:
    """Trains a model of the zoo, or your own. `train_run` also splits, evaluates, saves and resumes.

    Args:
        model: A name such as "lpcnn", a builder `f(num_classes, input_shape) -> keras.Model`, or a builder's
            place as "my_file.py:my_builder".
        scenes: The training scenes: a scene set, what `load_scenes` takes, or `(images, labels)`. Any that a
            given split marks as test scenes are left out.
        recipe: "fast", "best" or "paper".
        seed: Settles the initial weights, the order of the scenes and every other draw.
        validation: Scenes to score during training. By default those that a given split marks so.
        unlabelled: Scenes without labels, or a folder of them, for a probe, a student or HCSAE. "rest" means
            those that `split` left out for `shots`. The scenes that `split` held out are never used.
        teacher: A trained model, or a model to train first, whose probabilities this one learns. A setting
            such as `**{"teacher.views": 4}` goes to the teacher.
        callbacks: Keras callbacks, for a model that trains in epochs.
        multi_label: A scene may have several labels.
        strategy: By default the cluster in `TF_CONFIG`, else all local GPUs.
        **settings: Any field of the recipe, such as `epochs=20`. `start` may be a trained model,
            `optimizer` a Keras optimizer, and `class_weights` a dictionary.

    Returns:
        The trained model. Its `history` has a row for each epoch.

    Raises:
        KerasRSError: A setting is unknown or out of range, the scenes cannot train a classifier, or the
            training diverged.

    Examples:
        >>> import keras_rs
        >>> model = keras_rs.train("lpcnn", "scenes", epochs=2, width=0.1)
        >>> model.history["step"].tolist()
        [1, 2]
    """
    request = Request.of(model, recipe, settings, seed, unlabelled, callbacks, teacher)
    strategy = strategy or choose_strategy()  # A cluster must be joined before TensorFlow reads a scene.
    training = as_scenes(scenes, ReadOptions(), multi_label=multi_label)
    if {scene.split for scene in training.records} > {"test"}:
        note("The scenes that the given split marks as test scenes are left out of training.")
        training = training.split(include_seen=True)[0]
    job = plan_job(request, training, load_validation(validation, training), strategy=strategy)
    if is_random(scenes, training):
        # A new pass cannot tell which of its images show the scenes that were set aside for validation.
        if job.recipe.takes_callbacks and len(job.scenes) == len(training) and request.teacher is None:
            job.redraw = lambda: from_memory(scenes, None, None, multi_label, ReadOptions())
        else:
            note(READ_ONCE)
    if request.teacher is not None:
        teach(job, request.teacher)
    return fit_job(job)


def load_validation(source: "SceneSource | None", training: SceneSet) -> SceneSet | None:
    """Validation scenes, read as the training scenes were."""
    if source is None:
        return None
    options = ReadOptions() if isinstance(source, SceneSet) else training.options
    return as_scenes(source, options, multi_label=training.multi_label)


def train_resumably(
    model: str | Callable[..., keras.Model],
    scenes: SceneSet,
    recipe: str,
    seed: int,
    settings: Mapping[str, Any],
    checkpoint: Path | None,
    callbacks: Sequence[keras.callbacks.Callback] = (),
) -> tuple[SceneClassifier, float]:
    """Trains, from the file `checkpoint` on if it exists. Also returns the seconds spent, in all attempts."""
    job = plan_job(Request.of(model, recipe, settings, seed, callbacks=callbacks), scenes, resume=checkpoint)
    return fit_job(job, checkpoint), job.seconds
