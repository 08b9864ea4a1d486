"""`reproduce`: a paper's tables, ours beside its own, and a verdict on each of its claims."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.benchmarking.benchmark import Protocol, data_sets, name_of, run_methods
from keras_rs.benchmarking.documents import as_markdown, markdown_table
from keras_rs.benchmarking.ledger import open_ledger
from keras_rs.benchmarking.methods import ComparedMethod, recipe_of, settings_text
from keras_rs.benchmarking.published import published
from keras_rs.benchmarking.results import results_table
from keras_rs.benchmarking.significance import compare, interval
from keras_rs.benchmarking.summary import Cells, mean_text
from keras_rs.errors import KerasRSError, keeping_warnings
from keras_rs.models.papers import Claim, Paper, Table, Values, papers
from keras_rs.outputs import PathLike, check_folder, staged_file
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.loading import SceneSource, as_scenes
from keras_rs.training.settings import setting_text

CLAIMS = "claims.md"
# A row matches another if it is surely less than so much below it.
_TOLERANCE = 0.02
# A training has converged once its validation accuracy stays so near to its last.
_CONVERGED = 0.03
_UNDECIDED = "undecided"


@keeping_warnings()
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
        A row per network of each table, with our mean accuracy and the published one in percent. The
        verdicts are in `claims.md`.

    Raises:
        KerasRSError: The paper, a setting or the data cannot be used, or `out` holds other results.

    Examples:
        >>> import keras_rs
        >>> keras_rs.reproduce("lpcnn", "tables", data="uc_merced")  # doctest: +SKIP
    """
    if paper not in papers():
        raise KerasRSError(f"There is no paper {paper!r}. Choose from: {', '.join(papers())}.")
    facts = papers()[paper]
    recipe_of(paper, recipe).updated(settings)  # Refuses a slip before any scene is read.
    items = data_sets(list(facts.figures) if data is None else data)
    out = Path(out)
    check_folder(out, [CLAIMS], overwrite or (out / "results.csv").exists(), items)
    lines = [f"## {paper} ({facts.source})"]
    results = []
    with open_ledger(out, overwrite, items) as ledger:
        for item in items:
            scenes = as_scenes(item, ReadOptions())
            side = max(scenes.describe().tile_size)
            dataset = name_of(item).removeprefix("tfds:")
            theirs = dataset if dataset in facts.figures else next(iter(facts.figures))
            for table in facts.tables:
                shared = _shared_settings(facts, table, recipe, side) | settings
                protocol = Protocol.of(table.repeats if repeats is None else repeats, facts.train_ratio)
                runs = {}
                targets = {}
                cells: Cells = [("network", "ours (%)", f"published for {theirs} (%)")]
                for name, row in table.rows.items():
                    method = _method(paper, table, row, recipe, shared)
                    runs[name] = results_table(run_methods(ledger, item, scenes, [method], protocol))
                    targets[name] = _published_figure(paper, row, theirs)
                    scores = runs[name]["overall_accuracy"]
                    accuracy = 100 * scores.mean(skipna=False)
                    results.append((dataset, table.title, name, accuracy, targets[name]))
                    target = "" if math.isnan(targets[name]) else f"{targets[name]:.2f}"
                    cells.append((name, "failed" if scores.hasnans else mean_text(scores), target))

                lines += ["", as_markdown(f"### {table.title}, on {dataset}"), ""]
                lines.append(as_markdown(_notes(facts, table, recipe, shared, runs)))
                lines += markdown_table(cells)
                lines += markdown_table(_verdicts(table, runs, targets if theirs == dataset else {}, out))
        with staged_file(out / CLAIMS) as stage:
            stage.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return pd.DataFrame(results, columns=["dataset", "table", "network", "accuracy", "published"])


def _shared_settings(paper: Paper, table: Table, recipe: str, side: int) -> dict[str, Any]:
    if table.shortened is None or recipe == "paper":
        return {}
    settings = {**paper.shortened, **table.shortened}
    if "side" in settings:
        settings["downscale"] = max(round(side / settings.pop("side")), 1)
    return settings | dict(paper.longer) if recipe == "best" else settings


def _method(model: str, table: Table, row: Values, recipe: str, shared: Values) -> ComparedMethod:
    if "model" in row:
        return ComparedMethod(row["model"], row["model"], "fast", "")
    settings = {**shared, **row}
    at_full_size = settings.pop("paper", {})
    if recipe == "paper":
        settings |= at_full_size
    elif table.shortened is not None:
        recipe = papers()[model].base
    return ComparedMethod(model, model, recipe, settings_text(recipe_of(model, recipe), settings))


def _published_figure(model: str, row: Values, dataset: str) -> float:
    settings = dict(row.get("paper", row))
    figure = published(dataset, settings.pop("model", model), settings, "paper", papers()[model].train_ratio)
    return figure.accuracy if figure and ("model" in row or not figure.differences) else math.nan


def _notes(paper: Paper, table: Table, recipe: str, shared: Values, runs: Mapping[str, pd.DataFrame]) -> str:
    varied = {key for row in table.rows.values() for key in row}
    changes = ", ".join(f"{key}={setting_text(value)}" for key, value in shared.items() if key not in varied)
    training = f"The recipe {recipe}"
    if table.shortened is not None and recipe != "paper":
        training = f"Shortened, so only the order compares with the paper's: the recipe {paper.base}"
    notes = [f"{training} with {changes}." if changes else f"{training}."]
    first = next(iter(runs.values()))
    notes.append(f"Runs for each row: {len(first)}, with {first['train_ratio'][0]:.0%} for training.")
    if caveat := first["caveat"][0]:
        notes.append(f"This copy has {caveat}.")
    notes += [f"{name} failed: {max(part['error'])}" for name, part in runs.items() if part["error"].any()]
    return " ".join(notes)


def _verdicts(
    table: Table, runs: Mapping[str, pd.DataFrame], targets: Mapping[str, float], out: Path
) -> Cells:
    """A claim to reach a figure is judged only on the published data set, which has `targets`."""
    verdicts: Cells = [("claim", "verdict", "evidence")]
    for claim in table.claims:
        if any(runs[name]["error"].any() for name in (claim.row, *claim.others)):
            verdicts.append((claim.text, _UNDECIDED, "A run failed."))
        elif claim.kind == "converges":
            verdicts.append((claim.text, *_judge_convergence(claim, runs, out)))
        elif claim.kind != "reaches":
            verdicts.append((claim.text, *_judge_gaps(claim, runs)))
        elif targets and not runs[claim.row]["caveat"][0]:
            verdicts.append((claim.text, *_judge_accuracy(runs[claim.row], targets[claim.row] / 100)))
    return verdicts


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
    ours = f"{100 * mean:.1f} (95% interval {100 * low:.1f} to {100 * high:.1f})"
    return _verdict(mean >= target, high < target), f"{ours} against {100 * target:.1f}"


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
