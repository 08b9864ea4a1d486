"""The commands `chips` and `assess`."""

from pathlib import Path
from typing import Any

import click

import keras_rs
from keras_rs.cli import options
from keras_rs.cli.console import echo_table


@click.command()
@click.argument("raster", type=options.PATH)
@click.argument("labels", type=options.PATH)
@options.out_folder
@click.option("--tile", default=128, show_default=True, metavar="PX", help="The side of a chip.")
@click.option("--stride", type=int, metavar="PX", help="The step between chips.  [default: the tile]")
@click.option("--field", metavar="NAME", help="The attribute that holds the class.")
@click.option("--layer", metavar="NAME", help="The layer, in a GeoPackage that has several.")
@click.option(
    "--min-cover", default=0.8, show_default=True, help="The least share of a chip that its label covers."
)
@options.reading
@options.overwrite
def chips(raster: Path, labels: Path, out: Path, **arguments: Any) -> None:
    """Cut a scene set from RASTER, by polygons, points or a label raster."""
    manifest = keras_rs.chips(raster, labels, out, **arguments)
    rows = [(label, len(part), part["group"].nunique()) for label, part in manifest.groupby("label")]
    echo_table(("class", "chips", "groups"), rows)
    click.echo(f"Wrote {out}")
