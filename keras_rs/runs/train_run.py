"""`train_run`: load, split, plan, fit, evaluate, write. TensorFlow starts only once the scenes are read."""

import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_rs.errors import first_few, keeping_warnings, note
from keras_rs.inference.load_model import Trained, load_model
from keras_rs.outputs import PathLike
from keras_rs.runs.folder import TEACHING, Unfinished, check_run_folder, links_exactly, locked, stored_run
from keras_rs.runs.request import Request
from keras_rs.scenes.loading import SceneSource, as_scenes, reading_options
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.training.checkpoints import CHECKPOINT_NAME
from keras_rs.training.cluster import read_cluster

if TYPE_CHECKING:
    import keras
    import tensorflow as tf

    from keras_rs.classifier.scene_classifier import SceneClassifier
    from keras_rs.evaluation.metrics import AnyEvaluation

_FEWEST_TEST_SCENES = 5


@dataclass(frozen=True)
class Run:
    """A finished run. It has no evaluation if nothing was held out, or on a worker that is not the chief."""

    folder: Path
    model: "SceneClassifier"
    evaluation: "AnyEvaluation | None"


@keeping_warnings()
def train_run(
    model: "str | Callable[..., keras.Model]",
    data: SceneSource,
    out: PathLike,
    recipe: str = "fast",
    *,
    train_ratio: float | None = None,
    shots: int | None = None,
    block: float | None = None,
    include_seen: bool = False,
    seed: int = 0,
    validation: "SceneSource | None" = None,
    unlabelled: SceneSet | PathLike | None = None,
    teacher: "str | Callable[..., keras.Model] | Trained | None" = None,
    callbacks: "Sequence[keras.callbacks.Callback] | None" = None,
    resume: bool = False,
    overwrite: bool = False,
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
        block: Split georeferenced scenes by squares of so many metres.
        include_seen: Also score the test scenes whose ground the model, its teacher or its `start` has seen.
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
    started = time.monotonic()
    folder = Path(out)
    cluster = read_cluster()
    options = reading_options(settings, allows_others=True)
    resumes = resume and stored_run(folder).exists()
    request = Request.of(model, recipe, settings, seed, unlabelled, callbacks, teacher, resumes)
    if cluster.is_chief:
        check_run_folder(folder, resume, overwrite, [data, validation, settings.get("start"), teacher])
    if cluster.size > 1:  # A cluster must be joined before TensorFlow reads a scene, as it does for TFDS.
        from keras_rs.training.devices import choose_strategy

        strategy = strategy or choose_strategy()
    scenes = as_scenes(data, options, multi_label=multi_label, images=images)
    scenes = replace(scenes, links_exactly=resume and links_exactly(folder))
    training, test = scenes.split(train_ratio, seed, shots=shots, block=block, include_seen=include_seen)

    from keras_rs.evaluation.evaluate import score
    from keras_rs.evaluation.leaks import unseen
    from keras_rs.runs.fit import fit_job
    from keras_rs.runs.plan import plan_job
    from keras_rs.runs.run_files import write_run
    from keras_rs.runs.teaching import compare, teach
    from keras_rs.runs.train import load_validation

    with locked(folder) if cluster.is_chief else nullcontext():
        if cluster.is_chief:  # Again, since another run may have ended while the scenes were read.
            check_run_folder(folder, resume, overwrite)
        stored = stored_run(folder) if resume else None
        job = plan_job(request, training, load_validation(validation, training), test, strategy, stored)
        job.started = started
        is_finished = stored is not None and stored.name != CHECKPOINT_NAME
        taught_by = None
        if request.teacher is not None and not is_finished:
            identity = {key: job.checkpoint.identity[key] for key in ("seed", "data", "classes", "teacher")}
            steps = Unfinished(folder / TEACHING, identity, not resume) if cluster.is_chief else None
            taught_by = teach(job, request.teacher, steps)
        if not include_seen:
            test = test.unseen(job.seen)
        if is_finished:
            note(f"The run in {folder} is finished already.")
            trained = load_model(folder)
            test = test if include_seen else unseen(test, trained.metadata.seen)  # Its teacher's too.
        else:
            if train_ratio != 1:
                _note_small_classes(test)
            trained = fit_job(job, folder / CHECKPOINT_NAME if cluster.is_chief else None)
        if not cluster.is_chief:
            return Run(folder, trained, None)

        evaluation = replace(score(trained, test), include_seen=include_seen) if len(test) else None
        if not is_finished:
            comparison = None if taught_by is None else compare(taught_by, trained, job, test, evaluation)
            write_run(folder, job, trained, test, evaluation, comparison)
    return Run(folder, trained, evaluation)


def _note_small_classes(test: SceneSet) -> None:
    counts = test.class_counts()
    if absent := first_few((repr(name) for name, count in counts.items() if not count), 20):
        note(
            f"Not evaluated, for lack of test scenes: {absent}. A class needs two places or groups. "
            "`block` splits chips that all overlap."
        )
    if small := [f"{name!r} ({count})" for name, count in counts.items() if 0 < count < _FEWEST_TEST_SCENES]:
        note(f"Too small to evaluate well, with under {_FEWEST_TEST_SCENES} test scenes: {first_few(small)}.")
