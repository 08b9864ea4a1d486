"""`benchmark`: every method on the same splits, going on where it stopped."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from keras_rs.benchmarking.identity import identify
from keras_rs.benchmarking.ledger import Ledger, open_ledger
from keras_rs.benchmarking.methods import ComparedMethod, Model, Models, is_ours, plan_methods
from keras_rs.benchmarking.results import results_table
from keras_rs.benchmarking.trials import (
    Figures,
    Runner,
    Trial,
    describe_failure,
    run_on_worker,
    run_trial,
    run_validation,
    split,
    split_fingerprint,
)
from keras_rs.errors import KerasRSError, keeping_warnings
from keras_rs.inference.workers import cluster_failures, connect, wait_for_any
from keras_rs.models.registry import find_model
from keras_rs.outputs import PathLike
from keras_rs.scenes.checks import deviations
from keras_rs.scenes.discovery.catalogue import CATALOGUE, catalogued
from keras_rs.scenes.loading import SceneSource, as_scenes, is_split_pair, is_tfds, reading_options
from keras_rs.scenes.scene_set import SceneSet

Outcomes = Iterator[tuple[Trial, Figures]]


class Protocol(NamedTuple):
    """How the scenes are split, and how often."""

    repeats: int
    ratios: Sequence[float | None]
    shots: Sequence[int | None]
    folds: int
    block: float

    @classmethod
    def of(
        cls, repeats: int | None, train_ratio: Any, shots: Any = None, folds: Any = None, block: Any = None
    ) -> Self:
        """Checks these arguments of `benchmark`."""
        if repeats is None:
            repeats = 1 if folds else 3
        ratios = _listed(train_ratio)
        if repeats < 1 or not all(ratio is None or 0 < ratio < 1 for ratio in ratios):
            raise KerasRSError(
                f"A benchmark needs 1 repeat or more, and a ratio between 0 and 1; "
                f"got {repeats} and {train_ratio}."
            )
        if not all(count is None or (count >= 1 and count % 1 == 0) for count in _listed(shots)):
            raise KerasRSError(f"`shots` must be whole numbers from 1; got {shots}.")
        if folds is not None and (folds < 2 or folds % 1 or train_ratio is not None):
            raise KerasRSError(f"`folds` is a whole number from 2, in place of `train_ratio`; got {folds}.")
        if block is not None and not block > 0:
            raise KerasRSError(f"`block` is a length in metres, above 0; got {block}.")
        return cls(repeats, ratios, _listed(shots), int(folds or 0), float(block or 0))


@keeping_warnings()
def benchmark(
    data: "SceneSource | Sequence[PathLike]",
    models: Models | None = None,
    repeats: int | None = None,
    recipe: str = "fast",
    *,
    out: PathLike | None = None,
    train_ratio: float | Sequence[float] | None = None,
    shots: int | Sequence[int] | None = None,
    folds: int | None = None,
    block: float | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    callbacks: Sequence[Any] | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    multi_label: bool = False,
    images: PathLike | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Trains and scores methods on the same splits.

    Args:
        data: One scene set or a list of them, as `load_scenes` takes them. A pair `(train, test)` is one set
            with that split.
        models: Names of the zoo's models and of classical baselines, and your own builders, as functions
            or as "file.py:builder", or a `variant`. A dictionary gives them names of your choice. By default
            the whole zoo.
        repeats: The number of splits: 3, or 1 round of `folds`. Their seeds count from 0.
        recipe: "fast", "best" or "paper".
        out: A folder for `results.csv`, the tables, the charts and each run's history. Runs that it holds
            are not repeated unless they failed, and an interrupted one goes on from its checkpoint.
        train_ratio: The share of the scenes to train on. By default the published one, else 0.8. Several
            give a curve.
        shots: Train on only so many scenes of each class. Several give a curve.
        folds: Cross-validate: test on each of so many parts in turn, and train on the others.
        block: Keep georeferenced scenes together in squares of so many metres.
        sweep: For some settings, the values to try in turn. They are ranked on validation scenes, which
            takes a second training for each.
        callbacks: Keras callbacks, for the models that train in epochs. Each gets the attribute `trial`,
            a dictionary that says which run it follows.
        scheduler: A Dask scheduler's address, or a `Client`, to spread the runs over.
        overwrite: Discard the runs that `out` holds.
        multi_label, images: As in `load_scenes`.
        **settings: Fields of the recipes. Each goes to the methods that have it. Under a model's name,
            as in `lpcnn={"depth": 4}`, they go to that model alone. So does the key "lpcnn.depth".
            Also `bands`, `scale`, `offset`, `skip_unreadable`, `nodata` and `encoding`, as in `load_scenes`.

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
    protocol = Protocol.of(repeats, train_ratio, shots, folds, block)
    options = reading_options(settings, allows_others=True)
    read = partial(as_scenes, options=options, multi_label=multi_label, images=_absolute(images))
    items = data_sets(data, scheduler)
    methods = plan_methods(models, recipe, settings, sweep or {}, callbacks)
    rows = []
    with ExitStack() as stack:
        ledger = stack.enter_context(open_ledger(out, overwrite, items))
        client = None if scheduler is None else connect(scheduler, stack)
        for item in items:
            elsewhere = client and partial(_run_on, client, partial(read, _absolute(item)), ledger.folder)
            rows += run_methods(ledger, item, read(item), methods, protocol, elsewhere)
    return results_table(rows)


def run_methods(
    ledger: Ledger,
    data: Any,
    scenes: SceneSet,
    methods: Sequence[ComparedMethod],
    protocol: Protocol,
    run: Callable[[Runner, dict[Trial, ComparedMethod]], Outcomes] | None = None,
) -> list[Figures]:
    """Runs the trials that the ledger lacks, here unless `run` says otherwise. Returns the rows of all."""
    run = run or partial(_run_here, scenes, ledger.folder)
    name = name_of(data)
    is_given = scenes.has_given_split and not (protocol.folds or protocol.block)
    trials = dict(_trials(name, scenes, methods, protocol, is_given))
    if protocol.folds or protocol.block:  # Scenes that cannot be split so are refused once, not in each row.
        split(next(iter(trials)), scenes)
    # By name, as the published figures are: a user's own folder `aid` gets both.
    catalogue_set = CATALOGUE.get(name.removeprefix("tfds:"))
    caveat = deviations(scenes, catalogue_set) if catalogue_set else ""

    def details(method: ComparedMethod) -> Figures:
        alias_of = method.model if is_ours(method.model) and method.model != method.name else ""
        return {"caveat": caveat, "given_split": int(is_given) or None, "alias_of": alias_of}

    for trial in filter(ledger.has, trials):
        ledger.rows[trial] |= details(trials[trial])
    missing = {trial: method for trial, method in trials.items() if not ledger.has(trial)}
    for trial, figures in run(run_trial, missing):
        ledger.add(trial, figures | details(trials[trial]))
    swept = {trial: method for trial, method in trials.items() if method.is_swept}
    unranked = {trial: method for trial, method in swept.items() if ledger.lacks_validation(trial)}
    for trial, figures in run(run_validation, unranked):
        ledger.add_validation(trial, figures)
    return [ledger.rows[trial] for trial in trials]


def _listed(value: Any) -> list[Any]:
    values = value if isinstance(value, Iterable) else [value]
    return list(dict.fromkeys(values)) or [None]


def _is_named(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def name_of(data: Any) -> str:
    """What the tables call a data set."""
    if _is_named(data):
        return Path(os.path.abspath(data)).name
    if is_split_pair(data) and _is_named(data[0]):
        return Path(os.path.abspath(data[0])).parent.name
    return "scenes"


def data_sets(data: Any, scheduler: Any = None) -> list[Any]:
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
    name: str, scenes: SceneSet, methods: Sequence[ComparedMethod], protocol: Protocol, is_given: bool
) -> Iterator[tuple[Trial, ComparedMethod]]:
    fingerprint = split_fingerprint(scenes)
    ratios = protocol.ratios
    if protocol.folds:
        ratios = [round(1 - 1 / protocol.folds, 3)]
    elif is_given:
        ratios = [round(len(scenes.split(ratios[0])[0]) / len(scenes), 3)]
    revisions = [identify(method, name.removeprefix("tfds:"), scenes) for method in methods]
    folds = range(1, protocol.folds + 1) or [0]
    for seed, fold, ratio, shots in itertools.product(range(protocol.repeats), folds, ratios, protocol.shots):
        ratio = float(ratio or scenes.default_ratio)
        splitting = (int(shots or 0), protocol.folds, fold, protocol.block)
        for method, revision in zip(methods, revisions, strict=True):
            identity = (name, method.name, seed, method.recipe, method.settings, ratio, fingerprint, revision)
            yield Trial(*identity, *splitting), method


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


def _for_workers(model: Model) -> Model:
    if is_ours(model):
        return model
    if (entry := find_model(model)).original:
        return replace(entry, build=_absolute(entry.build))
    return _absolute(model)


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
            method = method._replace(model=_for_workers(method.model))
            running[client.submit(run_on_worker, run, trial, method, read, out, pure=False)] = trial
        while running:
            future = wait_for_any(client, running)[0]
            with suppress(TimeoutError):  # The result was lost with its worker, and is computed again.
                has_failed = future.status == "error"
                figures = {"error": describe_failure(future.exception())} if has_failed else future.result(60)
                yield running.pop(future), figures
