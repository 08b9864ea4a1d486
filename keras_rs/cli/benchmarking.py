"""The commands `benchmark` and `reproduce`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import keras_rs
from keras_rs.benchmarking.baseline_names import BASELINES
from keras_rs.cli import options
from keras_rs.cli.console import after_interrupt, echo_table, plain
from keras_rs.errors import KerasRSError


def _numbers(kind: click.ParamType) -> Callable[[click.Context, click.Parameter, str | None], Any]:
    return lambda ctx, param, text: (
        None if text is None else [kind(part, param, ctx) for part in text.split(",")]
    )


def _refuse_options_among(settings: dict[str, Any]) -> None:
    if clashes := sorted(settings.keys() & click.get_current_context().params):
        raise KerasRSError(f"{clashes[0]} is not a setting of a recipe. It has an option of its own.")


@click.command(
    epilog="Besides the zoo's models, --models takes your own builder, as FILE.py:BUILDER or MODULE:BUILDER, "
    "one that is trained as a model of the zoo, as lpcnn+FILE.py:BUILDER, "
    f"and the baselines {', '.join(BASELINES)}. A KEY written as MODEL.KEY goes to that model alone."
)
@click.argument("data", nargs=-1, required=True)
@options.out_folder
@click.option("--models", metavar="A,B", help="The methods to compare.  [default: the whole zoo]")
@click.option("--repeats", type=int, help="The number of splits.  [default: 3, or 1 with --folds]")
@options.recipe
@click.option(
    "--train-ratio",
    metavar="R,S",
    callback=_numbers(click.FLOAT),
    help="The share to train on. Several give a curve.  [default: the published one, or 0.8]",
)
@click.option(
    "--shots", metavar="1,5,10", callback=_numbers(click.INT), help="Train on so many scenes of each class."
)
@click.option("--folds", type=int, metavar="K", help="Cross-validate in so many folds.")
@click.option(
    "--block", type=float, metavar="METRES", help="Split georeferenced scenes by squares of this side."
)
@options.settings
@options.pairs("--sweep", "sweep", "Try each of a field's values, as in depth=3,4,5. May be repeated.")
@options.reading
@options.encoding
@options.labelled
@options.scheduler
@options.overwrite
def benchmark(
    data: tuple[str, ...],
    out: Path,
    models: str | None,
    settings: dict[str, Any],
    sweep: dict[str, str],
    **arguments: Any,
) -> None:
    """Compare methods on the same splits of each DATA."""
    _refuse_options_among(settings)
    after_interrupt()
    from keras_rs.benchmarking.summary import TRAINING_TITLE, headlines, sections

    names = models and [name.strip() for name in models.split(",")]
    # Semicolons separate values that hold commas themselves.
    values = {key: text.split(";" if ";" in text else ",") for key, text in sweep.items()}
    results = keras_rs.benchmark(data, names, out=out, sweep=values, **arguments, **settings)
    shown = headlines(sections(results))
    for section in shown:
        click.echo(plain(" ".join([f"{section.title}.", *section.notes])))
        for header, *rows in section.tables:
            echo_table(header, rows, numbers_from=2 if TRAINING_TITLE in header else 1)
    curve = ", curve.png" * any(section.curve is not None for section in shown)
    click.echo(f"Wrote results.csv, results.md, results.tex{curve} and report.html in {out}")
    if failures := (results["error"] != "").sum():
        raise KerasRSError(f"{failures} of {len(results)} runs failed. The same command tries them again.")


@click.command(
    epilog="The recipe fast shortens the trainings to minutes, best trains them for longer, and paper has "
    "the published settings."
)
@click.argument("paper")
@options.out_folder
@click.option(
    "--data", metavar="DATA", multiple=True, help="Scenes to run on.  [default: the paper's data sets]"
)
@options.recipe
@click.option("--repeats", type=int, help="The number of splits.  [default: 1, or 3 where gaps are small]")
@options.settings
@options.overwrite
def reproduce(data: tuple[str, ...], settings: dict[str, Any], **arguments: Any) -> None:
    """Run the tables of a model's PAPER, and judge its claims."""
    _refuse_options_among(settings)
    after_interrupt()
    results = keras_rs.reproduce(data=data or None, **arguments, **settings)
    claims = arguments["out"] / "claims.md"
    click.echo(plain(f"{claims.read_text(encoding='utf-8')}\nWrote {claims}, and results.csv beside it."))
    if results["accuracy"].hasnans:
        raise KerasRSError("Some runs failed. The same command tries them again.")
