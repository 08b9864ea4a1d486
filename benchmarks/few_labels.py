"""Accuracy against the number of labels: chosen at random or by `suggest`, with unlabelled scenes, or taught.

    python benchmarks/few_labels.py uc_merced few_labels.csv --chart few_labels.png
    python benchmarks/few_labels.py uc_merced few_labels.csv --only student --splits 1
    python benchmarks/few_labels.py uc_merced few_labels.csv --only best_student

`suggest` is answered from the known labels. Rows that the table holds are not measured again. The probes
share their features on disk, so the backbone sees each scene once. The students leave their runs in `runs/`.
"""

import argparse
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import keras_rs
from keras_rs.inference.trained import TrainedModel
from keras_rs.scenes.scene_set import SceneSet

SHOTS = (1, 2, 5, 10)
UNEVEN_SHOTS = (1, 5)
# The labels after each round of `suggest`, in multiples of the number of classes.
ROUNDS = (2, 3, 4, 5, 7, 10)
COLUMNS = ["dataset", "part", "method", "labels", "seed", "accuracy"]
# A method, its number of labels, and its accuracy.
Rows = Iterator[tuple[str, int, float]]


def probe(training: SceneSet, test: SceneSet, seed: int, **options: Any) -> float:
    """The accuracy of DINOv2's probe. The scenes of a class that has no label count as mistakes."""
    predictor = TrainedModel(keras_rs.train("dinov2", training, seed=seed, **options), keep=True)
    chosen = predictor(map(test.pixels, range(len(test)))).argmax(axis=1)
    return float(np.mean(np.take(predictor.class_names, chosen) == np.take(test.class_names, test.labels)))


def at_random(scenes: SceneSet, seed: int) -> Rows:
    training, test = scenes.split(seed=seed)
    order = np.random.default_rng(seed).permutation(len(training)).tolist()
    for count in (shots * len(scenes.class_names) for shots in SHOTS):
        yield "at random", count, probe(training.subset(sorted(order[:count])), test, seed)


def suggested(scenes: SceneSet, seed: int) -> Rows:
    training, test = scenes.split(seed=seed)
    row_of = {str(Path(path).resolve()): row for row, path in enumerate(training.paths)}
    names = np.take(training.class_names, training.labels)
    rows: list[int] = []
    for share in ROUNDS:
        count = share * len(scenes.class_names)
        answers = {training.paths[row]: names[row] for row in rows}
        table = keras_rs.suggest(training, count=count - len(rows), labels=answers, seed=seed)
        rows += [row_of[str(Path(path).resolve())] for path in table["path"]]
        if share in SHOTS:
            yield "from suggest", count, probe(training.subset(sorted(rows)), test, seed)


def per_class(scenes: SceneSet, seed: int) -> Rows:
    for shots in SHOTS:
        few, test = scenes.split(seed=seed, shots=shots)
        yield "per class", len(few), probe(few, test, seed)
        yield "per class, and the rest unlabelled", len(few), probe(few, test, seed, unlabelled="rest")


def uneven(scenes: SceneSet, seed: int) -> Rows:
    """Half of the classes keep a tenth of their unlabelled scenes. The test scenes stay even."""
    rare = np.random.default_rng(seed).permutation(len(scenes.class_names))[::2]
    for shots in UNEVEN_SHOTS:
        few, test = scenes.split(seed=seed, shots=shots)
        rest = few.rest
        is_kept = ~np.isin(rest.labels, rare) | (np.arange(len(rest)) % 10 == 0)
        unlabelled = rest.subset(np.flatnonzero(is_kept).tolist())
        yield "per class, and unlabelled 10 to 1", len(few), probe(few, test, seed, unlabelled=unlabelled)


def students(scenes: SceneSet, seed: int, recipe: str, **options: Any) -> Rows:
    count = len(scenes.split(seed=seed, shots=options.get("shots"))[0])
    folder = Path("runs", f"taught_{recipe}_{seed}")
    keras_rs.train_run(
        "lpcnn", scenes, folder, recipe, seed=seed, teacher="dinov2", overwrite=True, **options
    )
    record = json.loads((folder / "run.json").read_text())["teacher_and_student"]
    yield f"lpcnn {recipe}, taught", count, record["student"]["overall_accuracy"]
    yield "its teacher", count, record["teacher"]["overall_accuracy"]


PROBES: dict[str, Callable[[SceneSet, int], Rows]] = {
    "per_class": per_class,
    "uneven": uneven,
    "at_random": at_random,
    "suggested": suggested,
}
STUDENTS: dict[str, Callable[[SceneSet, int], Rows]] = {
    "student": functools.partial(students, recipe="fast", shots=5, unlabelled="rest"),
    "best_student": functools.partial(students, recipe="best"),
}


def draw(means: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="labelled scenes", ylabel="overall accuracy, %")
    for method, rows in means.groupby("method", sort=False):
        axes.plot(rows["labels"], rows["mean"], "o--" if "unlabelled" in method else "o-", label=method)
    ticks = sorted(set(means["labels"]))
    axes.set_xticks(ticks, ticks)
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("table", type=Path)
    parser.add_argument("--only", nargs="+", choices=[*PROBES, *STUDENTS], default=list(PROBES))
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--chart", type=Path)
    arguments = parser.parse_args()
    scenes = keras_rs.load_scenes(arguments.data)
    name = Path(arguments.data).name
    table = pd.read_csv(arguments.table) if arguments.table.exists() else pd.DataFrame(columns=COLUMNS)
    for part in arguments.only:
        for seed in range(arguments.splits):
            if [name, part, seed] in table[["dataset", "part", "seed"]].values.tolist():
                continue
            for method, labels, accuracy in (PROBES | STUDENTS)[part](scenes, seed):
                table.loc[len(table)] = [name, part, method, labels, seed, round(accuracy, 4)]
            table.to_csv(arguments.table, index=False)

    own = table[table["dataset"] == name]
    percent = 100 * own["accuracy"].astype(float)
    means = percent.groupby([own["method"], own["labels"]], sort=False).agg(["mean", "std", "count"])
    print(means.round(1).to_string())
    if arguments.chart:
        probes = own.loc[own["part"].isin(list(PROBES)), "method"].unique()
        draw(means.loc[probes].reset_index(), arguments.chart)


if __name__ == "__main__":
    main()
