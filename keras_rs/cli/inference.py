"""The commands `evaluate`, `predict`, `export` and `cache`."""

import sys
from pathlib import Path
from typing import Any

import click

import keras_rs
from keras_rs.cli import options
from keras_rs.cli.console import echo_table, plain


@click.command()
@click.argument("trained")
@click.argument("data")
@options.out_folder
@options.path(
    "--classes",
    metavar="FILE.csv",
    help="A table with the columns from and to, which renames, merges or leaves out classes.",
)
@click.option("--include-seen", is_flag=True, help="Also score the scenes that the model has seen.")
@options.labelled
@options.reading
@options.encoding
@options.precision
@options.overwrite
def evaluate(trained: str, data: str, out: Path, **arguments: Any) -> None:
    """Score the model TRAINED on the labelled scenes DATA."""
    click.echo(plain(keras_rs.evaluate(trained, data, out, **arguments).summary()))
    click.echo(f"Wrote {out / 'report.html'}")


@click.command()
@click.argument("trained")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=options.PATH)
@options.path("--out", metavar="FILE.csv", help="Write here, not to standard output.")
@options.reading
@options.encoding
@click.option("--novelty", is_flag=True, help="Add a column: above 1, a scene is unlike those of training.")
@options.precision
@options.scheduler
@options.overwrite
def predict(trained: str, inputs: tuple[Path, ...], out: Path | None, **arguments: Any) -> None:
    """Classify images, folders or archives, as CSV. TRAINED may be an export."""
    from keras_rs.inference.predict import write_predictions

    write_predictions(trained, inputs, out or sys.stdout, **arguments)


@click.command()
@click.argument("trained")
@click.argument("out", type=options.PATH)
@click.option(
    "--format",
    type=click.Choice(["savedmodel", "onnx", "litert", "hub"]),
    help="[default: by OUT's suffix, else savedmodel]",
)
@options.path("--int8", metavar="SCENES", help="Compute in 8 bits, calibrated on these.")
@options.reading
@options.encoding
@options.overwrite
def export(trained: str, out: Path, **arguments: Any) -> None:
    """Export the model TRAINED for serving, with a model card."""
    result = keras_rs.export(trained, out, **arguments)
    click.echo(f"Wrote {result.path} and its card, {result.card}")
    if result.is_quantised:
        click.echo(
            f"In 8 bits it gives the Keras model's answer for {result.agreement:.1%} of {result.checked} "
            "check scenes."
        )
    click.echo(f"Its probabilities differ from the Keras model's by at most {result.largest_difference:.1g}.")


@click.command()
@click.option("--clear", is_flag=True, help="Empty it. That costs only the time to compute it again.")
def cache(clear: bool) -> None:
    """Show the cache of converted graphs and computed features."""
    from keras_rs.classifier import cache as kept

    if clear:
        kept.clear()
    click.echo(f"{plain(kept.folder())} may take up to {kept.limit() / 1e9:g} GB.")
    sizes = {kind: [entry.size for entry in kept.entries(kind)] for kind in kept.KINDS}
    echo_table(["kind", "files", "MB"], [(kind, len(x), f"{sum(x) / 1e6:.1f}") for kind, x in sizes.items()])
