"""The commands `zones` and `change`."""

from pathlib import Path
from typing import Any

import click

import keras_rs
from keras_rs.cli import options
from keras_rs.cli.console import echo_table

_nodata = click.option("--nodata", type=float, metavar="VALUE", help="A value of a map that is no class.")


@click.command()
@click.argument("map", type=options.PATH)
@click.argument("polygons", type=options.PATH)
@click.option("--out", required=True, type=options.PATH, metavar="FILE", help="A .gpkg, .geojson or .csv.")
@click.option("--layer", metavar="NAME", help="The layer, in a file that has several.")
@click.option("--encoding", metavar="NAME", help="The encoding of the attributes, such as cp1250.")
@click.option("--crs", metavar="EPSG:CODE", help="The polygons' CRS, if the file lacks it or is wrong.")
@_nodata
@options.overwrite
def zones(map: Path, polygons: Path, out: Path, **arguments: Any) -> None:
    """Give each of POLYGONS its majority class in MAP, and each class's area."""
    table = keras_rs.zones(map, polygons, out, **arguments)
    echo_table(("majority", "polygons"), table["majority"].value_counts().items())
    click.echo(f"Wrote {out}")


@click.command()
@click.argument("before", type=options.PATH)
@click.argument("after", type=options.PATH)
@options.out_folder
@_nodata
@options.overwrite
def change(before: Path, after: Path, out: Path, **arguments: Any) -> None:
    """Map and add up what became what, between the maps BEFORE and AFTER."""
    table = keras_rs.change(before, after, out, **arguments)
    unit = "pixels" if "pixels" in table else "area (ha)"
    areas = table["pixels"] if "pixels" in table else (table["m2"] / 1e4).map("{:,.2f}".format)
    echo_table(("from", "to", unit), zip(table["from"], table["to"], areas, strict=True), numbers_from=2)
    click.echo("An error in either map counts as change. `keras-rs assess` measures how much is real.")
    click.echo(f"Wrote {out}")
