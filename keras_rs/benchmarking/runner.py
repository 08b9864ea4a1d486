"""`benchmark`: every method on the same splits, going on where it stopped."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.benchmarking.identity import identify
from keras_rs.benchmarking.ledger import open_ledger
from keras_rs.benchmarking.methods import ComparedMethod, Models, is_ours, plan_methods
from keras_rs.benchmarking.results import results_table
from keras_rs.benchmarking.trials import (
    Figures,
    Runner,
    Trial,
    describe_failure,
    run_on_worker,
    run_trial,
    run_validation,
    split_fingerprint,
)
from keras_rs.errors import KerasRSError
from keras_rs.inference.workers import cluster_failures, connect, wait_for_any
from keras_rs.outputs import PathLike
from keras_rs.raster.options import ReadOptions
from keras_rs.scenes.checks import deviations
from keras_rs.scenes.discovery.catalogue import CATALOGUE, catalogued
from keras_rs.scenes.loading import SceneSource, as_scenes, is_split_pair, is_tfds
from keras_rs.scenes.scene_set import SceneSet

Outcomes = Iterator[tuple[Trial, Figures]]


def benchmark(
    data: "SceneSource | Sequence[PathLike]",
    models: Models | None = None,
    repeats: int = 3,
    recipe: str = "fast",
    *,
    out: PathLike | None = None,
    train_ratio: float | Sequence[float] | None = None,
    shots: int | Sequence[int] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    callbacks: Sequence[Any] | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
    nodata: float | None = None,
    multi_label: bool = False,
    images: PathLike | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Trains and scores methods on the same splits.

    Args:
        data: One scene set or a list of them, as `load_scenes` takes them. A pair `(train, test)` is one set
            with that split.
        models: Names of the zoo's models and of classical baselines, and your own builders, as functions
            or as "file.py:builder". A dictionary gives them names of your choice. By default the whole zoo.
        repeats: The number of splits. Their seeds count from 0.
        recipe: "fast", "best" or "paper".
        out: A folder for `results.csv`, the tables, the charts and each run's history. Runs that it holds
            are not repeated unless they failed, and an interrupted one goes on from its checkpoint.
        train_ratio: The share of the scenes to train on. By default the published one, else 0.8. Several
            give a curve.
        shots: Train on only so many scenes of each class. Several give a curve.
        sweep: For some settings, the values to try in turn. They are ranked on validation scenes, which
            takes a second training for each.
        callbacks: Keras callbacks, for the models that train in epochs. Each gets the attribute `trial`,
            a dictionary that says which run it follows.
        scheduler: A Dask scheduler's address, or a `Client`, to spread the runs over.
        overwrite: Discard the runs that `out` holds.
        bands, scale, offset, skip_unreadable, nodata, multi_label, images: As in `load_scenes`.
        **settings: Fields of the recipes. Each goes to the methods that have it. Under a model's name,
            as in `lpcnn={"depth": 4}`, they go to that model alone. So does the key "lpcnn.depth".

    Returns:
        A row per run, with the columns of `results.csv`. A failed run has its cause in `error`.

    Raises:
        KerasRSError: A model, a setting or the data cannot be used, or `out` holds other results.

    Examples:
        >>> import keras_rs
        >>> results = keras_rs.benchmark("scenes", ["lbp", "color_histogram"], repeats=2)
        >>> results[["model", "seed", "test_scenes"]].values.tolist()
        [['lbp', 0, 6], ['color_histogram', 0, 6], ['lbp', 1, 6], ['color_histogram', 1, 6]]
    """
    ratios, shot_counts = _listed(train_ratio), _listed(shots)
    if repeats < 1 or not all(ratio is None or 0 < ratio < 1 for ratio in ratios):
        raise KerasRSError(
            "A benchmark needs 1 repeat or more, and a ratio between 0 and 1; "
            f"got {repeats} and {train_ratio}."
        )
    if not all(count is None or (count >= 1 and count % 1 == 0) for count in shot_counts):
        raise KerasRSError(f"shots must be whole numbers from 1; got {shots}.")
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    read = partial(as_scenes, options=options, multi_label=multi_label, images=_absolute(images))
    items = _data_sets(data, scheduler)
    methods = plan_methods(models, recipe, settings, sweep or {}, callbacks)
    wanted: list[Trial] = []
    with ExitStack() as stack:
        ledger = stack.enter_context(open_ledger(out, overwrite))
        client = None if scheduler is None else connect(scheduler, stack)
        for item in items:
            scenes = read(item)
            name = _name(item)
            trials = {}
            for trial, method, earlier in _trials(
                name, scenes, methods, recipe, ratios, shot_counts, repeats
            ):
                trials[ledger.recognised(trial, earlier)] = method
            wanted += trials
            if client is None:
                run = partial(_run_here, scenes, ledger.folder)
            else:
                run = partial(_run_on, client, partial(read, _absolute(item)), ledger.folder)
            # By name, as the published figures are: a user's own folder `aid` gets both.
            caveat = deviations(scenes, CATALOGUE[name]) if name in CATALOGUE else ""
            missing = {trial: method for trial, method in trials.items() if not ledger.has(trial)}
            for trial, figures in run(run_trial, missing):
                ledger.add(trial, figures, caveat)
            unranked = {
                trial: method
                for trial, method in trials.items()
                if method.is_swept and ledger.lacks_validation(trial)
            }
            for trial, figures in run(run_validation, unranked):
                ledger.add_validation(trial, figures)
    return results_table([ledger.rows[trial] for trial in wanted])


