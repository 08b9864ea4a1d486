"""`benchmark`: every method on the same splits, going on where it stopped."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.benchmarking.results import KEY, read_results, results_table
from keras_rs.benchmarking.summary import write_summary
from keras_rs.benchmarking.trials import (
    Trial,
    run_on_worker,
    run_trial,
    settings_of,
    settings_text,
    split_fingerprint,
)
from keras_rs.data.discovery.catalogue import CATALOGUE, catalogued
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.checks import deviations
from keras_rs.data.scenes.loading import as_scenes
from keras_rs.data.scenes.scene_set import SceneSet, default_ratio, has_given_split
from keras_rs.data.tables import write_csv
from keras_rs.errors import KerasRSError, import_extra, warn
from keras_rs.inference.workers import connect
from keras_rs.models.registry import MODELS
from keras_rs.outputs import PathLike, check_folder, staged
from keras_rs.runs.folder import locked
from keras_rs.version import __version__

_FILES = ("results.csv", "results.md", "report.html")


def benchmark(
    data: PathLike | SceneSet | Sequence[PathLike],
    models: Sequence[str] | None = None,
    repeats: int = 3,
    recipe: str = "fast",
    *,
    out: PathLike | None = None,
    train_ratio: float | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    bands: Sequence[int] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
    **settings: Any,
) -> pd.DataFrame:
    """Trains and scores methods on the same splits, and returns a row per run.

    Args:
        data: One scene set or several, as `load_scenes` takes them.
        models: Models of the zoo and classical baselines; by default the whole zoo.
        repeats: The number of splits. Their seeds count from 0.
        out: A folder for `results.csv`, `results.md` and `report.html`. Runs that it holds are not
            repeated, unless they failed or `overwrite` is set.
        sweep: For some settings, the values to try in turn.
        scheduler: A Dask scheduler's address, or a `Client`, to spread the runs over.
        **settings: Each goes to the methods that have it.

    The other arguments are those of `train_run`. A failed run has its cause in the column `error`.
    """
    if repeats < 1 or not (train_ratio is None or 0 < train_ratio < 1):
        raise KerasRSError(
            "A benchmark needs 1 repeat or more, and a ratio between 0 and 1; "
            f"got {repeats} and {train_ratio}."
        )
    methods = _methods(
        [models] if isinstance(models, str) else models or list(MODELS), recipe, settings, sweep or {}
    )
    options, folder = (
        ReadOptions.of(bands, scale, offset, skip_unreadable),
        None if out is None else Path(out),
    )
    sources: Sequence[Any] = [data] if isinstance(data, str | os.PathLike | SceneSet) else data
    for source in sources:
        if not (
            isinstance(source, SceneSet)
            or catalogued(source)
            or str(source).startswith("tfds:")
            or os.path.exists(source)
        ):
            raise KerasRSError(f"{source} does not exist. Check the path.")
        if isinstance(source, SceneSet) and scheduler is not None:
            raise KerasRSError("Dask's workers read the scenes themselves. Give a path or a name.")

    rows: dict[Trial, dict[str, Any]] = {}
    wanted: list[Trial] = []
    with ExitStack() as stack:
        client = None if scheduler is None else connect(scheduler, stack)
        if folder is not None:
            check_folder(folder, _FILES, overwrite or (folder / _FILES[0]).exists())
            stack.enter_context(locked(folder))
            if (folder / _FILES[0]).exists() and not overwrite:
                rows = {Trial(*(row[key] for key in KEY)): row for row in read_results(folder / _FILES[0])}
        for source in sources:
            scenes = as_scenes(source, options)
            trials = _trials(source, scenes, methods, recipe, train_ratio, repeats)
            # By name, as the published figures are: a user's own folder `aid` gets both.
            known = CATALOGUE.get(_name(source))
            wanted += trials
            todo = [trial for trial in trials if trial not in rows or rows[trial]["error"]]
            for trial, metrics in _run(todo, source, scenes, options, client):
                rows[trial] = (
                    asdict(trial)
                    | metrics
                    | {"caveat": deviations(scenes, known) if known else "", "version": __version__}
                )
                if metrics["error"]:
                    warn(f"{trial.model} failed on {trial.dataset}, seed {trial.seed}: {metrics['error']}")
                _write(folder, list(rows.values()))
        _write(folder, list(rows.values()))
    return results_table([rows[trial] for trial in wanted])


def _methods(
    models: Sequence[str], recipe: str, settings: Mapping[str, Any], sweep: Mapping[str, Sequence[Any]]
) -> list[tuple[str, str]]:
    """Each model with each combination of the settings that it has."""
    bases = {model: settings_of(model, recipe) for model in models}
    known = sorted({key for base in bases.values() for key in base.names()})
    if unknown := [key for key in (*settings, *sweep) if key not in known]:
        raise KerasRSError(
            f"None of these models has the setting {unknown[0]!r}. The known ones are: {', '.join(known)}."
        )
    methods = []
    for model, base in bases.items():
        for values in itertools.product(*sweep.values()):
            given = {
                key: value
                for key, value in {**settings, **dict(zip(sweep, values, strict=True))}.items()
                if key in base.names()
            }
            recipe_of_run = base.updated(given)
            methods.append((model, settings_text({key: getattr(recipe_of_run, key) for key in given})))
    return list(dict.fromkeys(methods))


def _name(source: Any) -> str:
    return "scenes" if isinstance(source, SceneSet) else Path(os.path.abspath(source)).name


def _trials(
    source: Any,
    scenes: SceneSet,
    methods: list[tuple[str, str]],
    recipe: str,
    train_ratio: float | None,
    repeats: int,
) -> list[Trial]:
    ratio, identity = train_ratio or default_ratio(scenes), split_fingerprint(scenes)
    if has_given_split(scenes):
        ratio = round(len(scenes.split(train_ratio)[0]) / len(scenes), 3)
    return [
        Trial(_name(source), model, seed, recipe, text, ratio, identity)
        for seed in range(repeats)
        for model, text in methods
    ]


def _run(
    trials: list[Trial], source: Any, scenes: SceneSet, options: ReadOptions, client: Any
) -> Iterator[tuple[Trial, dict[str, Any]]]:
    if client is None:
        yield from ((trial, run_trial(trial, scenes)) for trial in trials)
        return
    place = os.path.abspath(source) if os.path.exists(source) else source
    futures = {client.submit(run_on_worker, trial, place, options, pure=False): trial for trial in trials}
    for future in import_extra("distributed", "distributed").as_completed(futures, loop=client.loop):
        error = future.exception()
        yield futures[future], future.result() if error is None else {"error": str(error)}


def _write(folder: Path | None, rows: list[dict[str, Any]]) -> None:
    if folder is not None:
        with staged(folder) as stage:
            table = results_table(rows)
            write_csv(table, stage / _FILES[0])
            write_summary(stage, table)
