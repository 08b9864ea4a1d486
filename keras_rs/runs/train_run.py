"""`train_run`: load, split, plan, fit, evaluate, write. TensorFlow starts only once the scenes are read."""

import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_rs.errors import first_few, warn
from keras_rs.inference.loading import Trained, load_model
from keras_rs.outputs import PathLike
from keras_rs.raster.options import ReadOptions
from keras_rs.runs.folder import TEACHING, Unfinished, check_run_folder, locked
from keras_rs.runs.request import Request
from keras_rs.scenes.loading import SceneSource, as_scenes
from keras_rs.scenes.scene_set import SceneSet, class_counts
from keras_rs.training.checkpoints import CHECKPOINT_NAME
from keras_rs.training.cluster import read_cluster

if TYPE_CHECKING:
    import keras
    import tensorflow as tf

    from keras_rs.classifier.scene_classifier import SceneClassifier
    from keras_rs.evaluation.evaluate import AnyEvaluation

_FEWEST_TEST_SCENES = 5


@dataclass(frozen=True)
class Run:
    """A finished run. It has no evaluation if nothing was held out, or on a worker that is not the chief."""

    folder: Path
    model: "SceneClassifier"
    evaluation: "AnyEvaluation | None"


def train_run(
    model: "str | Callable[..., keras.Model]",
    data: SceneSource,
    out: PathLike,
    recipe: str = "fast",
    *,
    train_ratio: float | None = None,
    shots: int | None = None,
    seed: int = 0,
    validation: "SceneSource | None" = None,
    unlabelled: SceneSet | PathLike | None = None,
    teacher: "str | Callable[..., keras.Model] | Trained | None" = None,
    callbacks: "Sequence[keras.callbacks.Callback] | None" = None,
    resume: bool = False,
    overwrite: bool = False,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    nodata: float | None = None,
    skip_unreadable: bool = False,
    multi_label: bool = False,
    images: PathLike | None = None,
    strategy: "tf.distribute.Strategy | None" = None,
    **settings: Any,
) -> Run:
    """What `keras-rs train` does: loads `data`, splits, plans, fits, evaluates, and writes to `out`.

    The arguments that are not listed here are those of `train` and `load_scenes`.

    Args:
        model: A name or a builder, as in `train`.
        data: The labelled scenes, before the split.
        out: The run's folder.
        train_ratio: The share to train on. By default the data set's published one, else 0.8.
        shots: Keep only so many labelled training scenes of each class.
        resume: Go on from the folder's checkpoint.
        overwrite: Replace the folder's earlier run.

    Returns:
        The run, with its `folder`, its `model` and its `evaluation` on the held-out scenes.

    Raises:
        KerasRSError: As `train` does; or the folder holds a run, or `resume` finds another run there.

    Examples:
        >>> import keras_rs
        >>> run = keras_rs.train_run("lpcnn", "scenes", "run", train_ratio=0.5, epochs=2, width=0.1)
        >>> run.evaluation.scene_count
        12
    """
    started, folder, cluster = time.monotonic(), Path(out), read_cluster()
    request = Request.of(model, recipe, settings, seed, unlabelled, callbacks, teacher)
    if cluster.is_chief:
        check_run_folder(folder, resume, overwrite)
    if cluster.size > 1:  # A cluster must be joined before TensorFlow reads a scene, as it does for TFDS.
        from keras_rs.training.devices import choose_strategy

        strategy = strategy or choose_strategy()
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    scenes = as_scenes(data, options, multi_label=multi_label, images=images)
    training, test = scenes.split(train_ratio, seed, shots=shots)
    if train_ratio != 1:
        _warn_of_small_classes(test)

    from keras_rs.evaluation.evaluate import score
    from keras_rs.runs.fit import fit_job
    from keras_rs.runs.plan import plan_job
    from keras_rs.runs.teaching import compare, teach
    from keras_rs.runs.train import load_validation
    from keras_rs.runs.writing import write_run

    with locked(folder) if cluster.is_chief else nullcontext():
        if cluster.is_chief:  # Again, since another run may have ended while the scenes were read.
            check_run_folder(folder, resume, overwrite)
        path = folder / CHECKPOINT_NAME
        is_finished = resume and not path.exists() and (folder / "run.json").exists()
        stored = folder / "run.json" if is_finished else path
        held = load_validation(validation, training)
        job = plan_job(request, training, held, test, strategy, stored if resume else None)
        job.started = started
        if is_finished:
            warn(f"The run in {folder} is finished already.")
            trained = load_model(folder)
            return Run(folder, trained, score(trained, test) if len(test) and cluster.is_chief else None)
        if not cluster.is_chief:
            if request.teacher is not None:
                teach(job, request.teacher)
            return Run(folder, fit_job(job), None)

        taught_by = None
        if request.teacher is not None:
            identity = {key: job.checkpoint.identity[key] for key in ("seed", "data", "classes", "teacher")}
            taught_by = teach(job, request.teacher, Unfinished(folder / TEACHING, identity, not resume))
        trained = fit_job(job, path)
        evaluation = score(trained, test) if len(test) else None
        comparison = None if taught_by is None else compare(taught_by, trained, job, test, evaluation)
        write_run(folder, job, trained, test, evaluation, comparison)
    return Run(folder, trained, evaluation)


def _warn_of_small_classes(test: SceneSet) -> None:
    counts = class_counts(test)
    if absent := first_few((repr(name) for name, count in counts.items() if not count), 20):
        warn(f"Not evaluated, for lack of test scenes (a class needs two images or groups): {absent}.")
    if small := [f"{name!r} ({count})" for name, count in counts.items() if 0 < count < _FEWEST_TEST_SCENES]:
        warn(f"Too small to evaluate well, with under {_FEWEST_TEST_SCENES} test scenes: {first_few(small)}.")
