"""The commands `embed` and `explain`."""

import sys
from pathlib import Path
from typing import Any

import click

import keras_rs
from keras_rs.cli import options

_EXISTING = click.Path(exists=True, path_type=Path, readable=False)
_inputs = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=_EXISTING)


@click.command()
@click.argument("trained")
@_inputs
@options.path("--out", metavar="FILE.npz|csv", help="Write the vectors to this file.")
@click.option("--like", type=_EXISTING, metavar="IMAGE", help="List the scenes nearest to this image.")
@click.option("--count", type=click.IntRange(1), default=10, show_default=True, help="How many to list.")
@options.pairs("--set", "settings", "For a backbone's name: its weights or size. May be repeated.")
@options.reading
@options.encoding
@options.precision
@options.overwrite
def embed(
    trained: str, inputs: tuple[Path, ...], out: Path | None, like: Path | None, count: int, **arguments: Any
) -> None:
    """Give each scene's feature vector, or list the scenes nearest to an image.

    TRAINED may also be the name of a pretrained backbone, such as dinov2, which needs no labels.
    """
    from keras_rs.tables import write_csv

    settings = arguments.pop("settings")
    if taken := sorted(settings.keys() & {*arguments, "model", "inputs", "out", "image", "count"}):
        raise click.UsageError(f"{taken[0]} is no setting of a backbone.")
    arguments |= settings
    if like is not None:
        write_csv(keras_rs.find_similar(trained, like, inputs, count, out=out, **arguments), sys.stdout)
        return
    vectors = keras_rs.embed(trained, inputs, out or sys.stdout, **arguments)
    if out is not None:
        click.echo(f"Wrote {len(vectors)} vectors of {vectors.shape[1]} to {out}")


@click.command()
@click.argument("trained")
@_inputs
@options.out_folder
@click.option(
    "--class", "class_name", metavar="NAME", help="The class to look for.  [default: the predicted one]"
)
@options.reading
@options.encoding
@options.overwrite
def explain(
    trained: str, inputs: tuple[Path, ...], out: Path, class_name: str | None, overwrite: bool, **reading: Any
) -> None:
    """Draw a heat map of where the model saw each scene's class."""
    from keras_rs.inference.explain import INDEX, explanations
    from keras_rs.raster.read_options import ReadOptions

    heat_maps = explanations(trained, inputs, out, class_name, overwrite, ReadOptions.of(**reading))
    count = sum(1 for _ in heat_maps)
    click.echo(f"Wrote {count} heat map(s), which {out / INDEX} lists")