def _listed(value: Any) -> list[Any]:
    values = value if isinstance(value, Iterable) else [value]
    return list(dict.fromkeys(values)) or [None]


def _is_named(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _name(data: Any) -> str:
    if _is_named(data):
        return Path(os.path.abspath(data)).name
    if is_split_pair(data) and _is_named(data[0]):
        return Path(os.path.abspath(data[0])).parent.name
    return "scenes"


def _data_sets(data: Any, scheduler: Any) -> list[Any]:
    """The data sets that `data` lists, each checked, so that a slip in the last does not show hours later."""
    is_list = isinstance(data, list | tuple) and not is_split_pair(data)
    is_list = is_list and all(_is_named(x) or isinstance(x, SceneSet) or is_split_pair(x) for x in data)
    items = list(data) if is_list else [data]
    for item in items:
        for part in item if is_split_pair(item) else [item]:
            if not _is_named(part):
                if scheduler is not None:
                    raise KerasRSError("Dask's workers read the scenes themselves. Give a path or a name.")
            elif not (catalogued(part) or is_tfds(part) or os.path.exists(part)):
                raise KerasRSError(f"{part} does not exist. Check the path.")
    return items


def _trials(
    name: str,
    scenes: SceneSet,
    methods: list[ComparedMethod],
    recipe: str,
    ratios: Sequence[float | None],
    shot_counts: Sequence[int | None],
    repeats: int,
) -> Iterator[tuple[Trial, ComparedMethod, str | None]]:
    """Each trial with its method, and the revision under which a release would have stored it."""
    identity = split_fingerprint(scenes)
    if scenes.has_given_split:
        ratios = [round(len(scenes.split(ratios[0])[0]) / len(scenes), 3)]
    revisions = [identify(method, recipe, name, scenes) for method in methods]
    for seed, ratio, shots in itertools.product(range(repeats), ratios, shot_counts):
        ratio = float(ratio or scenes.default_ratio)
        for method, (own, earlier) in zip(methods, revisions, strict=True):
            yield (
                Trial(
                    name, method.name, seed, recipe, method.settings, ratio, identity, own, int(shots or 0)
                ),
                method,
                earlier,
            )


def _run_here(
    scenes: SceneSet, out: Path | None, run: Runner, trials: dict[Trial, ComparedMethod]
) -> Outcomes:
    for trial, method in trials.items():
        yield trial, run(trial, method, scenes, out)


def _absolute(path: Any) -> Any:
    """A path, or a builder's "file.py:name", as a worker in another folder must get it."""
    if isinstance(path, tuple | list):
        return tuple(map(_absolute, path))
    is_file = _is_named(path) and (os.path.exists(path) or ".py:" in str(path))
    return os.path.abspath(path) if is_file else path


def _run_on(
    client: Any,
    read: Callable[[], SceneSet],
    out: Path | None,
    run: Runner,
    trials: dict[Trial, ComparedMethod],
) -> Outcomes:
    running = {}
    with cluster_failures(client):
        for trial, method in trials.items():
            if not is_ours(method.model):
                method = method._replace(model=_absolute(method.model))
            running[client.submit(run_on_worker, run, trial, method, read, out, pure=False)] = trial
        while running:
            future = wait_for_any(client, running)[0]
            with suppress(TimeoutError):  # The result was lost with its worker, and is computed again.
                has_failed = future.status == "error"
                figures = {"error": describe_failure(future.exception())} if has_failed else future.result(60)
                yield running.pop(future), figures
