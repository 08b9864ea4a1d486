"""`benchmark`: every method on the same splits, going on where it stopped."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.benchmarking.methods import ComparedMethod, Model, Models, is_ours, plan_methods, revision
from keras_rs.benchmarking.results import new_row, read_results, results_table, trial_of
from keras_rs.benchmarking.summary import write_summary
from keras_rs.benchmarking.trials import UNFINISHED, Trial, run_on_worker, run_trial, split_fingerprint
from keras_rs.data.discovery.catalogue import CATALOGUE, catalogued
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.checks import deviations
from keras_rs.data.scenes.loading import SceneSource, as_scenes, is_tfds
from keras_rs.data.scenes.scene_set import SceneSet, default_ratio, has_given_split
from keras_rs.data.tables import write_csv
from keras_rs.errors import KerasRSError, first_line, warn
from keras_rs.inference.workers import cluster_failures, connect, wait_for_any
from keras_rs.outputs import PathLike, check_folder, staged
from keras_rs.runs.folder import locked
from keras_rs.training.feature_cache import shared_features

_FILES = ("results.csv", "results.md", "report.html")
Rows = dict[Trial, dict[str, Any]]
Outcomes = Iterator[tuple[Trial, dict[str, Any]]]


def benchmark(
    data: "SceneSource | Sequence[PathLike]",
    models: Models | None = None,
    repeats: int = 3,
    recipe: str = "fast",
    *,
    out: PathLike | None = None,
    train_ratio: float | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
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
        data: One scene set or several, as `load_scenes` takes them.
        models: Names of the zoo's models and of classical baselines, and your own builders, as functions
            or as "file.py:builder". A dictionary gives them names of your choice. By default the whole zoo.
        repeats: The number of splits. Their seeds count from 0.
        recipe: "fast", "best" or "paper".
        out: A folder for `results.csv`, `results.md` and `report.html`. Runs that it holds are not
            repeated unless they failed, and an interrupted one goes on from its checkpoint.
        train_ratio: The share of the scenes to train on. By default the published one, else 0.8.
        sweep: For some settings, the values to try in turn.
        scheduler: A Dask scheduler's address, or a `Client`, to spread the runs over.
        overwrite: Discard the runs that `out` holds.
        bands, scale, offset, skip_unreadable, nodata, multi_label, images: As in `load_scenes`.
        **settings: Fields of the recipes. Each goes to the methods that have it.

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
    if repeats < 1 or not (train_ratio is None or 0 < train_ratio < 1):
        raise KerasRSError(
            "A benchmark needs 1 repeat or more, and a ratio between 0 and 1; "
            f"got {repeats} and {train_ratio}."
        )
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    read = partial(as_scenes, options=options, multi_label=multi_label, images=_absolute(images))
    items = _data_sets(data, scheduler)
    methods = plan_methods(models, recipe, settings, sweep or {})
    folder = None if out is None else Path(out).absolute()
    wanted: list[Trial] = []
    with ExitStack() as stack, shared_features():
        rows = {} if folder is None else _take_folder(folder, overwrite, stack)
        client = None if scheduler is None else connect(scheduler, stack)
        for item in items:
            scenes = read(item)
            name = Path(os.path.abspath(item)).name if _is_named(item) else "scenes"
            trials = _trials(name, scenes, methods, recipe, train_ratio, repeats)
            wanted += trials
            todo = {key: model for key, model in trials.items() if key not in rows or rows[key]["error"]}
            # By name, as the published figures are: a user's own folder `aid` gets both.
            caveat = deviations(scenes, CATALOGUE[name]) if name in CATALOGUE else ""
            if client is None:
                outcomes = ((trial, run_trial(trial, model, scenes, folder)) for trial, model in todo.items())
            else:
                outcomes = _run_on(client, todo, partial(read, _absolute(item)), folder)
            for trial, metrics in outcomes:
                rows[trial] = new_row(trial, metrics, caveat)
                if metrics["error"]:
                    warn(f"{trial.model} failed on {trial.dataset}, seed {trial.seed}: {metrics['error']}")
                _write(folder, rows)
                if checkpoint := trial.checkpoint(folder):  # Only now, when its row is written.
                    checkpoint.unlink(missing_ok=True)
        _write(folder, rows)
        if folder is not None:
            with suppress(OSError):
                (folder / UNFINISHED).rmdir()
    return results_table([rows[trial] for trial in wanted])


def _is_named(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _data_sets(data: Any, scheduler: Any) -> list[Any]:
    """The data sets that `data` lists, each checked, so that a slip in the last does not show hours later."""
    is_list = isinstance(data, list | tuple) and all(_is_named(x) or isinstance(x, SceneSet) for x in data)
    items = list(data) if is_list else [data]
    for item in items:
        if not _is_named(item):
            if scheduler is not None:
                raise KerasRSError("Dask's workers read the scenes themselves. Give a path or a name.")
        elif not (catalogued(item) or is_tfds(item) or os.path.exists(item)):
            raise KerasRSError(f"{item} does not exist. Check the path.")
    return items


def _take_folder(folder: Path, overwrite: bool, stack: ExitStack) -> Rows:
    """Locks the folder until `stack` closes, and returns the rows that it keeps."""
    results = folder / _FILES[0]
    check_folder(folder, _FILES, overwrite or results.exists())
    stack.enter_context(locked(folder))
    if overwrite:
        for checkpoint in folder.glob(f"{UNFINISHED}/{'[0-9a-f]' * 16}.npz"):
            checkpoint.unlink()
    return {trial_of(row): row for row in read_results(results)} if results.exists() and not overwrite else {}


def _trials(
    name: str,
    scenes: SceneSet,
    methods: list[ComparedMethod],
    recipe: str,
    train_ratio: float | None,
    repeats: int,
) -> dict[Trial, Model]:
    ratio, identity = train_ratio or default_ratio(scenes), split_fingerprint(scenes)
    if has_given_split(scenes):
        ratio = round(len(scenes.split(train_ratio)[0]) / len(scenes), 3)
    revisions = [revision(method.model, recipe, name) for method in methods]
    return {
        Trial(name, method.name, seed, recipe, method.settings, ratio, identity, own): method.model
        for seed in range(repeats)
        for method, own in zip(methods, revisions, strict=True)
    }


def _absolute(path: Any) -> Any:
    """A path, or a builder's "file.py:name", as a worker in another folder must get it."""
    is_file = _is_named(path) and (os.path.exists(path) or ".py:" in str(path))
    return os.path.abspath(path) if is_file else path


def _run_on(
    client: Any, trials: dict[Trial, Model], read: Callable[[], SceneSet], out: Path | None
) -> Outcomes:
    running = {}
    with cluster_failures(client):
        for trial, model in trials.items():
            model = model if is_ours(model) else _absolute(model)
            running[client.submit(run_on_worker, trial, model, read, out, pure=False)] = trial
        while running:
            future = wait_for_any(client, running)[0]
            with suppress(TimeoutError):  # The result was lost with its worker, and is computed again.
                has_failed = future.status == "error"
                figures = {"error": first_line(future.exception())} if has_failed else future.result(60)
                yield running.pop(future), figures


def _write(folder: Path | None, rows: Rows) -> None:
    if folder is not None:
        with staged(folder) as stage:
            table = results_table(list(rows.values()))
            write_csv(table, stage / _FILES[0])
            write_summary(stage, table)
