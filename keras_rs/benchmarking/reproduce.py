"""`reproduce`: a paper's tables, ours beside its own, and a verdict on each of its claims."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from keras_rs.benchmarking.ledger import open_ledger
from keras_rs.benchmarking.methods import ComparedMethod, recipe_of, settings_text
from keras_rs.benchmarking.published import published
from keras_rs.benchmarking.results import results_table
from keras_rs.benchmarking.runner import Protocol, data_sets, name_of, run_methods
from keras_rs.benchmarking.significance import compare, interval
from keras_rs.benchmarking.summary import Cells, mean_text
from keras_rs.benchmarking.writing import as_markdown, markdown_table
from keras_rs.errors import KerasRSError, keeping_warnings
from keras_rs.models.papers import Claim, Paper, Row, Table, papers
from keras_rs.outputs import PathLike, check_folder, staged_file
from keras_rs.raster.options import ReadOptions
from keras_rs.scenes.loading import SceneSource, as_scenes
from keras_rs.training.settings import setting_text

CLAIMS = "claims.md"
# A row matches another if it is surely less than so much below it.
_TOLERANCE = 0.02
# A training has converged once its validation accuracy stays so near to its last.
_CONVERGED = 0.03
_UNDECIDED = "undecided"


class Outcome(NamedTuple):
    """One table on one data set."""

    title: str
    notes: list[str]
    figures: Cells
    verdicts: Cells
    has_failed: bool


def reproduce(
    paper: str,
    out: PathLike,
    data: "SceneSource | Sequence[PathLike] | None" = None,
    recipe: str = "fast",
    repeats: int | None = None,
    *,
    overwrite: bool = False,
    **settings: Any,
) -> pd.DataFrame:
    """Runs a paper's tables, and judges its claims.

    Args:
        paper: The name of its model: "lpcnn", "hcsae", "gbrcn" or "se_inception_v3".
        out: A folder for `claims.md` and the files of `benchmark`. Runs that it holds are not repeated.
        data: Scenes as `benchmark` takes them. By default the paper's public data sets.
        recipe: "fast" shortens the trainings to minutes, "best" trains those networks for longer, and "paper"
            has the published settings.
        repeats: The number of splits. By default one, or three where the gaps are small.
        overwrite: Discard the runs that `out` holds.
        **settings: Fields of the model's recipe, for every table that does not vary them.

    Returns:
        A row per network of each table, with our mean accuracy and the published one in percent.
        `attrs["verdicts"]` lists the claims.

    Raises:
        KerasRSError: The paper, a setting or the data cannot be used, or `out` holds other results.

    Examples:
        >>> import keras_rs
        >>> keras_rs.reproduce("lpcnn", "tables", data="uc_merced")  # doctest: +SKIP
    """
    outcomes = run_paper(paper, out, data, recipe, repeats, overwrite, settings)
    figures = [(outcome.title, *row) for outcome in outcomes for row in outcome.figures[1:]]
    table = pd.DataFrame(figures, columns=["table", "network", "accuracy", "published"])
    for column in ("accuracy", "published"):
        table[column] = pd.to_numeric(table[column].str.partition(" ")[0], errors="coerce")
    table.attrs["verdicts"] = [row for outcome in outcomes for row in outcome.verdicts[1:]]
    return table


@keeping_warnings()
def run_paper(
    model: str,
    out: PathLike,
    data: Any,
    recipe: str,
    repeats: int | None,
    overwrite: bool,
    settings: Mapping[str, Any],
) -> list[Outcome]:
    """Does the work of `reproduce`."""
    known = papers()
    if model not in known:
        raise KerasRSError(f"There is no paper {model!r}. Choose from: {', '.join(known)}.")
    paper = known[model]
    recipe_of(model, recipe).updated(settings)  # Refuses a slip before any scene is read.
    items = data_sets(list(paper.figures) if data is None else data)
    check_folder(Path(out), [CLAIMS], overwrite or Path(out, "results.csv").exists(), items)
    outcomes = []
    with open_ledger(out, overwrite, items) as ledger:
        for item in items:
            scenes = as_scenes(item, ReadOptions())
            side = max(scenes.describe().tile_size)
            for table in paper.tables:
                shared = _shared_settings(paper, table, recipe, side) | dict(settings)
                methods = {
                    name: _method(model, table, row, recipe, shared) for name, row in table.rows.items()
                }
                protocol = Protocol.of(table.repeats if repeats is None else repeats, paper.train_ratio)
                runs = {}
                for name, method in methods.items():
                    trials = run_methods(ledger, item, scenes, [method], protocol)
                    runs[name] = results_table([ledger.rows[trial] for trial in trials])
                training = _training_note(table, recipe, shared)
                outcomes.append(_outcome(model, paper, table, name_of(item), runs, training, Path(out)))
        with staged_file(Path(out, CLAIMS)) as stage:
            stage.write_text(_markdown(model, paper, outcomes), encoding="utf-8")
    return outcomes


def _shared_settings(paper: Paper, table: Table, recipe: str, side: int) -> dict[str, Any]:
    if table.shortened is None or recipe == "paper":
        return {}
    shortened = {key: value(side) if callable(value) else value for key, value in table.shortened.items()}
    return shortened | dict(paper.longer) if recipe == "best" else shortened


def _method(model: str, table: Table, row: Row, recipe: str, shared: Mapping[str, Any]) -> ComparedMethod:
    if row.model is not None:
        return ComparedMethod(row.model, row.model, "fast", "")
    if recipe == "paper":
        settings = {**shared, **(row.at_full_size or row.settings)}
    else:
        settings = {**shared, **row.settings}
        recipe = recipe if table.shortened is None else table.base
    return ComparedMethod(model, model, recipe, settings_text(recipe_of(model, recipe), settings))


def _training_note(table: Table, recipe: str, shared: Mapping[str, Any]) -> str:
    varied = {key for row in table.rows.values() for key in row.settings}
    changes = ", ".join(f"{key}={setting_text(value)}" for key, value in shared.items() if key not in varied)
    if table.shortened is not None and recipe != "paper":
        return (
            f"Shortened, so only the order compares with the paper's: the recipe {table.base} with {changes}."
        )
    published_or_not = "the published settings" if recipe == "paper" else "which departs from the paper"
    return f"The recipe {recipe}, {published_or_not}" + (f", but with {changes}." if changes else ".")


def _outcome(
    model: str,
    paper: Paper,
    table: Table,
    dataset: str,
    rows: dict[str, pd.DataFrame],
    training: str,
    out: Path,
) -> Outcome:
    runs = {name: part for name, part in rows.items() if not part["error"].any()}
    first = next(iter(rows.values()))
    notes = [
        training,
        f"Runs for each row: {len(first)}, with {first['train_ratio'][0]:.0%} of the scenes for training.",
    ]
    if caveat := first["caveat"][0]:
        notes.append(f"This copy has {caveat}.")
    notes += [f"{name} failed: {max(part['error'])}" for name, part in rows.items() if name not in runs]

    is_theirs = dataset.removeprefix("tfds:") in paper.figures
    theirs = dataset if is_theirs else next(iter(paper.figures))
    figures: Cells = [("network", "ours (%)", f"published for {theirs} (%)")]
    targets = {}
    for name, row in table.rows.items():
        figure = published(
            theirs, row.model or model, row.at_full_size or row.settings, "paper", paper.train_ratio
        )
        if figure and (row.model or not figure.differences):
            targets[name] = figure.accuracy
        ours = mean_text(runs[name]["overall_accuracy"]) if name in runs else "failed"
        figures.append((name, ours, f"{targets[name]:.2f}" if name in targets else ""))

    verdicts: Cells = [("claim", "verdict", "evidence")]
    for claim in table.claims:
        if not runs.keys() >= {claim.row, *claim.others}:
            verdicts.append((claim.text, _UNDECIDED, "A run failed."))
        elif claim.kind == "converges":
            verdicts.append((claim.text, *_judge_convergence(claim, runs, out)))
        elif claim.kind != "reaches":
            verdicts.append((claim.text, *_judge_gaps(claim, runs)))
        elif is_theirs and not caveat:
            verdicts.append((claim.text, *_judge_accuracy(runs[claim.row], targets[claim.row] / 100)))
    return Outcome(f"{table.title}, on {dataset}", notes, figures, verdicts, len(runs) < len(rows))


def _verdict(is_seen: bool, is_refuted: bool) -> str:
    if is_seen:
        return "seen"
    return "not seen" if is_refuted else _UNDECIDED


def _judge_gaps(claim: Claim, runs: Mapping[str, pd.DataFrame]) -> tuple[str, str]:
    """A claim is seen if the 95% interval of every gap bears it out, and not seen if one rules it out."""
    least = -_TOLERANCE if claim.kind == "matches" else 0.0
    gaps = {other: compare(runs[claim.row], runs[other]) for other in claim.others}
    is_seen = all(gap.low > least for gap in gaps.values())
    is_refuted = any(gap.high < least for gap in gaps.values())
    evidence = [f"{100 * gap.mean:+.1f} against {other} (p = {gap.p_text})" for other, gap in gaps.items()]
    return _verdict(is_seen, is_refuted), f"{claim.row}: {', '.join(evidence)}"


def _judge_accuracy(runs: pd.DataFrame, target: float) -> tuple[str, str]:
    mean = runs["overall_accuracy"].mean()
    low, high = interval(runs, "overall_accuracy")
    evidence = (
        f"{100 * mean:.1f} (95% interval {100 * low:.1f} to {100 * high:.1f}) against {100 * target:.1f}"
    )
    return _verdict(mean >= target, high < target), evidence


def _judge_convergence(claim: Claim, runs: Mapping[str, pd.DataFrame], out: Path) -> tuple[str, str]:
    def converged_at(history: str) -> int:
        accuracy = pd.read_csv(out / history).query("stage == 'epoch'")["val_accuracy"].to_numpy()
        is_far = abs(accuracy - accuracy[-1]) > _CONVERGED
        return max(is_far.nonzero()[0], default=-1) + 2

    try:
        epochs = {name: runs[name]["history"].map(converged_at).mean() for name in (claim.row, *claim.others)}
    except (KeyError, OSError):
        return _UNDECIDED, "There is no history on validation scenes."
    rival = min(epochs[other] for other in claim.others)
    evidence = ", ".join(f"{name} from epoch {epoch:.3g}" for name, epoch in epochs.items())
    verdict = _verdict(epochs[claim.row] < rival, epochs[claim.row] > rival)
    return verdict, f"Within {100 * _CONVERGED:g} points of the last validation accuracy: {evidence}"


def _markdown(model: str, paper: Paper, outcomes: Sequence[Outcome]) -> str:
    lines = [f"## {model} ({paper.source})"]
    for outcome in outcomes:
        lines += ["", f"### {as_markdown(outcome.title)}", "", as_markdown(" ".join(outcome.notes))]
        for cells in (outcome.figures, outcome.verdicts):
            lines += markdown_table(cells)
    return "\n".join(lines) + "\n"
